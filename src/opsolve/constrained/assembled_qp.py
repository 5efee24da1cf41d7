"""What the engines on matrices share: the matrices, their presolve, and the way to an answer."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property

from .._trace import during
from ..accuracy.answer import Answer, attempt
from ..krylov.step import Status
from .active_set_kkt import Products
from .linear import Presolve, QPSolution
from .qp_matrices import Assembler, Matrices
from .search import Search


class AssembledQP:
    """One program in one choice of units. Each part is computed when an engine first asks."""

    def __init__(self, search: Search, assembler: Assembler) -> None:
        self.search, self.program, self._assembler = search, search.polisher.program, assembler

    @cached_property
    def matrices(self) -> Matrices:
        """L and G."""
        return self._assembler.matrices(self.search.polisher.scaling)

    @cached_property
    def copies(self) -> Presolve:
        """The problems that share the matrices, if the constraints are linear."""
        return Presolve(self.program, self.matrices)

    @cached_property
    def whole(self) -> Presolve:
        """All the copies as one problem."""
        if len(self.matrices.b) == 1:
            return self.copies
        return Presolve(self.program, self.matrices.joined())

    @cached_property
    def products(self) -> Products:
        """What all the active sets of the whole problem share."""
        return Products(self.whole.linear.single())

    def answers(
        self,
        name: str,
        presolve: Presolve,
        solve: Callable[[], QPSolution | None],
        *,
        has_all_digits: bool = False,
    ) -> Iterator[Answer]:
        """Run an engine as one step, and judge its point."""
        if solution := during(name, solve):
            step = presolve.iterate(solution)
            answer = self.search.polisher.answer(name, step)
            answer = answer._replace(accuracy=answer.accuracy._replace(inherent=has_all_digits))
            must_stop = self.program.tick(step._replace(misfit=answer.point.misfit))
            if must_stop and not answer.has_converged:
                answer = answer._replace(status=Status.STOPPED)
            self.search.go_on_from(step, answer.point)
            yield attempt(name, lambda: answer)
