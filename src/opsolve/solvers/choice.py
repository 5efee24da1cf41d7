"""Which method runs: a list of rules for the direct ones, and an order of attempts."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np

from .. import _shapes
from ..direct import (
    compression,
    dense,
    eigen,
    preconditioners,
    product,
    symmetric,
    two_terms,
    two_unknowns,
)
from ..direct.base import Factorization, within
from ..direct.terms import collect, read_terms
from ..krylov.loop import Loop
from ..operators.factors import Dense, Factor, Identity, Scaling
from ..structures.entries import Fixed
from ..structures.symmetries import Mirror
from . import accelerated
from .balanced import iterate_balanced
from .factorized import solve_with
from .iterative import iterate
from .problem import Problem
from .worth import Answer

T = TypeVar("T")
#: A factorisation that has not been computed yet, and may still decline.
Plan: TypeAlias = Callable[[], Factorization | None]

#: A factor of at most this order is decomposed at once, whatever its kind.
SMALL_ORDER = 512
#: A sparse or implicit factor of more than this order is never made dense.
LARGE_ORDER = 4096
#: The Krylov steps to try before decomposing a factor between the two.
PATIENCE = 300
#: The dense method runs first on a matrix of at most this many entries,
SMALL_ENTRIES = 2**16
#: and as a last resort on one of at most this many.
LARGE_ENTRIES = 10**7


class Chooser:
    """What the rules see of one problem. ``known`` keeps factorisations from solve to solve."""

    def __init__(self, problem: Problem, known: dict[Any, Any] | None) -> None:
        assert problem.inputs.explicit
        self.problem, self.dtype = problem, problem.b.dtype
        #: The relative error in the terms' factors.
        self.eps = problem.eps
        self.op, structures, self.basis = problem.inputs.explicit
        self.reusing, self.known = known is not None, {} if known is None else known
        self.structure = structures[0] if len(structures) == 1 else None
        self.damped = bool(problem.damp or problem.options.damping_rule)
        self.terms = read_terms(self.op) if min(self.op.shape) else []
        self.unknowns = len({term.unknown for term in self.terms})
        self.matrices = bool(self.terms) and len(self.terms[0].factors) == 2
        if self.unknowns == 1 < len(self.terms) and self.matrices and self._all(_is_affordable):
            self.terms = self._once("collect", partial(collect, self.terms))

    # The rules. Each returns a plan if its method applies.

    def one_product(self) -> Plan | None:
        """A X B, or a tensor's mode products, on a free unknown."""
        if len(self.terms) != 1 or self.basis or self.problem.regularized:
            return None
        return partial(product.by_inverses, self.terms[0], self.eps)

    def one_product_in_diagonal_form(self) -> Plan | None:
        """The same, with damping or a bound."""
        if len(self.terms) != 1 or self.basis:
            return None
        return partial(product.by_svd, self.terms[0], self.eps)

    def symmetric_product(self) -> Plan | None:
        """A X B with a symmetric, skew or Hermitian X, and any fixed entries."""
        if len(self.terms) != 1 or not self.structure or not self.basis or self.damped:
            return None
        shape = self.terms[0].dims
        pins = [member for member in self.structure._members if isinstance(member, Fixed)]
        mirror, *others = [m for m in self.structure._members if m not in pins] or pins
        if (
            others
            or not isinstance(mirror, Mirror)
            or shape != _shapes.parts(self.op.input_shape)[0]
        ):
            return None
        fixed = np.zeros(shape, bool)
        for pin in pins:
            fixed[pin._where] = True
        arguments = self.terms[0], self.basis, mirror._sign, mirror._conjugate, fixed | fixed.T
        return partial(symmetric.factorize, *arguments, self.eps)

    def two_unknowns(self) -> Plan | None:
        """A X B + C Y D."""
        if (
            not (len(self.terms) == self.unknowns == 2 and self.matrices)
            or self.basis
            or self.damped
        ):
            return None
        first, second = sorted(self.terms, key=lambda term: term.unknown)
        return partial(two_unknowns.factorize, first, second, self.eps)

    def two_hermitian_terms(self) -> Plan | None:
        """A X + X B, or X − A X B, with Hermitian or diagonal A and B."""
        if not self._two_square_terms() or self.basis:
            return None
        return partial(eigen.factorize, self.terms[0], self.terms[1], self.eps)

    def two_terms(self) -> Plan | None:
        """A X B + C X D, square. With a structure, only a free solution that has it will do."""
        if not self._two_square_terms() or self.damped:
            return None

        def plan() -> Factorization | None:
            found = two_terms.invert(self.terms[0], self.terms[1], self.eps)
            if found and self.basis:
                return within(found, self.op._forward, self.basis, self.eps)
            return found

        return plan

    RULES = (
        one_product,
        one_product_in_diagonal_form,
        symmetric_product,
        two_unknowns,
        two_hermitian_terms,
        two_terms,
    )

    # The order of attempts. The caller takes the first answer that converges.

    def automatic(self, loop: Loop) -> Iterator[Answer | None]:
        """Yield the attempts of ``method="auto"``."""
        problem, plans = self.problem, self._plans()
        method = "lstr" if math.isfinite(problem.radius) else "lsqr"
        cheap, unlimited = self._all(_is_cheap), problem.options.maxiter is None
        if cheap:
            yield from map(self._solve, plans)
        yield self._dense(SMALL_ENTRIES)
        if plans and not cheap and unlimited:
            yield iterate(problem, method, loop, limit=PATIENCE)
            yield from map(self._solve, plans)
        if cheap and (P := self._preconditioner()):
            yield accelerated.preconditioned(problem, loop, P)
        if cheap and (short := self._compression()):
            yield accelerated.compressed(problem, method, loop, short)
        else:
            yield iterate_balanced(problem, method, loop)
        if unlimited:
            yield self._dense(LARGE_ENTRIES, above=SMALL_ENTRIES)

    def direct(self) -> Iterator[Answer | None]:
        """Yield the attempts of ``method="direct"``."""
        yield from map(self._solve, self._plans())
        yield self._dense(LARGE_ENTRIES)

    def prepare(self) -> None:
        """Compute what an undamped solve would try first."""
        if plan := self._all(_is_affordable) and self.one_product_in_diagonal_form():
            self._once("one_product_in_diagonal_form", plan)
        if not any(self._once(*plan) for plan in self._plans()):
            _ = self._dense(SMALL_ENTRIES) or (
                self._all(_is_cheap) and (self._preconditioner() or self._compression())
            )

    def _plans(self) -> list[tuple[str, Plan]]:
        if not self._all(_is_affordable):
            return []
        return [(rule.__name__, plan) for rule in self.RULES if (plan := rule(self))]

    def _solve(self, named: tuple[str, Plan]) -> Answer | None:
        factorization = self._once(*named)
        return factorization and solve_with(self.problem, factorization)

    def _dense(self, limit: int, above: int = -1) -> Answer | None:
        if not above < dense.entries(self.op, self.basis, self.dtype) <= limit:
            return None
        problem = self.problem
        matrix = self._once("matrix", partial(dense.Matrix, self.op, self.basis, self.dtype))
        if problem.regularized:
            plan = partial(matrix.diagonalize, problem.eps, problem.stopping.magnitude)
            return self._solve(("dense in diagonal form", plan))
        return self._solve(("dense", partial(matrix.invert, problem.eps)))

    def _preconditioner(self) -> preconditioners.Preconditioner | None:
        plain = not (self.basis or self.problem.regularized)
        if not (plain and self.matrices and self.unknowns == 1 < len(self.terms)):
            return None
        choose = partial(preconditioners.choose, self.op, self.terms, self.dtype, self.eps)
        return self._once("preconditioner", choose)

    def _compression(self) -> compression.Compression | None:
        if not self.terms or self.problem.options.damping_rule:
            return None
        return self._once("compression", partial(compression.compress, self.terms, self.dtype))

    def _two_square_terms(self) -> bool:
        two = len(self.terms) == 2 and self.unknowns == 1 and self.matrices
        return two and self.terms[0].dims == self.terms[0].dimsd

    def _all(self, test: Callable[[Factor, int], bool]) -> bool:
        """Test each factor, given how many vectors one product applies it to."""
        lone = len(self.terms) == 1 and not self.basis  # then a diagonal needs no decomposition
        return all(
            (lone and isinstance(F, Identity | Scaling))
            or test(F, math.prod(term.dims) // F.shape[1])
            for term in self.terms
            for F in term.factors
        )

    def _once(self, name: str, compute: Callable[[], T]) -> T:
        """Compute a factorisation, unless an earlier solve did. One that fails has declined."""
        linear = self.op.clinear and not self.basis  # then real and complex data can share it
        key = name, self.op.input_shape, self.problem.eps if linear else self.dtype
        if key not in self.known:
            try:
                self.known[key] = compute()
            except np.linalg.LinAlgError:
                self.known[key] = None
        return self.known[key]


def _is_cheap(F: Factor, vectors: int) -> bool:
    """Tell whether decomposing a factor costs no more than a short Krylov solve."""
    stored = isinstance(F, Dense) and min(F.shape) <= max(100 * vectors, SMALL_ORDER)
    return (
        stored or max(F.shape) <= SMALL_ORDER or (isinstance(F, Identity) and _is_affordable(F, 0))
    )


def _is_affordable(F: Factor, vectors: int) -> bool:
    return isinstance(F, Dense) or max(F.shape) <= LARGE_ORDER
