"""The null-space method, for equalities along one axis, such as X T = S.

With Q an orthonormal basis of what T leaves free, X = X₀ + Y Qᵀ. If X has a symmetry, then
X = X₀ + Q Y Qᵀ and Y has it too. Each factor only gains a Q, so the equations keep their form.
"""

from __future__ import annotations

import math

import numpy as np

from .._arrays import Array
from ..forms import costs
from ..forms.assembly import pinned
from ..forms.balancing import is_well_scaled
from ..forms.sizes import absolute, of_matrix
from ..inverses.pseudoinverses import decompose
from ..krylov.space import norm
from ..operators.algebra import compose
from ..operators.convert import reshaped
from ..operators.factors import Dense, Factor, Identity
from ..operators.kronecker import kronecker
from ..problems.inputs import read_inputs
from ..problems.options import Request
from ..solvers.workspace import Workspace
from ..structures.base import Outline, Structure
from ..structures.symmetries import Hermitian, SkewHermitian, SkewSymmetric, Symmetric
from .exact import Equalities, Inner, Proposal

_SYMMETRIES: dict[Outline, Structure | None] = {
    Outline(): None,
    **{
        each._outline: each for each in (Symmetric(), SkewSymmetric(), Hermitian(), SkewHermitian())
    },
}
#: Times n³, what the basis, the new factors and a typical method on them cost.
_COST = 20


def propose(equalities: Equalities, rival: float) -> Proposal | None:
    """Solve, if all the equalities are of this kind and that costs less than the ``rival``."""
    program, problem = equalities.program, equalities.problem
    shape = program.op.input_shape
    if len(shape) != 2 or not all(isinstance(n, int) for n in shape):
        return None
    cost = _COST * max(shape) ** 3 + 1000 * costs.CALL
    is_affordable = cost < min(rival, 1000 * costs.rotation(shape))
    if not (
        is_affordable
        and problem.scales.is_well_scaled
        and (found := program.cached("bases", lambda: _bases(equalities)))
    ):
        return None
    bases, structure = found
    Q = kronecker(bases)
    op = compose(program.op, Q)
    zeros = np.zeros(len(problem.b), problem.b.dtype)
    inputs = read_inputs(
        Request(reshaped(op, op.input_shape, zeros.shape), zeros, structure=structure)
    )
    inner = Inner("substituted", program, inputs, problem.damp, 1)
    is_homogeneous = not program.offset.any()
    start = problem.zeros() if is_homogeneous else equalities.nearest.point.z

    def z_at(w: Array) -> Array:
        Y = inputs.subspace.expand(w) if inputs.subspace else w
        return start + problem.rounded(problem.restrict(Q._forward(Y)))

    answer = inner.solve(
        problem.b if is_homogeneous else problem.b - problem.L.forward(start), shown=z_at
    )
    z, accuracy = z_at(answer.point.z), answer.accuracy
    error = accuracy.error * answer.point.size
    error += 0 if is_homogeneous else equalities.nearest.accuracy.error * norm(start)
    accuracy = accuracy._replace(error=error / (norm(problem.lift(z)) or math.inf))
    return Proposal(answer._replace(accuracy=accuracy), z, 0 * equalities.W)


def _bases(equalities: Equalities) -> tuple[list[Factor], Structure | None] | None:
    """Return each axis's Q, and the structure of Y."""
    program, dtype = equalities.program, equalities.problem.b.dtype
    form = Workspace().form(program.stacked(equalities.operators()))
    if len(form.unknowns) != 1 or form.unknowns[0].outline not in _SYMMETRIES:
        return None
    outline = (part := form.unknowns[0]).outline
    rows: list[list[Array]] = [[np.zeros((0, n))] for n in part.shape]
    if pinned(part).size or (part.basis is not None and not outline.sign):
        return None
    for term, *others in (equation.terms for equation in form.equations):
        active = [axis for axis, F in enumerate(term.factors) if not F.is_identity]
        if others or not term.is_plain or term.dims != part.shape or len(active) != 1:
            return None
        rows[active[0]].append(term.scale * term.factors[active[0]].dense())
    if outline.sign:  # what holds for the rows holds for the columns
        rows = [[*rows[0], *(T.conj() if outline.conjugate else T for T in rows[1])]]
    bases: list[Factor] = []
    for T in map(np.vstack, rows):
        if not len(T):
            bases.append(Identity(T.shape[1]))
            continue
        _, s, V, is_rank_ambiguous, _ = decompose(Dense(T), form.eps)
        if is_rank_ambiguous or len(s) == len(V) or not is_well_scaled(of_matrix(absolute(T))):
            return None
        Q = np.linalg.qr(V, mode="complete")[0][:, len(s) :]
        Q = Q.astype(dtype if np.iscomplexobj(Q) else dtype.char.lower())
        bases.append(Dense(Q, is_isometry=True))
    if outline.sign:
        bases.append(bases[0].conj() if outline.conjugate else bases[0])
    return bases, _SYMMETRIES[outline]
