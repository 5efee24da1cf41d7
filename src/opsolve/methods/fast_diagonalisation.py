"""Fast diagonalisation of LᴴL, by one basis for each axis (Lynch, Rice and Thomas, 1964).

Two Gram matrices can always be diagonalised together. So this is exact if no axis has more, or
a fast transform fits those that have. Otherwise it preconditions.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from .._arrays import Array, Function
from ..forms import costs
from ..forms.assembly import pinned
from ..forms.factor_pool import are_equal
from ..forms.form import Form, Memo, Variable
from ..forms.normal_operator import Normal, normal_operator
from ..forms.terms import Term
from ..inverses import pins
from ..inverses.base import Preconditioner, of_gram, of_undamped_gram
from ..inverses.definite import congruence, inverse_factor
from ..inverses.wrappers import side_by_side
from ..operators.composite import total
from ..operators.factors import Dense, Factor, Identity, Scaling
from ..operators.kronecker import Stages
from . import kronecker_svd, transforms
from .alternatives import cheapest
from .by_axis import Axis, combine, on_each_axis, once
from .candidates import Candidate, Goal

_NAME, _METHOD = "diagonalisation", "direct-pencil"
#: The calls of NumPy in a solve by the Kronecker SVD, and in one through the normal equations.
_SVD_CALLS, _NORMAL_CALLS = 100, 600
#: With more unknowns than this, their own blocks are too little of LᴴL.
_MAX_UNKNOWNS = 8


def match(form: Form, goal: Goal) -> Candidate | None:
    """Accept any unknowns whose terms have factors on the same axes."""
    if not 0 < (count := len(form.unknowns)) <= _MAX_UNKNOWNS:
        return None
    normals = list(filter(None, (normal_operator(form, j) for j in range(count))))
    if len(normals) < count:
        return None
    plain = _candidate(form, goal, normals)
    has_spectrum = all(normal.has_orthonormal_basis for normal in normals)
    is_cheap = plain is None or plain.cost < _NORMAL_CALLS * costs.CALL
    if has_spectrum and (is_cheap or goal.radius or goal.damping_rule):
        return plain
    fast = [transforms.with_transforms(form.of_factors, normal) for normal in normals]
    if not any(normal.transforms for normal in fast):
        return plain
    return cheapest([_candidate(form, goal, fast), plain if has_spectrum else None])


def _candidate(form: Form, goal: Goal, normals: Sequence[Normal]) -> Candidate | None:
    is_fast = any(normal.transforms for normal in normals)
    name = f"{_NAME} by fast transforms" if is_fast else _NAME
    step = costs.step(form) + 2 * sum(map(_rotation_cost, normals))
    step += 50 * costs.CALL if goal.radius or goal.damping_rule else 0
    cost, memory, is_exact, shifts_exactly = 3 * step, 0.0, True, True
    for normal, variable in zip(normals, form.unknowns, strict=True):
        for axis in normal.dense_axes[: 1 if normal.is_mirrored else None]:
            n = normal.dims[axis]
            stored = [F for F in normal.factors(axis) if not isinstance(F, Identity | Scaling)]
            cost += sum(n * (2 * F.cost + 2 * costs.EIGH * n * n) for F in stored)
            memory += sum(n * (6 * n + F.shape[0]) for F in stored)
        count = len(pinned(variable))
        is_corrected = pins.are_few(count, normal.dims)
        cost += pins.cost(count, normal.dims) if is_corrected else 0
        is_exact &= is_corrected and normal.has_common_basis
        shifts_exactly &= is_corrected and normal.has_orthonormal_basis
    is_one_unknown = len(normals) == 1 and all(term.is_plain for term in form.terms)
    if shifts_exactly and is_one_unknown and not (count or is_fast):
        if len(form.plain_terms) == 1 and form.is_free:  # one product has a method of its own
            return None
        cost += _SVD_CALLS * costs.CALL - costs.step(form)  # it needs no step of refinement
        return Candidate(
            "diagonal form", cost, memory, partial(kronecker_svd.invert, form, normals[0])
        )
    cost += _NORMAL_CALLS * costs.CALL
    inverse = partial(_normal_inverse, form, normals)
    if shifts_exactly:
        return Candidate(name, cost, memory, lambda: of_gram(_METHOD, inverse))
    if is_exact and not any(goal):
        return Candidate(name, cost, memory, lambda: of_undamped_gram(_METHOD, inverse(0)))
    return Candidate(
        f"approximate {name}", cost, memory, lambda: Preconditioner(inverse), step=step
    )


def _rotation_cost(normal: Normal) -> float:
    saved = sum(normal.dims[axis] - transforms.COST for axis in normal.transforms)
    return costs.rotation(normal.dims) - saved * math.prod(normal.dims)


def _normal_inverse(form: Form, normals: Sequence[Normal], shift: float) -> Function:
    solvers = list(map(partial(_on_unknown, form, shift), normals, form.unknowns))
    return side_by_side(solvers, map(len, form.positions(1)))


def _on_unknown(form: Form, shift: float, normal: Normal, variable: Variable) -> Function:
    """Return W diag(weights) Wᴴ, on the structure's coordinates."""
    if shift:
        damping = Term(math.sqrt(shift), tuple(map(Identity, normal.dims)))
        normal = normal._replace(groups=[*normal.groups, [damping]])
    bases, by_equation = diagonalize(form, normal)
    squares = normal.averaged(total(by_equation))
    W, weights = Stages(bases), 1 / np.maximum(squares, 1e-60 * squares.max())
    constrain: Function = np.asarray
    if (fixed := pinned(variable)).size and pins.are_few(len(fixed), normal.dims):
        constrain = pins.in_diagonal_form(bases, weights, fixed)
    return lambda g: variable.restrict(
        W.run(constrain(weights.ravel() * W.H.run(variable.expand(g))))
    )


def diagonalize(form: Form, normal: Normal) -> tuple[list[Factor], list[Array]]:
    """Return a basis for each axis, and each equation's squared column norms in those bases."""
    if normal.has_orthonormal_basis and not normal.transforms:
        axes, values = kronecker_svd.diagonalize(form.of_factors, normal, form.eps)
        return [axis.right for axis in axes], list(map(np.square, values))
    terms = [term for group in normal.groups for term in group]
    # On a symmetric unknown, a term and its mirror image are as large.
    mirrored = [
        Term(t.scale, (t.conjugated() if normal.conjugate else t).factors[::-1])
        for t in terms
        if normal.is_mirrored
    ]
    of_sums: Memo = {}  # a sum of Gram matrices changes with the damping, and is not worth keeping

    def basis(axis: int) -> Factor:
        if axis in normal.transforms:
            return normal.transforms[axis]
        if all(isinstance(term.factors[axis], Identity | Scaling) for term in terms + mirrored):
            return Identity(normal.dims[axis])
        are_many = len({t.factors[axis] for t in terms if not t.factors[axis].is_isometry}) > 2
        pencil = _pencil(form.of_factors, terms + mirrored, axis, are_many=are_many)
        return once(of_sums, _common_basis, *pencil).right

    bases = on_each_axis(normal, basis)
    images = [{F: _image(F, W) for F in {t.factors[k] for t in terms}} for k, W in enumerate(bases)]

    def products(s: Term, t: Term) -> tuple[complex, list[Array]]:
        pairs = zip(images, s.factors, t.factors, strict=True)
        dots = [np.einsum("ij,ij->j", image[F].conj(), image[G]) for image, F, G in pairs]
        return s.scale.conjugate() * t.scale, dots

    return bases, [combine(products(s, t) for s in g for t in g).real for g in normal.groups]


def _pencil(memo: Memo, terms: list[Term], axis: int, *, are_many: bool) -> tuple[Factor, Factor]:
    """Return the Gram matrix of the heaviest factor on an axis, and the sum of the others.

    Of many Gram matrices none stands for the rest. The pencil is then their sum and the identity.
    """

    def mean_square(F: Factor) -> float:
        square = once(memo, _gram, F).trace().real if F.frobenius is None else F.frobenius**2
        return float(square) / F.shape[1]

    def normalized(F: Factor) -> Array:
        return once(memo, _gram, F) / (mean_square(F) or 1)

    weights = [abs(t.scale) ** 2 * math.prod(map(mean_square, t.factors)) for t in terms]
    heaviest = terms[int(np.argmax(weights))].factors[axis]
    if are_many:
        heaviest = Identity(heaviest.shape[1])
    others = [
        (weight, term.factors[axis])
        for weight, term in zip(weights, terms, strict=True)
        if weight and not are_equal(term.factors[axis], heaviest)
    ] or [(1.0, Identity(heaviest.shape[1]))]
    whole = sum(weight for weight, _ in others)
    return Dense(normalized(heaviest)), Dense(total(w / whole * normalized(F) for w, F in others))


def _gram(F: Factor) -> Array:
    return F.H.left(F.dense())


def _common_basis(A: Factor, B: Factor) -> Axis:
    W = Dense(common_eigenvectors(A.dense(), B.dense()))
    return Axis(W.H, W, [])


def _image(F: Factor, W: Factor) -> Array:
    """Return F W, or only the lengths of its columns as a row if they are orthogonal."""
    if isinstance(W, transforms.Transform):
        return np.sqrt(transforms.squares(F, W))[None]
    if W.is_identity:
        return F.left(np.ones((F.shape[1], 1))).T
    return F.left(W.dense())


def common_eigenvectors(A: Array, B: Array) -> Array:
    """Return W such that WᴴA W and WᴴB W are diagonal, for semidefinite A and B."""
    whole = A + B
    return congruence(A, inverse_factor(whole + np.diag(whole.diagonal() == 0), 0.0))[1]
