"""What a solve returns."""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .._arrays import Array, is_deferred, kind_of
from .._trace import Trace
from ..krylov.step import Status
from .explanation import explanation


class ConvergenceWarning(RuntimeWarning):
    """A solve returned an answer that is not converged. The text is that of its `Status`.

    Examples
    --------
    To make such an answer an error:

    >>> import warnings
    >>> from opsolve import ConvergenceWarning, lsqr
    >>> with warnings.catch_warnings(action="error", category=ConvergenceWarning):
    ...     lsqr([[1, 2], [3, 4]], [1, 0], maxiter=1)
    Traceback (most recent call last):
    opsolve.ConvergenceWarning: lsqr did not converge. The step limit was reached...
    """

    __module__ = "opsolve"


class AccuracyWarning(RuntimeWarning):
    """A converged answer may have fewer than two correct digits, or its rank was a close call.

    Or its L-curve has no corner, or its standard errors assume equal noise, which the residual
    contradicts. The text names the cause and what to do. See :doc:`/accuracy`.

    Examples
    --------
    >>> import warnings
    >>> from opsolve import AccuracyWarning, lstsq
    >>> with warnings.catch_warnings(action="error", category=AccuracyWarning):
    ...     lstsq([[1, 1], [1, 1 + 1e-14]], [2, 2])
    Traceback (most recent call last):
    opsolve.AccuracyWarning: ...
    """

    __module__ = "opsolve"


class History(NamedTuple):
    """The method's running estimates. Entry k belongs to iteration k, and entry 0 to the start."""

    residual_norm: Array
    optimality: Array


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The answer to a least-squares problem, and the evidence for it.

    After `solve`, ``result[X]`` is the value of the unknown X. Likewise ``result[A @ X]`` is that
    of an expression, and ``result[equation]`` is its left side minus its right.

    Attributes
    ----------
    x : ndarray or tuple of ndarray
        The solution, in the shape of the operator's input. From `lsqr` it is flat.
    converged : bool
        True only if the method passed its stopping test, and `residual_norm` and `optimality`
        confirm it. For the error in `x`, see `error_estimate`.
    error_estimate : float
        The likely relative error in `x`, from the tolerance and from rounding, to an order of
        magnitude. It is infinite if the solve did not converge. See :doc:`/accuracy`.
    unique : bool or None
        True if there is only one minimiser, False if the least norm chose among several, and None
        if the method cannot tell.
    standard_errors : ndarray, tuple of ndarray, or None
        If they were asked for and the solve converged: how far the noise in the data is likely to
        have moved each entry of `x`, in the form of `x`. See `standard_errors_of`.
    status : Status
        Why the solve ended. Printed, it says what to do next.
    method : str
        What produced `x`.
    iterations : int
        The steps of all iterations, including any that gave way to a direct method. That method
        then counts as one more.
    residual_norm : float
        ‖L(X) − C‖, recomputed from `x`. It leaves out any damping or penalty.
    optimality : float
        ‖Lᴴ(L(X) − C) + λ(X − near)‖ within the structure, recomputed from `x`. If a direct
        method has met a large equation to rounding, this is all rounding error, and only its likely
        size is given.
    multiplier : float
        That λ: ``damp**2``, plus the bound's part. It is infinite if X has no room to move.
    history : named tuple of ndarray
        Estimates of ``residual_norm`` and ``optimality`` at the start and after each iteration.

    Examples
    --------
    >>> from opsolve import lstsq
    >>> result = lstsq([[1.0]], [2.0], radius=1)
    >>> result.x.round(12), round(result.multiplier, 12), result.converged
    (array([1.]), 1.0, True)
    """

    x: Any
    converged: bool
    status: Status
    method: str
    iterations: int
    residual_norm: float
    optimality: float
    multiplier: float
    history: History
    _values: dict[Any, Any] = field(default_factory=dict)
    error_estimate: float = math.inf
    unique: bool | None = None
    standard_errors: Any = None
    _duals: dict[Any, Any] = field(default_factory=dict)
    _uncertainty: Any = None
    _trace: Trace | None = None

    def explain(self) -> str:
        """Return about a screen of text on how the answer was found, and where the time went.

        It tells what the problem was recognised as, and each attempt with its outcome, steps and
        time. Repeated inner solves are added up. If the solve was slow or fell short, it ends with
        what to try. The wording may change between releases. See :doc:`/methods`.

        Examples
        --------
        >>> import numpy as np
        >>> from opsolve import Unknown, solve
        >>> X = Unknown((2, 2))
        >>> print(solve(np.diag([1, 2]) @ X @ np.diag([3, 4]) == 1).explain())
        Problem: 4 data and 4 unknown entries, in float64
        ...
        Answer: SOLVED by direct-product, likely error ...
        """
        if self._trace is None:
            return f"The method is {self.method}. A compiled or batched solve has no record."
        return explanation(self, self._trace)

    def standard_errors_of(self, expression: Any) -> Any:
        """Return how far the noise in the data has probably moved each entry of an expression.

        It needs ``standard_errors=True``. See :ref:`standard-errors`.

        Returns
        -------
        ndarray
            In the expression's shape. It is infinite where the data do not determine the value.

        Examples
        --------
        Three measured differences give no height, but any difference:

        >>> from opsolve import Unknown, solve
        >>> h = Unknown(3)
        >>> result = solve(h[[1, 2, 2]] - h[[0, 1, 0]] == [1.0, 2.0, 3.3], standard_errors=True)
        >>> result.standard_errors_of(h - h[0]).round(2), result.standard_errors
        (array([0.  , 0.14, 0.14]), array([inf, inf, inf]))
        """
        expression = self._asked(expression, "standard_errors_of")
        errors = self._uncertainty.errors_of(expression._operator_on(self._values))
        return expression._present(errors.reshape(expression._stored_shape))

    def covariance_of(self, expression: Any) -> Array:
        """Return the covariance matrix of an expression's entries, flattened by rows.

        It needs ``standard_errors=True``. See :ref:`standard-errors`.

        Returns
        -------
        ndarray
            Square and Hermitian. An entry that the data do not determine has an infinite variance,
            and NaN in the rest of its row and column.

        Examples
        --------
        >>> from opsolve import Unknown, solve
        >>> x = Unknown(2)
        >>> result = solve([[1, 0], [1, 1], [1, 2]] @ x == [0, 2, 1], standard_errors=True)
        >>> result.covariance_of(x).round(12)
        array([[ 1.25, -0.75],
               [-0.75,  0.75]])
        """
        expression = self._asked(expression, "covariance_of")
        self._uncertainty.check_room(expression._text, math.prod(expression.shape))
        whole = expression._dense(expression.shape, expression._text)
        return self._uncertainty.covariance_of(whole._operator_on(self._values))

    def _asked(self, expression: Any, name: str) -> Any:
        """Check that there are standard errors, and put in the values of any parameters."""
        given = expression._at(self._values) if is_deferred(expression) else expression
        if not (self._values and hasattr(given, "_operator_on")):
            raise TypeError(
                f"{name} was given {kind_of(given)}; expected an Unknown or an expression, after "
                "solve. Join several by np.stack. Those of x are result.standard_errors"
            )
        if self._uncertainty is None:
            reason = "was not given standard_errors=True" if self.converged else "did not converge"
            raise ValueError(f"the solve {reason}, so it has no standard errors")
        return given

    def dual(self, constraint: Any) -> Any:
        """Return a constraint's multiplier: how fast the cost falls as that constraint gives way.

        The cost is the sum of the squared residuals, with any damping. Sign and scale are those
        of ``dual_value`` in CVXPY for ``sum_squares``. Where several are valid, it is one of them.

        Parameters
        ----------
        constraint : constraint
            One of those in ``subject_to``. It must be the same object.

        Returns
        -------
        ndarray
            In the constraint's shape. It is not negative for ``>=`` and ``<=``, and semidefinite
            for ``>>``. For ``lhs == rhs``, it is the fall in the cost for each unit added to rhs.

        Examples
        --------
        >>> from opsolve import Unknown, solve
        >>> x = Unknown(2)
        >>> cap = x <= 1
        >>> solve(x == [3, 0], subject_to=cap).dual(cap).round(12)
        array([4., 0.])
        """
        if not self.converged:
            raise ValueError("the solve did not converge, so it has no multipliers")
        if not (hasattr(constraint, "_value") and constraint in self._duals):
            raise ValueError(
                f"dual was given {constraint!r}; expected one of the objects in subject_to. "
                "Keep it in a variable: cap = X <= 1, and then result.dual(cap)"
            )
        return self._duals[constraint]

    def __getitem__(self, key: Any) -> Any:
        if not (self._values and hasattr(key, "_value")):
            raise TypeError(
                f"a Result is indexed by {key!r}; expected an Unknown, an expression or an "
                "equation, after solve. The solution is result.x"
            )
        return self._values[key] if key in self._values else key._value(self._values)

    def __repr__(self) -> str:
        shapes = ", ".join(
            str(tuple(map(int, getattr(part, "global_shape", None) or part.shape)))
            for part in (self.x if isinstance(self.x, tuple) else (self.x,))
        )
        rows = {
            "converged": self.converged,
            "status": f"\n{'':17}".join(textwrap.wrap(str(self.status), 70)),
            "error_estimate": f"{self.error_estimate:.0e}",
            "unique": "unknown" if self.unique is None else self.unique,
            "method": self.method,
            "iterations": self.iterations,
            "residual_norm": f"{self.residual_norm:.6g}",
            "optimality": f"{self.optimality:.3g}",
            "multiplier": f"{self.multiplier:.6g}",
            "x": f"shape {shapes}",
        }
        return "\n".join(["Result", *(f"  {name:15}{value}" for name, value in rows.items())])
