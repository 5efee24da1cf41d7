"""The covariance of an answer, for noise of size 1: (LᴴL + λ PᴴP)⁻¹, within any exact equalities.

With K = [L; √λ P; E] and N = KᴴK, that is N⁻¹ − N⁻¹ Eᴴ (E N⁻¹ Eᴴ)⁺ E N⁻¹.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, DType, Pair, to_reals
from .._memory import fits
from .._shapes import is_tuple
from ..accuracy.answer import Answer
from ..forms import costs
from ..forms.read_terms import picked_entries
from ..forms.sizes import Measure
from ..inverses.definite import unit_scaling
from ..operators.base import Operator
from ..problems.inputs import entries_of, read_inputs
from ..problems.options import Request, read_options
from ..problems.problem import Problem
from ..problems.reals import Reals
from .variances import Quantity, Variances, afford, cheapest
from .workspace import Workspace

#: What equalities leave of a variance is zero below this part of it. A value of E N⁻¹ Eᴴ is zero
#: below the second part of the largest.
_NEGLIGIBLE, _CANCELLED = 1e-9, 1e-11
#: The random vectors that show the null space. An entry is not determined if they move it by eps
#: to this power, beside its size.
_PROBES, _MOVED = 4, 0.4


class ExtraRows(NamedTuple):
    """What stands below L."""

    #: √λ P, if there is damping.
    soft: Sequence[Operator] = ()
    #: The equalities, with weights that make them about as heavy as L.
    exact: Sequence[Operator] = ()

    @classmethod
    def of(cls, P: Operator, multiplier: float, exact: Sequence[Operator]) -> ExtraRows:
        """Add a penalty with this λ to some equalities."""
        if math.isinf(multiplier):
            return cls((), [*exact, P])
        return cls([P._scaled(math.sqrt(multiplier))] if multiplier else (), exact)


@dataclass(eq=False)
class Covariance:
    """The covariance of one answer. It factorises when it is first asked."""

    L: Operator
    rows: ExtraRows
    structure: Any
    dtype: DType
    workspace: Workspace
    is_unique: bool
    #: Its methods raise `UnaffordableError` if the factorisation costs more than this.
    most: float

    @classmethod
    def of(
        cls, answer: Answer, problem: Problem, rows: ExtraRows, workspace: Workspace, most: float
    ) -> Covariance:
        """Return that of an answer to a problem, with these rows below its equations."""
        op, structures, *_ = problem.inputs.explicit
        structure = structures if is_tuple(op.input_shape) else structures[0]
        workspace = Workspace() if any(rows) else workspace
        return cls(
            op, rows, structure, problem.b.dtype, workspace, bool(answer.accuracy.unique), most
        )

    def __getstate__(self) -> dict[str, Any]:
        """Leave out all that has been computed."""
        return vars(replace(self, workspace=Workspace()))

    @property
    def _pieces(self) -> list[Operator]:
        """The parts of K."""
        return [self.L, *self.rows.soft, *self.rows.exact]

    @cached_property
    def _reals(self) -> Reals:
        request = Request(self.L, np.zeros(self.L.shape[0], self.dtype), structure=self.structure)
        inputs = read_inputs(request)
        inputs = inputs.stacked(self._pieces) if any(self.rows) else inputs
        return Reals(Problem(inputs, read_options(request)))

    @cached_property
    def _unconstrained(self) -> Variances:
        """N⁻¹."""
        return cheapest(self._reals, self._pieces, self.workspace, self.is_unique, self.most)

    def quantity(self, op: Operator) -> Quantity:
        """Return an operator on the unknowns, in real numbers."""
        return Quantity(self._reals, op)

    @cached_property
    def _downdate(self) -> Array:
        """The rows Y for which the equalities take YᵀY from N⁻¹."""
        problem, exact = self._reals.problem, self.rows.exact
        nothing = np.zeros((0, self._reals.length))
        if not exact:
            return nothing
        E = self.quantity(problem.inputs.stacked(exact).op)
        has_room = fits(32 * E.height * (problem.inputs.columns + E.height))
        afford(
            E.height, self._unconstrained.cost + costs.EIGH * E.height**2 if has_room else math.inf
        )
        is_idle = self._reals.idle_rows(E.op, E.is_complex)
        if is_idle.all():
            return nothing
        used = np.flatnonzero(~is_idle)
        responses = np.vstack([self._unconstrained.apply(rows) for _, rows in E.rows(used)])
        schur = E.map.forward(responses)[:, used]
        d = unit_scaling(schur.diagonal())
        values, Q = np.linalg.eigh(d[:, None] * (schur + schur.T) / 2 * d)
        kept = values > max(_CANCELLED, 100 * problem.eps**2) * values[-1]
        return (Q[:, kept] / np.sqrt(values[kept])).T * d @ responses

    def apply(self, G: Array) -> Array:
        """Apply it to each row."""
        return self._unconstrained.apply(G) - G @ self._downdate.T @ self._downdate

    @cached_property
    def _null_vectors(self) -> Pair:
        """The typical size of each entry of some random vectors, and their null parts."""
        reals = self._reals
        vectors = (reals.problem.random(40 + k) for k in range(_PROBES))
        G = np.array([to_reals(z, reals.is_complex) for z in vectors])
        G, null = self._unconstrained.null_parts(G)
        return np.linalg.norm(reals.expand(G), axis=0), null

    def _finished(self, T: Quantity, free: Array) -> Array:
        """Subtract the downdate by the equalities, and mark what nothing determines."""
        found = free - _squares(T, self._downdate)
        return np.where(
            self.is_undetermined(T), np.inf, np.where(found > _NEGLIGIBLE * free, found, 0)
        )

    def is_undetermined(self, T: Quantity) -> Array:
        """Return the mask of the entries that differ between the minimisers."""
        if self.is_unique:
            return np.zeros(T.op.shape[0], bool)
        sizes, null = self._null_vectors
        moved = np.sqrt(_squares(T, null))
        return moved > self._reals.problem.eps**_MOVED * Measure(guards_noise=False)(T.op).rows(
            sizes
        )

    @cached_property
    def of_entries(self) -> Array:
        """The variance of each entry of the unknowns."""
        T = self.quantity(entries_of(self.L.input_shape))
        return self._finished(T, self._unconstrained.within_blocks(T))

    def variances(self, op: Operator) -> Array:
        """Return the variance of each entry of an operator's value."""
        if not op.shape[0]:
            return np.zeros(0)
        if picked := picked_entries(op):
            return np.where(picked[1] != 0, abs(picked[1]) ** 2 * self.of_entries[picked[0]], 0)
        T = self.quantity(op)
        return self._finished(T, self._unconstrained.of(T))

    def matrix(self, op: Operator) -> Array:
        """Return the covariance of those entries. Beside an infinite variance it is NaN."""
        T = self.quantity(op)
        C, free = np.zeros((T.height, T.height)), np.zeros(T.height)
        afford(T.height, self._unconstrained.cost + costs.PASS * T.height)
        for numbers, rows in T.rows(np.arange(T.height)):
            responses = self._unconstrained.apply(rows)
            free[numbers] = (rows * responses).sum(axis=1)
            C[numbers] = T.map.forward(responses - rows @ self._downdate.T @ self._downdate)
        is_cancelled = C.diagonal() <= _NEGLIGIBLE * free
        C[is_cancelled], C[:, is_cancelled] = 0, 0
        if T.is_complex:
            C = C[::2, ::2] + C[1::2, 1::2] + 1j * (C[1::2, ::2] - C[::2, 1::2])
        C += C.conj().T
        C /= 2
        at = np.flatnonzero(self.is_undetermined(T))
        C[at], C[:, at], C[at, at] = np.nan, np.nan, np.inf
        return C

    def fitted(self) -> float:
        """Return the trace of the hat matrix, which takes the data to their fit."""
        if self.is_unique and not self.rows.soft:
            z = self._reals.problem.random(12)  # some of its entries may be real
            return int(np.count_nonzero(z.real) + np.count_nonzero(z.imag)) - len(self._downdate)
        T = self.quantity(self.L)
        return self._unconstrained.trace(T) - float(_squares(T, self._downdate).sum())

    def simulated_residual(self, seed: int) -> Array:
        """Return the squares of a residual, for random noise of size 1 in each real number."""
        first, *others = map(self.quantity, (self.L, *self.rows.soft))
        rng = np.random.default_rng(seed)
        noise = rng.standard_normal(first.height)
        g = first.map.adjoint(noise) + sum(
            T.map.adjoint(rng.standard_normal(T.height)) for T in others
        )
        return first.by_entry((noise - first.map.forward(self.apply(g[None])[0])) ** 2)


def _squares(T: Quantity, Z: Array) -> Array:
    """Return the squares of a quantity's entries, added up over the rows of Z."""
    return T.by_entry(np.square(T.map.forward(Z)).sum(axis=0) if len(Z) else np.zeros(T.height))
