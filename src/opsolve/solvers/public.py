"""The public solvers. Each states a `Request`; `run` does the rest."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arrays import has_holes, quietly
from .._shapes import is_flat
from ..krylov.budget import Budget
from ..krylov.space import SERIAL
from ..operators.base import Operator
from ..operators.convert import read_operator
from ..problems.damping import DampingRule
from ..problems.inputs import read_structures
from ..problems.options import Callback, Request
from ..problems.problem import Problem
from .operator_probing import for_a_loop
from .planner import Planner
from .result import Result
from .run import Solver, is_distributed, read, run
from .workspace import Workspace


def lstsq(
    op: Any,
    rhs: Any,
    *,
    radius: float | None = None,
    x0: Any = None,
    method: str = "auto",
    preconditioner: Any = None,
    structure: Any = None,
    near: Any = None,
    damp: float | DampingRule = 0,
    rtol: float | None = None,
    atol: float = 0,
    maxiter: int | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    progress: bool | None = None,
    standard_errors: bool = False,
) -> Result:
    """Solve a linear equation in the least-squares sense, by the fastest method that is safe.

    With L the operator, C the right side and Frobenius norms, the problem is::

        minimise    ‖L(X) − C‖² + damp² ‖X − near‖²
        subject to  X in structure,  ‖X − near‖ ≤ radius

    Among several minimisers, the one closest to ``near`` comes back.

    Parameters
    ----------
    op : Operator, array_like, sparse matrix or LinearOperator
        The map L. A plain m×n matrix with an m×k right side means A X ≈ B, for one n×k unknown.
    rhs : array_like or tuple of array_like
        C, in the shape of the operator's output, or flat. The masked entries of a masked array are
        left out.
    radius : float, optional
        The bound on ‖X − near‖.
    x0 : array_like or tuple, optional
        A warm start. It never changes the objective, but with no damping the minimiser closest to
        it comes back. It is refused with ``radius`` or a damping rule.
    method : {"auto", "direct", "lsqr", "lsmr", "gltr", "lstr"}, optional
        See :doc:`/methods`. ``"direct"`` raises ValueError where no direct method applies.
    preconditioner : operator or matrix, optional
        A square, invertible M on the unknown's space; the solver works on L M, or on
        [L; damp I] M. It may change which of several minimisers comes back. It is refused with
        ``radius``, ``structure`` or a damping rule.
    structure : Structure or tuple, optional
        The set in which X lies. For a tuple of unknowns this, ``near`` and ``x0`` are tuples, with
        None for a part that is left alone.
    near : array_like or tuple, optional
        The point that X is drawn to; zero by default. It need not lie in the structure.
    damp : float, Discrepancy, GCV or LCurve, optional
        The damping, or a rule that chooses it.
    rtol, atol : float, optional
        An iteration stops when its residual r and gradient g give ‖r‖ ≤ max(rtol ‖C‖, atol) or
        ‖g‖ ≤ max(rtol ‖L‖ ‖r‖, atol). ``rtol`` defaults to eps^(2/3): 3.7e-11, or 2.4e-5 in single
        precision. With both zero it runs to rounding error. With both left alone, each row and
        column must also pass against its own size. See :doc:`/accuracy`.
    maxiter : int, optional
        The most steps to take. The default is ten times the operator's smaller dimension, but
        between 5,000 and 50,000.
    time_limit : float, optional
        The most seconds to take. At the limit the best point so far comes back. A factorisation
        cannot be interrupted, so one that is likely to overrun is not begun.
    callback : callable, optional
        Called after each Krylov step with an object that has ``iteration``, ``residual_norm`` and
        ``x``, which is formed on demand. It may raise StopIteration.
    progress : bool, optional
        Whether to show a progress bar. By default one appears after three seconds, on a terminal or
        in a notebook, and never in a pipe or a log.
    standard_errors : bool, optional
        Whether to fill ``result.standard_errors``. See :ref:`standard-errors`.

    Returns
    -------
    Result

    Warns
    -----
    ConvergenceWarning
        If the result is not converged.
    AccuracyWarning
        If it is converged, but ``error_estimate`` is above 0.01 or the rank was a close call.

    See Also
    --------
    solve : The same, for equations written as on paper.
    prepare : Factorise once, for many right sides.

    Examples
    --------
    The symmetric X of least norm whose entries sum to 1:

    >>> from opsolve import Sandwich, Symmetric, lstsq
    >>> lstsq(Sandwich([[1, 1]], [[1], [1]]), [[1]], structure=Symmetric()).x
    array([[0.25, 0.25],
           [0.25, 0.25]])
    """
    return run(Request(**locals()))


def lsqr(
    op: Any,
    rhs: Any,
    *,
    x0: Any = None,
    structure: Any = None,
    near: Any = None,
    damp: float | DampingRule = 0,
    rtol: float | None = None,
    atol: float = 0,
    maxiter: int | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    progress: bool | None = None,
) -> Result:
    """Minimise ‖L x − b‖² + damp² ‖x − near‖² by LSQR, and return a flat x, as SciPy does.

    The arguments and the stopping test are those of `lstsq`. Among several minimisers, the one
    closest to ``near``, or to ``x0``, comes back.

    A step costs one product with L and one with its adjoint. The solve stores four vectors, however
    many steps it takes. The recurrence is Paige and Saunders's, as in :cite:t:`wang2009`.

    Returns
    -------
    Result

    See Also
    --------
    global_lsqr : The same recurrence, with a shaped answer.

    Examples
    --------
    Wang and Feng's F̄ gives the symmetric matrix of least norm with a zero corner:

    >>> from opsolve import Sandwich, SymmetricSubmatrix, lsqr
    >>> F = SymmetricSubmatrix(2, 1, weighted=True)
    >>> F.apply(lsqr(Sandwich([[1, 1]], [[1], [1]]) @ F, [[1]]).x).round(4)
    array([[0.    , 0.3333],
           [0.3333, 0.3333]])
    """
    return run(Request(**locals(), method="lsqr"), driver="lsqr")


def global_lsqr(
    op: Any,
    rhs: Any,
    *,
    x0: Any = None,
    structure: Any = None,
    near: Any = None,
    damp: float | DampingRule = 0,
    rtol: float | None = None,
    atol: float = 0,
    maxiter: int | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    progress: bool | None = None,
) -> Result:
    """Minimise ‖L(X) − C‖² + damp² ‖X − near‖² by LSQR under the Frobenius inner product.

    This is Algorithm 2 of :cite:t:`karimi2015`. It is `lsqr`, at the same cost, but X comes back in
    the shape of the operator's input. The arguments and the stopping test are those of `lstsq`.

    Returns
    -------
    Result

    Examples
    --------
    The X and Y of least norm with X + 2Y = 5:

    >>> from opsolve import MultiSandwich, global_lsqr
    >>> X, Y = global_lsqr(MultiSandwich([([[1]], [[1]]), ([[2]], [[1]])]), [[5]]).x
    >>> X.round(12), Y.round(12)
    (array([[1.]]), array([[2.]]))
    """
    return run(Request(**locals(), method="lsqr"), driver="global_lsqr")


def gltr(
    op: Any,
    rhs: Any,
    radius: float,
    *,
    structure: Any = None,
    near: Any = None,
    damp: float | DampingRule = 0,
    rtol: float | None = None,
    atol: float = 0,
    maxiter: int | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    progress: bool | None = None,
) -> Result:
    """Minimise ‖L(X) − C‖² + damp² ‖X − near‖² with ‖X − near‖ ≤ radius, by Lanczos's method.

    This is Algorithm 16 of :cite:t:`xu2013`: conjugate gradients inside the ball, and then the
    tridiagonal subproblem on its boundary, by Moré and Sorensen's iteration. It finds the
    minimiser, not the first point on the boundary. The arguments and the stopping test are those of
    `lstsq`.

    A step costs one product with L and one with its adjoint. The Lanczos basis is kept up to
    256 MiB. Beyond that, a second pass regenerates it, which doubles the products.

    Returns
    -------
    Result
        ``multiplier`` is damp² plus the bound's Lagrange multiplier.

    See Also
    --------
    lstsq : Its method ``"lstr"`` does the same on LSQR's bidiagonalisation.

    Examples
    --------
    >>> import numpy as np
    >>> from opsolve import Sandwich, gltr
    >>> gltr(Sandwich(np.diag([1, 0.1]), np.diag([2, 1])), np.ones((2, 2)), radius=1).x.round(4)
    array([[0.4554, 0.7185],
           [0.4631, 0.2489]])
    """
    return run(Request(**locals(), method="gltr"), driver="gltr")


class Prepared:
    """An operator and its factorisations, from `prepare`."""

    def __init__(self, op: Any, structure: Any, workspace: Workspace) -> None:
        self._op, self._structure, self._workspace = op, structure, workspace

    def __call__(
        self,
        rhs: Any,
        *,
        radius: float | None = None,
        x0: Any = None,
        method: str = "auto",
        preconditioner: Any = None,
        near: Any = None,
        damp: float | DampingRule = 0,
        rtol: float | None = None,
        atol: float = 0,
        maxiter: int | None = None,
        time_limit: float | None = None,
        callback: Callback | None = None,
        progress: bool | None = None,
        standard_errors: bool = False,
    ) -> Result:
        """Solve for this right side. The keywords are those of `lstsq`."""
        keywords = {name: value for name, value in locals().items() if name != "self"}
        workspace = (
            Workspace() if has_holes(rhs) else self._workspace
        )  # holes make it another operator
        return run(
            Request(self._op, structure=self._structure, **keywords), solver=Solver(workspace)
        )

    __call__.__qualname__ = "prepare(...)"  # for the message about a misspelt keyword


def prepare_operator(op: Any, structure: Any) -> Prepared:
    """Factorise once, for many right sides, radii or dampings."""
    if is_distributed(op):
        return Prepared(op, structure, Workspace())
    op = read_operator(op, "op")
    return Prepared(op, structure, prepared(op, structure))


def prepared(op: Operator, structure: Any, damp: float = 0) -> Workspace:
    """Recognise and factorise an operator, before any right side is known."""
    workspace = Workspace()
    # A plain matrix's unknown, and so its structure, takes its shape from the right side.
    if not (any(read_structures(structure, op.input_shape)) and is_flat(op.input_shape)):
        with quietly():
            request = Request(op, np.zeros(op.shape[0], op.dtype), structure=structure, damp=damp)
            solver, problem = for_a_loop(Solver(workspace), Problem(*read(request)))
            Planner(problem, solver.workspace, Budget(SERIAL)).prepare()
    return workspace
