"""The engines that take the matrices of a program with linear constraints, and their costs."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

from .._trace import during
from ..accuracy.answer import Answer, attempt
from ..krylov.step import Status
from . import block_pivoting, dense_qp, interior, isotonic
from .active_set_kkt import Products
from .linear import Presolve, QPSolution
from .polishing import Polisher
from .qp_matrices import Matrices
from .stacks import Partition

T = TypeVar("T")
#: An engine that costs less than this runs before any other is priced or tried.
CHEAP = 3e8


class Engine(NamedTuple):
    """An engine that accepts a program."""

    name: str
    cost: float
    attempts: Callable[[], Iterator[Answer | None]]


class LinearEngines:
    """The engines that take one program with linear constraints, in one choice of units."""

    def __init__(self, polisher: Polisher, matrices: Matrices) -> None:
        self._polisher, self._matrices, self._budget = polisher, matrices, polisher.program.budget
        self._copies = Presolve(polisher.program, matrices)
        #: Whether the distance from the constraints has been minimised, and showed no conflict.
        self.found_no_conflict = False

    @cached_property
    def _whole(self) -> Presolve:
        if len(self._matrices.b) == 1:
            return self._copies
        return Presolve(self._polisher.program, self._matrices.joined())

    @cached_property
    def _products(self) -> Products:
        linear = self._whole.linear.single()
        return self._kept("products", self._whole, lambda: Products(linear)).with_data(linear)

    def _kept(self, name: str, reduction: Presolve, make: Callable[[], T]) -> T:
        """Return what depends on the matrices alone, from an earlier solve if there was one."""
        program, units = self._polisher.program, self._matrices.scaling.columns.min()
        key = program.workspace.is_persistent and (program.key, units, reduction.general.tobytes())
        return program.workspace.cached(name, key, make)

    def __iter__(self) -> Iterator[Engine]:
        """Yield the engines from the cheapest up. None is priced before a plainly cheaper one."""
        linear, budget = self._copies.linear, self._budget
        if isotonic.may_apply(linear):
            fit = partial(isotonic.fit, self._whole.linear.single(), self._whole.columns)
            yield Engine(
                "isotonic", 0, partial(self._by, "isotonic", self._whole, fit, is_last_word=True)
            )
        may_pivot = block_pivoting.may_start_cold(linear)
        is_large = linear.L.shape[1] > dense_qp.SMALL and self._matrices.fits_joined()
        if may_pivot and linear.is_separable and is_large:
            yield self._pivoting(0)  # the faces of a projection cost next to nothing
            may_pivot = False

        partition = self._kept(
            "partition", self._copies, lambda: Partition(linear.L, linear.b, linear.G)
        ).with_data(linear.b)
        solve = partial(dense_qp.solve, linear, partition, budget)
        attempts = partial(self._by, "active-set", self._copies, solve, is_last_word=True)
        engines = [Engine("small", dense_qp.cost(linear, partition), attempts)]
        if engines[0].cost < CHEAP or partition.sizes[0].max() <= dense_qp.SMALL < partition.count:
            yield engines.pop()._replace(cost=0)  # it looks at the clock between its stacks
        if self._matrices.fits_joined():
            cost, by_gram = self._kept("price", self._whole, lambda: interior.price(self._products))
            engines.append(Engine("interior", cost, partial(self._by_interior, by_gram)))
            if may_pivot and by_gram:
                engines.append(
                    self._pivoting(cost * block_pivoting.COLD_ROUNDS / interior.ITERATIONS)
                )
        yield from sorted(engines, key=lambda engine: engine.cost)

    def _pivoting(self, cost: float) -> Engine:
        solve = partial(block_pivoting.from_cold, self._products, self._budget)
        return Engine("pivoting", cost, partial(self._by, "active-set", self._whole, solve))

    def _by(
        self,
        name: str,
        reduction: Presolve,
        solve: Callable[[], QPSolution | None],
        *,
        is_last_word: bool = False,
    ) -> Iterator[Answer | None]:
        """Run an engine, as one step. No other has more digits than one with the last word."""
        if solution := during(name, solve):
            step = reduction.iterate(solution)
            answer = self._polisher.answer(name, step)
            answer = answer._replace(accuracy=answer.accuracy._replace(inherent=is_last_word))
            must_stop = self._polisher.program.tick(step._replace(misfit=answer.point.misfit))
            if must_stop and not answer.has_converged:
                answer = answer._replace(status=Status.STOPPED)
            yield attempt(name, lambda: answer)

    def _by_interior(self, by_gram: bool) -> Iterator[Answer | None]:
        """Solve. If that fails, seek a conflict, and then solve in the ways that are left."""
        budget, linear = self._budget, self._products.linear
        by, answer = partial(self._by, "interior-point", self._whole), None
        solve = interior.solve if by_gram else interior.solve_with_residuals
        for answer in by(partial(solve, self._products, budget)):
            yield answer
        products = self._products
        if linear.G.shape[0] and not (answer and answer.has_converged):
            nearest = during("search for a conflict", interior.nearest, linear, budget)
            self.found_no_conflict = nearest.is_finished
            if conflict := self._polisher.conflict("interior-point", self._whole.iterate(nearest)):
                yield attempt("search for a conflict", lambda: conflict)
            if widened := interior.widened(linear, nearest):
                yield from by(partial(solve, products := Products(widened), budget))
        if by_gram and not products.is_diagonal:
            yield from by(partial(interior.solve_with_residuals, products, budget))
