"""The linearised conditions by conjugate gradients, if the constraints touch separate entries.

In the eigenvectors of any cones, the active entries then just drop out, and the curvature is a
diagonal. The steps also seek a manufactured solution, which shows how far they can be trusted.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Array, DType, Function
from ..equations.costs import Applied
from ..equations.relations import Semidefinite
from ..forms.balancing import WELL_SCALED, spread
from ..forms.read_terms import picked_entries
from ..krylov.budget import Budget
from ..krylov.space import SERIAL, Map, norm
from ..krylov.square import definite_cg
from ..krylov.step import Status, Stopping
from .active import LinearisedConstraint

#: The most steps, and the gain in the residual at which they end.
_STEPS, _GAIN = 200, 1e-11
#: The manufactured solution must come back with at most this error.
_RECOVERED = 1e-9


class _OnEntries(NamedTuple):
    """A constraint whose value is multiples of these entries."""

    constraint: LinearisedConstraint
    entries: Array
    multiples: Array

    @property
    def is_cone(self) -> bool:
        return isinstance(self.constraint.relation, Semidefinite)

    @property
    def is_touched(self) -> Array:
        return self.constraint.is_active.ravel() | self.is_cone


class ProjectedCG:
    """The linearised conditions of one solution, solved by projected conjugate gradients."""

    def __init__(
        self, on_entries: Sequence[_OnEntries], normal: Function, project: Function, columns: Array
    ) -> None:
        self._on_entries, self._normal, self._project = on_entries, normal, project
        self._cones = [
            (each.constraint, _index(each.entries)) for each in on_entries if each.is_cone
        ]
        is_free, self._curvature = np.ones(len(columns), bool), np.zeros(len(columns))
        for constraint, entries, multiples in on_entries:
            is_free[entries[constraint.is_active.ravel()]] = False
            self._curvature[entries] += (multiples * np.ravel(constraint.weights)) ** 2
        self._scaling = is_free / np.sqrt(np.mean(columns**2) + self._curvature)

    @classmethod
    def of(
        cls,
        constraints: Sequence[LinearisedConstraint],
        normal: Function,
        project: Function,
        columns: Array,
    ) -> ProjectedCG | None:
        """Take LᴴL + λ, the projection on the structures, and the sizes of the columns."""
        picks = [
            picked_entries(each.G) for each in constraints if not isinstance(each.relation, Applied)
        ]
        on_entries = [
            _OnEntries(each, *pick) for each, pick in zip(constraints, picks, strict=False) if pick
        ]
        if len(on_entries) < len(constraints) or not columns.all() or spread(columns) > WELL_SCALED:
            return None
        touched = np.concatenate([each.entries[each.is_touched] for each in on_entries])
        are_apart = np.bincount(touched).max(initial=0) <= 1
        keeps_cones = all(np.ptp(each.multiples) == 0 for each in on_entries if each.is_cone)
        return cls(on_entries, normal, project, columns) if are_apart and keeps_cones else None

    def _rotated(self, X: Array, *, is_back: bool) -> Array:
        """Rotate each row to the cones' eigenvectors, or back. Only Hermitian parts are kept."""
        X = X.copy() if self._cones else X
        for constraint, entries in self._cones:
            H = X[:, entries].reshape(len(X), *constraint.is_active.shape)
            if (V := constraint.V) is not None:
                H = V @ H @ V.conj().mT if is_back else V.conj().mT @ H @ V
            X[:, entries] = (H + H.conj().mT).reshape(len(X), -1) / 2
        return X

    def _into(self, X: Array) -> Array:
        return self._rotated(self._project(X), is_back=False)

    def _apply(self, v: Array) -> Array:
        U = self._scaling * v.reshape(-1, len(self._scaling))
        image = self._into(self._normal(self._rotated(U, is_back=True)))
        return (self._scaling * (image + self._curvature * U)).ravel()

    def solve(self, g: Array, dtype: DType) -> tuple[Array, list[Array]] | None:
        """Return w and each constraint's multiplier, unless the steps are in doubt."""
        n, s = len(g), self._scaling
        rhs, manufactured = s * self._into(np.array([g, SERIAL.random(n, dtype, 21)], dtype))
        # The active entries and the curvature must keep to the structures.
        within = self._into(self._rotated(manufactured[None], is_back=True))[0]
        if not norm(within - manufactured) < _GAIN * norm(manufactured):
            return None
        sides = np.array([rhs, self._apply(manufactured)])
        sizes = np.array([[norm(side) or 1] for side in sides])
        if (found := self._by_steps((sides / sizes).ravel())) is None:
            return None
        u, recovered = sizes * found.reshape(2, n)
        if not norm(recovered - manufactured) <= _RECOVERED * norm(manufactured):
            return None
        w = self._project(self._rotated(s * u[None], is_back=True)[0])
        dual_term = self._project(g - self._normal(w))
        return w, [
            dual_term[each.entries] * each.is_touched / each.multiples for each in self._on_entries
        ]

    def _by_steps(self, b: Array) -> Array | None:
        steps = definite_cg(Map(self._apply, self._apply, SERIAL), b)
        step, status = Budget(SERIAL).run(steps, Stopping(_GAIN, 0, 0, 1, 0), _STEPS, _STEPS)
        return step.form()[0] if step and status is Status.SOLVED else None


def _index(entries: Array) -> Array | slice:
    """Return a slice if they follow one another, which is far quicker."""
    return slice(entries[0], entries[-1] + 1) if (np.diff(entries) == 1).all() else entries
