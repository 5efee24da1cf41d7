"""Standard errors: s √diag((LᴴL)⁻¹), within the structure and any exact equalities.

The inverse is that of the factorisation which the solve has made. A diagonal entry takes one
product with it, and entries that are independent of each other share one.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable
from typing import NoReturn

import numpy as np

from .._arrays import Array, Function
from .._memory import fits
from ..forms.assembly import independent_axes
from ..forms.form import Form
from ..inverses.base import BreakdownError, Inverse
from ..krylov.space import norm
from ..methods import product
from ..problems.problem import Problem
from ..structures.ties import Tied
from .answer import Answer

#: The most that they may cost, which is about a minute.
_BUDGET = 6e11


def refuse(reason: str) -> NoReturn:
    """Say why there are no standard errors."""
    raise ValueError(f"standard_errors=True was given, but {reason}")


def _not_unique() -> NoReturn:
    refuse(
        "the data do not determine X, or hardly; expected a unique minimiser. Remove the unknowns "
        "that repeat others, or fix them by a constraint"
    )


class Covariance:
    """The inverse of one problem's normal operator."""

    def __init__(
        self, problem: Problem, form: Form, inverses: Iterable[tuple[Inverse, float]]
    ) -> None:
        """Take the exact inverses, each with the cost of applying it."""
        if problem.is_wide:
            _not_unique()
        self._problem, self._form = problem, form
        is_singular = False
        for inverse, cost in inverses:
            if not (inverse.is_exact and inverse.least_squares):
                continue
            with contextlib.suppress(BreakdownError):
                apply = inverse.normal(0.0)
                if inverse.unique or (inverse.unique is None and self._undoes(apply)):
                    self.apply, self._cost = apply, cost
                    return
            is_singular = True
        if is_singular:
            _not_unique()
        refuse("no method can afford to factorise this problem; expected a smaller one")

    def _undoes(self, inverse: Function) -> bool:
        problem, weights = self._problem, self._problem.scales.columns
        if problem.scales.has_zero_column:
            return False
        z = problem.random(11) / weights
        L = problem.reduce(problem.inputs.L, rounded=False)
        z = z.astype(np.promote_types(z.dtype, float))
        return norm(weights * (inverse(L.adjoint(L.forward(z))) - z)) <= 0.01 * norm(weights * z)

    def afford(self, products: int, vectors: int = 0) -> None:
        """Refuse if this many products, or this many stored vectors, are too much."""
        is_too_large = not fits(32 * vectors * self._problem.inputs.columns)
        if products * self._cost > _BUDGET or is_too_large:
            refuse(
                f"they would take {products:,} solves; expected a smaller problem. Estimate them "
                "from the scatter of about 30 solves with simulated noise"
            )

    def of_entries(self) -> Array:
        """Return its diagonal, on the entries. A complex entry counts both its parts."""
        problem = self._problem
        phases = (1, 1j) if problem.inputs.dtype.kind == "c" else (1,)
        if (found := product.variances(self._form)) is not None:
            return len(phases) * self._form.scatter(found, 1)
        groups, twins = self._groups()
        self.afford(len(groups) * len(phases))
        variances = np.zeros(problem.inputs.columns)
        for group in groups:
            for phase in phases:
                unit = np.zeros(len(variances), np.result_type(phase, float))
                unit[group] = phase
                image = problem.expand(self.apply(problem.restrict(unit)))
                variances[group] += (image[group] / phase).real
        return variances[twins]

    def _groups(self) -> tuple[Array, Array]:
        """Return the entries that share each product, and for each entry one that is like it."""
        problem, entries = self._problem, np.arange(self._problem.inputs.columns)
        if axes := independent_axes(self._form):
            part, dims = self._form.unknowns[0], self._form.terms[0].dims
            places = entries if part.basis else self._form.gather(entries, 1)
            slices = np.moveaxis(places.reshape(dims), axes, range(len(axes)))
            return slices.reshape(math.prod(dims[axis] for axis in axes), -1).T, entries
        assert problem.inputs.explicit
        basis, twins = problem.inputs.explicit.basis, entries.copy()
        if isinstance(basis, Tied):
            B = basis.matrix
            is_free = np.diff(B.indptr) > 0
            classes = np.where(is_free, B.indices[np.minimum(B.indptr[:-1], B.nnz - 1)], -1)
            _, firsts, kinds = np.unique(classes, return_index=True, return_inverse=True)
            twins = firsts[kinds]
        return np.unique(twins)[:, None], twins


def standard_errors(
    problem: Problem, answer: Answer, variances: Callable[[], tuple[Array, int]]
) -> Array:
    """Return them, given a function for the variances at s = 1 and the rank of any equalities."""
    if answer.accuracy.unique is False:
        _not_unique()
    if not len(problem.zeros()):
        return np.zeros(problem.inputs.columns, answer.point.x.real.dtype)
    diagonal, rank = variances()
    freedom = _real_numbers(problem) - _coordinates(problem) + rank
    if freedom <= 0:
        refuse("the fit is exact, so nothing tells the noise; expected more data than unknowns")
    errors = answer.point.misfit * np.sqrt(np.maximum(diagonal, 0) / freedom)
    return errors.astype(answer.point.x.real.dtype)


def _real_numbers(problem: Problem) -> int:
    """Count those in the data, but not the masked ones, nor imaginary parts that must vanish."""
    count = int(problem.observed.sum())
    if problem.b.dtype.kind == "f":
        return count
    reached = problem.L.forward(problem.random(12))
    noise = 100 * problem.eps * (abs(reached) + abs(problem.b))
    return count + int((np.maximum(abs(reached.imag), abs(problem.b.imag)) > noise).sum())


def _coordinates(problem: Problem) -> int:
    z = problem.random(12)
    return int(np.count_nonzero(z.real) + np.count_nonzero(z.imag))
