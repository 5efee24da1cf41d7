"""Fast diagonalisation of LᴴL, by one basis for each axis (Lynch, Rice and Thomas, 1964).

Two Gram matrices can always be diagonalised together. So this is exact if no axis has more, and
otherwise each axis takes the heaviest one and the sum of the rest.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np

from .._arrays import Array, Function
from ..forms import costs
from ..forms.assembly import pinned
from ..forms.factors import are_equal
from ..forms.form import Form, Part
from ..forms.normal import Normal, normal_operator
from ..forms.terms import Term
from ..inverses import pins
from ..inverses.base import Preconditioner, of_gram, of_undamped_gram
from ..inverses.definite import cholesky, unit_scaling
from ..operators.composite import total
from ..operators.factors import Dense, Factor, Identity, Scaling
from ..operators.kronecker import Stages
from . import kronecker_svd
from .candidates import Candidate, Goal

_NAME, _METHOD = "diagonalisation", "direct-pencil"


def match(form: Form, goal: Goal) -> Candidate | None:
    """Accept any unknowns whose terms have factors on the same axes."""
    found = (
        [normal_operator(form, j) for j in range(len(form.unknowns))]
        if len(form.unknowns) <= 8
        else []
    )
    normals = [normal for normal in found if normal]
    if not normals or len(normals) < len(found):
        return None
    step = costs.step(form) + sum(2 * costs.rotation(normal.dims) for normal in normals)
    step += 50 * costs.CALL if goal.radius or goal.damping_rule else 0
    cost, memory, is_exact, shifts_exactly = 600 * costs.CALL + 3 * step, 0.0, True, True
    for normal, part in zip(normals, form.unknowns, strict=True):
        for axis, n in enumerate(normal.dims[: 1 if normal.is_mirrored else None]):
            stored = [F for F in normal.factors(axis) if not isinstance(F, Identity | Scaling)]
            cost += sum(n * (2 * F.cost + 2 * costs.EIGH * n * n) for F in stored)
            memory += sum(n * (6 * n + F.shape[0]) for F in stored)
        count = len(pinned(part))
        is_corrected = pins.are_few(count, normal.dims)
        cost += pins.cost(count, normal.dims) if is_corrected else 0
        is_exact &= is_corrected and has_common_basis(normal)
        shifts_exactly &= is_corrected and normal.has_orthonormal_basis
    is_one_unknown = len(normals) == 1 and all(term.is_plain for term in form.terms)
    if shifts_exactly and is_one_unknown and not count:
        if len(form.plain_terms) == 1 and form.is_free:  # one product has a method of its own
            return None
        cost -= 500 * costs.CALL + costs.step(form)
        return Candidate(
            "diagonal form", cost, memory, partial(kronecker_svd.invert, form, normals[0])
        )
    normal_inverse = partial(_normal_inverse, form, normals)
    if shifts_exactly:
        return Candidate(
            _NAME, cost, memory, lambda: of_gram(_METHOD, normal_inverse()), squares=True
        )
    if is_exact and not any(goal):
        return Candidate(
            _NAME,
            cost,
            memory,
            lambda: of_undamped_gram(_METHOD, normal_inverse()(0)),
            squares=True,
        )
    return Candidate(
        f"approximate {_NAME}", cost, memory, lambda: Preconditioner(normal_inverse()), step=step
    )


def has_common_basis(normal: Normal) -> bool:
    """Tell whether one basis for each axis makes each term diagonal."""
    axes = range(len(normal.dims))
    return normal.is_sum_of_squares and all(len(normal.factors(axis)) <= 2 for axis in axes)


def _normal_inverse(form: Form, normals: Sequence[Normal]) -> Callable[[float], Function]:
    blocks = [
        OnUnknown(normal, part, form.eps)
        for normal, part in zip(normals, form.unknowns, strict=True)
    ]

    def invert(shift: float) -> Function:
        solvers = [block.invert(shift) for block in blocks]
        if len(solvers) == 1:
            return solvers[0]
        return lambda g: np.concatenate(
            [f(v) for f, v in zip(solvers, form.split_columns(g), strict=True)]
        )

    return invert


class OnUnknown:
    """The normal operator on one unknown."""

    def __init__(self, normal: Normal, part: Part, eps: float) -> None:
        self._normal, self._part, self._pinned = normal, part, pinned(part)
        self._grams: dict[Factor, Array] = {}
        self._orthonormal = None
        if normal.has_orthonormal_basis:
            self._orthonormal = kronecker_svd.diagonalize(normal, eps)

    def invert(self, shift: float) -> Function:
        """Return W diag(weights) Wᴴ, on the structure's coordinates."""
        part = self._part
        if self._orthonormal:
            bases, values = [each.V for each in self._orthonormal.bases], self._orthonormal.values
            squares = values * values + shift
        else:
            bases, squares = self._diagonalize(shift)
        weights = 1 / np.maximum(squares, 1e-60 * squares.max())
        W = Stages(bases)
        constrain: Function = np.asarray
        if self._pinned.size and pins.are_few(len(self._pinned), self._normal.dims):
            constrain = pins.in_diagonal_form(bases, weights, self._pinned)

        def solve(g: Array) -> Array:
            Z = weights.ravel() * W.H.run(part.expand(g))
            return part.restrict(W.run(constrain(Z)))

        return solve

    def _diagonalize(self, shift: float) -> tuple[list[Factor], Array]:
        normal = self._normal
        groups = normal.groups
        if shift:
            groups = [*groups, [Term(math.sqrt(shift), tuple(map(Identity, normal.dims)))]]
        normal = normal._replace(groups=groups)
        terms = [term for group in groups for term in group]
        if normal.is_mirrored:  # on such an unknown, a term and its mirror image are as large
            terms += [_mirrored(term, normal.conjugate) for term in terms]
        bases = self._bases(normal, terms)

        squares = squared_lengths(groups, bases)
        return bases, (squares + squares.T) / 2 if normal.is_mirrored else squares

    def common_bases(self) -> list[Factor]:
        """Return the bases for an unknown without a symmetry, and without damping."""
        return self._bases(self._normal, [term for group in self._normal.groups for term in group])

    def _bases(self, normal: Normal, terms: list[Term]) -> list[Factor]:
        bases: list[Factor] = []
        solved: list[tuple[Array, Array, Factor]] = []
        for axis, n in enumerate(normal.dims):
            factors = [term.factors[axis] for term in terms]
            if normal.is_mirrored and axis:
                bases.append(bases[0].conj() if normal.conjugate else bases[0])
            elif all(isinstance(F, Identity | Scaling) for F in factors):
                bases.append(Identity(n))
            else:
                A, B = self._pencil(terms, axis)
                twins = (
                    W
                    for a, b, W in solved
                    if a.shape == A.shape and np.allclose([a, b], [A, B], 1e-12, 0)
                )
                bases.append(next(twins, None) or Dense(common_eigenvectors(A, B)))
                solved.append((A, B, bases[-1]))
        return bases

    def _pencil(self, terms: list[Term], axis: int) -> tuple[Array, Array]:
        """Return the Gram matrix of the heaviest factor on an axis, and the sum of the others."""
        weights = [abs(t.scale) ** 2 * math.prod(map(self._mean_square, t.factors)) for t in terms]
        heaviest = terms[int(np.argmax(weights))].factors[axis]
        others = [
            (weight, term.factors[axis])
            for weight, term in zip(weights, terms, strict=True)
            if weight and not are_equal(term.factors[axis], heaviest)
        ] or [(1.0, Identity(heaviest.shape[1]))]
        whole = sum(weight for weight, _ in others)
        rest = total(weight / whole / self._mean_square(F) * self._gram(F) for weight, F in others)
        return self._gram(heaviest) / (self._mean_square(heaviest) or 1), rest

    def _gram(self, F: Factor) -> Array:
        if F not in self._grams:
            self._grams[F] = F.H.left(F.dense())
        return self._grams[F]

    def _mean_square(self, F: Factor) -> float:
        return (
            float(self._gram(F).trace().real if F.frobenius is None else F.frobenius**2)
            / F.shape[1]
        )


def squared_lengths(groups: Sequence[Sequence[Term]], bases: Sequence[Factor]) -> Array:
    """Return the squared column norms of L W, where each group of terms is an equation of L."""
    images = [
        {F: _image(F, W) for F in {t.factors[k] for g in groups for t in g}}
        for k, W in enumerate(bases)
    ]

    def products(s: Term, t: Term) -> Array:
        pairs = zip(images, s.factors, t.factors, strict=True)
        lines = [_dots(image[F], image[G]) for image, F, G in pairs]
        return (s.scale.conjugate() * t.scale) * reduce(np.multiply.outer, lines)

    return total(products(s, t) for group in groups for s in group for t in group).real


def _mirrored(term: Term, conjugate: bool) -> Term:
    return Term(term.scale, tuple(F.conj() if conjugate else F for F in term.factors[::-1]))


def _image(F: Factor, W: Factor) -> Array:
    """Return F W, or only its diagonal as a row if both are diagonal."""
    if isinstance(W, Identity):
        return F.left(np.ones((F.shape[1], 1))).T
    return F.left(W.dense())


def _dots(P: Array, Q: Array) -> Array:
    return np.einsum("ij,ij->j", P.conj(), Q)


def common_eigenvectors(A: Array, B: Array) -> Array:
    """Return W such that WᴴA W and WᴴB W are diagonal, for semidefinite A and B."""
    d = unit_scaling((A + B).diagonal().real)
    d = np.where(d > 0, d, 1)
    A, B = (d[:, None] * M * d for M in (A, B))
    lower_inverse = np.linalg.inv(cholesky(A + B + np.diag(A.diagonal() + B.diagonal() == 0)))
    _, V = np.linalg.eigh(lower_inverse @ A @ lower_inverse.conj().T)
    return d[:, None] * (lower_inverse.conj().T @ V)
