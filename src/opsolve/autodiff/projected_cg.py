"""The linearised conditions by conjugate gradients, if the constraints touch separate entries.

In the eigenvectors of any cones, the active entries then just drop out, and the curvature is a
diagonal. The steps also seek a manufactured solution, which shows how far they can be trusted.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import Array, DType, Function, Pair
from ..equations.costs import Applied
from ..equations.relations import Semidefinite
from ..forms.balancing import WELL_SCALED, spread
from ..forms.read_terms import picked_entries
from ..krylov.budget import Budget
from ..krylov.maps import self_adjoint
from ..krylov.space import SERIAL, norm
from ..krylov.square import definite_cg
from ..krylov.step import Status, Stopping
from .active import LinearisedConstraint

#: The most steps, and the gain in the residual at which they end.
_STEPS, _GAIN = 200, 1e-11
#: The manufactured solution must come back with at most this error.
_RECOVERED = 1e-9


class ProjectedCG:
    """The linearised conditions of one solution, solved by projected conjugate gradients."""

    def __init__(
        self,
        constraints: Sequence[LinearisedConstraint],
        normal: Function,
        project: Function,
        columns: Array,
    ) -> None:
        """Take LᴴL + λ, the projection on the structures, and the sizes of the columns."""
        self._normal, self._project, self._applies = normal, project, False
        #: Each constraint's entries, with the factors from their dual terms to its multiplier.
        self._picks: list[Pair] = []
        #: Each cone's entries, with its eigenvectors.
        self._cones: list[tuple[Array, Any]] = []
        touches, actives, self._curvature = np.zeros((3, len(columns)))
        for relation, G, is_active, V, weights in constraints:
            if isinstance(relation, Applied) or not (picked := picked_entries(G)):
                return
            entries, multiples = picked
            if is_cone := isinstance(relation, Semidefinite):
                if np.ptp(multiples):
                    return
                self._cones.append((entries.reshape(is_active.shape), V))
            is_touched = is_active.ravel() | is_cone
            self._picks.append((entries, is_touched / multiples))
            np.add.at(touches, entries[is_touched], 1)
            actives[entries[is_active.ravel()]] = 1
            self._curvature[entries] += (multiples * np.ravel(weights)) ** 2
        self._scaling = (1 - actives) / np.sqrt(np.mean(columns**2) + self._curvature)
        self._applies = bool(columns.all() and spread(columns) <= WELL_SCALED and touches.max() < 2)

    def _rotated(self, X: Array, *, is_back: bool) -> Array:
        """Rotate each row to the cones' eigenvectors, or back. Only Hermitian parts are kept."""
        X = X.copy() if self._cones else X
        for entries, V in self._cones:
            H = X.take(entries, axis=1)
            if V is not None:
                H = V @ H @ V.conj().mT if is_back else V.conj().mT @ H @ V
            X[:, entries] = (H + H.conj().mT) / 2
        return X

    def _into(self, X: Array) -> Array:
        return self._rotated(self._project(X), is_back=False)

    def _apply(self, v: Array) -> Array:
        U = self._scaling * v.reshape(-1, len(self._scaling))
        image = self._into(self._normal(self._rotated(U, is_back=True)))
        return (self._scaling * (image + self._curvature * U)).ravel()

    def solve(self, g: Array, dtype: DType) -> tuple[Array, list[Array]] | None:
        """Return w and each constraint's multiplier, unless the steps are in doubt."""
        if not self._applies:
            return None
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
        return w, [dual_term[entries] * factors for entries, factors in self._picks]

    def _by_steps(self, b: Array) -> Array | None:
        steps = definite_cg(self_adjoint(self._apply), b)
        step, status = Budget(SERIAL).run(steps, Stopping(_GAIN, 0, 0, 1, 0), _STEPS, _STEPS)
        return step.form()[0] if step and status is Status.SOLVED else None
