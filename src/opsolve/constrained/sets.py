"""The convex sets in which a constraint's value must lie: a box, a ball, the semidefinite cone.

A value is a real vector. What the projection on the set takes away from it is
its *excess*. A constraint's multiplier is always a multiple of an excess.

The projection is the proximal map of the function that is 0 on the set and infinite elsewhere. The
iterations ask only for that map and its derivative, through `Set.excess` and `Set.linearise`.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from .. import _shapes
from .._arrays import (
    TINY,
    Array,
    Function,
    Pair,
    compact,
    from_reals,
    join,
    max_entry,
    or_one,
    scaling_by,
    to_reals,
    unzip,
)
from .._shapes import Shape
from ..krylov.space import frobenius, norm

#: A stack of this many matrices, of at most this order, is worth a test of definiteness.
_MANY, _SMALL = 100, 6


class Linearisation(NamedTuple):
    """The excess at a point, and its derivative D there, whose eigenvalues lie between 0 and 1."""

    excess: Array
    #: Applies √D, also to a stack.
    root: Function


class Set(ABC):
    """A closed convex set of vectors of one length."""

    length: int
    #: The length of the pieces that cannot go to separate problems.
    piece = 1
    #: Whether it is a `Box`, so that the constraint is linear. Then it is either the single point
    #: 0, or has bounds on each entry that leave room.
    is_polyhedral = is_equality = is_inequality = False
    #: Whether it is a set of matrices that any congruence T S Tᴴ maps on to itself.
    admits_congruence = False
    #: Whether it is no set but a term of the cost, which is finite everywhere.
    is_finite = False

    @abstractmethod
    def linearise(self, v: Array) -> Linearisation:
        """Linearise the excess."""

    def excess(self, v: Array) -> Array:
        """Return v minus its nearest point in the set."""
        return self.linearise(v).excess

    def prox(self, v: Array) -> Array:
        """Return that nearest point."""
        return v - self.excess(v)

    def value(self, s: Array) -> float:
        """Return what it adds to the cost."""
        return 0.0

    def admit(self, weights: Array) -> Array:
        """Return the nearest weights under which the set keeps its kind. A zero is no wish."""
        return np.full(self.length, geometric_mean(weights))

    def scaled(self, weights: Array) -> Set:
        """Return the set of the weighted values. A cone is its own."""
        return self

    def valid_multiplier(self, s: Array, y: Array, sizes: Array, tolerance: float) -> Array:
        """Return a multiplier near y that is valid at the value s, whose entries have these sizes.

        It is valid only on a part of the boundary that s touches, within the tolerance.
        """
        return y

    def violation(self, s: Array, sizes: Array) -> float:
        """Return the excess, relative to the sizes."""
        excess = norm(self.excess(s))
        return excess and excess / (norm(sizes) or TINY)

    def gap(self, s: Array, y: Array) -> float:
        """Return ⟨y, s − the nearest bound⟩, if small violations can add up along a chain."""
        return 0.0

    def damping(self, s: Array, y: Array) -> float:
        """Return λ, if a valid multiplier is always λ s and so acts as damping."""
        return 0.0

    def empty_entries(self) -> Array:
        """Return the mask of the entries for which no value will do."""
        return np.zeros(0, bool)

    def support(self, y: Array) -> Pair:
        """Return the nearest y on which ⟨y, s⟩ is bounded above, and the s that attains it.

        A finite function rules out no value, so it has no part in a conflict.
        """
        return 0 * y, 0 * y


class Box(Set):
    """lower ≤ s ≤ upper."""

    is_polyhedral = is_inequality = True

    def __init__(self, lower: Array, upper: Array) -> None:
        self.lower, self.upper, self.length = compact(lower), compact(upper), lower.shape[-1]

    def excess(self, v: Array) -> Array:
        return v - np.minimum(np.maximum(v, self.lower), self.upper)

    def linearise(self, v: Array) -> Linearisation:
        is_active = (v <= self.lower) | (v >= self.upper)
        return Linearisation(self.excess(v), scaling_by(is_active))

    def admit(self, weights: Array) -> Array:
        return with_typical(weights)

    def scaled(self, weights: Array) -> Box:
        return Box(weights * self.lower, weights * self.upper)

    def valid_multiplier(self, s: Array, y: Array, sizes: Array, tolerance: float) -> Array:
        slack = tolerance * (sizes + abs(s))
        return y * np.where(y > 0, s >= self.upper - slack, s <= self.lower + slack)

    def violation(self, s: Array, sizes: Array) -> float:
        excess = abs(self.excess(s))
        return max_entry(np.where(excess != 0, excess / (sizes + abs(s)), 0))

    def support(self, y: Array) -> Pair:
        corner = np.where(y > 0, self.upper, self.lower)
        is_finite = np.isfinite(corner)
        return y * is_finite, np.where(is_finite, corner, 0)

    def gap(self, s: Array, y: Array) -> float:
        return float(y @ (s - self.support(y)[1]))

    def empty_entries(self) -> Array:
        return (self.lower > self.upper) | (self.lower == np.inf) | (self.upper == -np.inf)

    def __getitem__(self, index: Any) -> Box:
        return Box(self.lower[index], self.upper[index])


class Zero(Box):
    """s = 0. Any multiplier is valid."""

    is_equality, is_inequality = True, False

    scaled, valid_multiplier, gap = Set.scaled, Set.valid_multiplier, Set.gap  # type: ignore[assignment]


class Ball(Set):
    """‖s‖ ≤ radius."""

    def __init__(self, length: int, radius: float) -> None:
        self.length, self.piece, self.radius = length, length, radius

    def linearise(self, v: Array) -> Linearisation:
        size = frobenius(v)
        if size <= self.radius:
            return Linearisation(0 * v, np.zeros_like)
        # D is 1 along the radius, and this much across it.
        across, unit = 1 - self.radius / size, v / size

        def root(d: Array) -> Array:
            along = (d * unit).sum(axis=-1, keepdims=True) * unit
            return along + math.sqrt(across) * (d - along)

        return Linearisation(across * v, root)

    def scaled(self, weights: Array) -> Ball:
        return Ball(self.length, self.radius * weights[0])

    def valid_multiplier(self, s: Array, y: Array, sizes: Array, tolerance: float) -> Array:
        size = norm(s)
        touches = size >= self.radius * (1 - tolerance)
        return (max(float(y @ s), 0) / size / size if touches else 0) * s

    def damping(self, s: Array, y: Array) -> float:
        return norm(y) / (norm(s) or 1)

    def support(self, y: Array) -> Pair:
        return y, self.radius / (norm(y) or 1) * y


def _are_definite(H: Array) -> Array:
    """Eliminate in a whole stack at once, and tell which matrices have only positive pivots."""
    is_definite = np.ones(len(H), bool)
    for _ in range(H.shape[-1]):
        pivots = H[..., :1, :1].real
        is_definite &= pivots[..., 0, 0] > 0
        H = H[..., 1:, 1:] - H[..., 1:, :1] / or_one(pivots) * H[..., :1, 1:]
    return is_definite


class Cone(Set):
    """The Hermitian positive semidefinite matrices, or stacks of them.

    A zero on the diagonal makes its row and column zero. If such a zero is forced, no multiplier
    may exist unless the set says so itself.
    """

    def __init__(self, shape: Shape, vanishing: Array | None = None, *, is_complex: bool) -> None:
        n, self._is_complex = shape[-1], is_complex
        self._shape, self.length = (-1, n, n), math.prod(shape) * (1 + is_complex)
        self._is_free = None if vanishing is None else ~vanishing.reshape(-1, n, 1)
        self.piece, self.admits_congruence = n * n * (1 + is_complex), vanishing is None

    def _free_part(self, M: Array) -> Array:
        H = (M + M.conj().mT) / 2
        return H if self._is_free is None else H * (self._is_free & self._is_free.mT)

    def _matrices(self, v: Array) -> Array:
        return from_reals(v, self._is_complex).reshape(v.shape[:-1] + self._shape)

    def linearise(self, v: Array) -> Linearisation:
        """Of many small matrices, decompose only those that are not definite."""
        V = self._matrices(v)
        H, (count, n, _) = self._free_part(V), V.shape
        outside = ~_are_definite(H) if n <= _SMALL and count >= _MANY else slice(None)
        values, Q = np.linalg.eigh(H[outside])
        excess, QH, negative = V - H, Q.conj().mT, np.minimum(values, 0)[:, None]
        rank = negative.any(axis=0).sum()
        excess[outside] += (Q[..., :rank] * negative[..., :rank]) @ QH[:, :rank]

        def root(d: Array) -> Array:
            # In the eigenvectors' basis, D holds the divided differences of min(λ, 0).
            sums = abs(values)[..., None] + abs(values)[:, None]
            shares = np.where(sums > 0, -(negative + negative.mT) / sums, 1)
            E = self._matrices(d)
            S = self._free_part(E)
            E = E - S
            E[..., outside, :, :] += Q @ (np.sqrt(shares) * (QH @ S[..., outside, :, :] @ Q)) @ QH
            return to_reals(E.reshape(*d.shape[:-1], -1), self._is_complex)

        return Linearisation(to_reals(excess.ravel(), self._is_complex), root)

    def admit(self, weights: Array) -> Array:
        """Only a congruence D S D keeps the cone."""
        W = weights[:: 1 + self._is_complex].reshape(self._shape)
        W = np.maximum(W, W.mT)
        is_given, logs = W > 0, np.log(np.where(W > 0, W, geometric_mean(weights)))
        d = np.zeros(W.shape[:-1])
        for _ in range(8):
            wishes = np.where(is_given, logs - d[..., None, :], d[..., None])
            d = (d + wishes.mean(axis=-1)) / 2
        d = np.exp2(np.round(d / math.log(2)))
        return np.repeat((d[..., None] * d[..., None, :]).ravel(), 1 + self._is_complex)

    def valid_multiplier(self, s: Array, y: Array, sizes: Array, tolerance: float) -> Array:
        if not (s.any() and y.any()):
            return self.excess(y)
        # The two parts of s + t y are complementary. With equal sizes, neither hides the other.
        t = norm(sizes) / norm(y)
        excess = self.excess(s + t * y)
        touches = norm(excess - t * y) <= tolerance * norm(sizes)
        return excess / t if touches else 0 * y

    def support(self, y: Array) -> Pair:
        return self.excess(y), 0 * y


def geometric_mean(sizes: Array) -> float:
    """Return the geometric mean of the sizes that are not zero, or 1."""
    return math.exp(np.log(sizes[sizes > 0]).mean()) if sizes.any() else 1.0


def with_typical(sizes: Array) -> Array:
    """Put the geometric mean of the others in the place of each size that is zero."""
    return np.where(sizes > 0, sizes, geometric_mean(sizes))


class Sets:
    """Several sets, whose values follow one another."""

    def __init__(self, members: Sequence[Set]) -> None:
        self.members = members
        self.places = _shapes.slices(member.length for member in members)
        self.is_polyhedral = all(member.is_polyhedral for member in members)

    def split(self, v: Array) -> list[Array]:
        """Return each set's part."""
        return [v[..., at] for at in self.places]

    def parts(self, *vectors: Array) -> Iterator[tuple[Any, ...]]:
        """Yield each set, with its part of each vector."""
        return zip(self.members, *map(self.split, vectors), strict=True)

    def excess(self, v: Array) -> Array:
        """Return the excess over all of them."""
        return join([each.excess(own) for each, own in self.parts(v)])

    def linearise(self, v: Array) -> Linearisation:
        """Linearise the excess over all the sets."""
        excesses, roots = unzip(each.linearise(own) for each, own in self.parts(v))
        return Linearisation(join(excesses), partial(self.apply, roots))

    def apply(self, maps: Iterable[Function], v: Array) -> Array:
        """Apply one map to each set's part."""
        return join([f(own) for f, own in zip(maps, self.split(v), strict=True)])

    def scaled(self, weights: Array) -> Sets:
        """Return the sets of the weighted values."""
        return Sets([each.scaled(own) for each, own in self.parts(weights)])

    def value(self, s: Array) -> float:
        """Return what the terms among them add to the cost."""
        return sum(each.value(own) for each, own in self.parts(s))

    def repeated(self, values: Any) -> Array:
        """Return one value for each entry, given one for each set."""
        return np.repeat(values, [each.length for each in self.members])

    def as_box(self) -> Box:
        """Return the bounds on all the entries, if all the sets are polyhedral."""
        boxes = cast("Sequence[Box]", self.members)
        return Box(join([box.lower for box in boxes]), join([box.upper for box in boxes]))
