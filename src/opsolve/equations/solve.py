"""From equations and constraints to one solve."""

from __future__ import annotations

import time
from collections.abc import Mapping
from typing import Any

from ..problems.damping import DampingRule
from ..problems.options import Callback
from ..solvers.result import Result
from ..solvers.workspace import Workspace
from .lowering import solve_stated
from .stated import stated
from .unknown import Unknown
from .words import with_hints

#: Keywords of other solvers, and what to write for them.
_INSTEAD = {
    "structure": "it in Unknown(shape, structure)",
    "constraints": "subject_to",
    "bounds": "constraints such as subject_to=[X >= 0, X <= 1]",
    "weights": "them on both sides, as in W * (A @ X) == W * C",
}


@with_hints("solve", _INSTEAD)
def solve(
    equations: Any = None,
    *,
    cost: Any = None,
    subject_to: Any = None,
    penalty: Any = None,
    radius: float | None = None,
    x0: Mapping[Unknown, Any] | None = None,
    method: str = "auto",
    preconditioner: Any = None,
    near: Mapping[Unknown, Any] | None = None,
    damp: float | DampingRule | None = None,
    rtol: float | None = None,
    atol: float = 0,
    maxiter: int | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    progress: bool | None = None,
    standard_errors: bool = False,
) -> Result:
    """Solve one or several linear matrix equations together, in the least-squares sense.

    The squared residuals of all equations are summed, and so are the squared norms of all unknowns.
    To trust one equation more, multiply both its sides by a number. What must hold exactly goes
    into ``subject_to``.

    Parameters
    ----------
    equations : equation or list of equations
        Each is ``lhs == rhs``, with an `Expression` on at least one side. If rhs is a masked
        array, its masked entries are left out. Beside a cost they may be left out.
    cost : term or sum of terms, optional
        What is added to the sum of squares, which has no factor ½: ``abs(E).sum()``,
        ``np.linalg.norm(E)``, `tv`, `huber` or `pinball`, with factors ≥ 0. See :doc:`/costs`.
    subject_to : constraint or list of constraints, optional
        ``lhs == rhs`` holds to rounding. ``lhs >= rhs`` and ``lhs <= rhs`` hold entry by entry.
        ``lhs >> rhs`` makes the difference Hermitian and positive semidefinite. A norm may
        have a bound, as in ``np.linalg.norm(E) <= c``. See :doc:`/constraints`.
    penalty : expression or list of expressions, optional
        What ``damp`` and ``radius`` measure, in place of the distance from ``near``. For a smooth
        x, pass ``np.diff(x, 2)``. It needs one of those two. See :doc:`/damping`.
    radius : float, optional
        A bound on the distance of all unknowns together from ``near``, or on the penalty's norm.
    x0 : dict, optional
        A warm start, as ``{X: value}``.
    method : {"auto", "direct", "lsqr", "lsmr", "gltr", "lstr"}, optional
        See :doc:`/methods`.
    preconditioner : operator or matrix, optional
        As for `lstsq`, on all the unknowns' entries.
    near : dict, optional
        The values that the unknowns are drawn to, as ``{X: value}``. They are zero by default.
        Among several minimisers, the closest comes back.
    damp : float, Discrepancy, GCV or LCurve, optional
        Adds damp² times the square of that distance or norm. A rule chooses it from the data.
    rtol, atol : float, optional
        The relative and the absolute tolerance. See :ref:`tolerances`.
    maxiter : int, optional
        The most steps to take.
    time_limit : float, optional
        The most seconds to take. At the limit the best point so far comes back. A factorisation
        cannot be interrupted, so one that is likely to overrun is not begun.
    callback : callable, optional
        Called after each step, as for `lstsq`.
    progress : bool, optional
        Whether to show a progress bar. By default one appears on long work in a terminal.
    standard_errors : bool, optional
        Whether to fill ``result.standard_errors``, and allow `Result.standard_errors_of`. See
        :ref:`standard-errors`.

    Returns
    -------
    Result
        ``result[X]`` is the value of X. ``result.x`` is that of the only unknown, or a tuple in the
        order in which the unknowns were created.

    Examples
    --------
    >>> import numpy as np
    >>> from opsolve import Unknown, solve
    >>> X, Y = Unknown((2, 2)), Unknown((2, 2))
    >>> result = solve([X + Y == 3 * np.eye(2), X.T - Y == np.eye(2)])
    >>> result[X].round(12) + 0
    array([[2., 0.],
           [0., 2.]])

    The nearest shares that are not negative and sum to 1:

    >>> x = Unknown(3)
    >>> solve(x == [0.9, 0.5, -0.2], subject_to=[x >= 0, x.sum() == 1]).x.round(12)
    array([0.7, 0.3, 0. ])
    """
    keywords = dict(locals())
    del keywords["equations"], keywords["subject_to"], keywords["penalty"], keywords["cost"]
    workspace, began = Workspace(), time.monotonic()
    return solve_stated(
        stated(equations, subject_to, penalty, cost, workspace=workspace),
        keywords,
        workspace,
        began,
    )
