"""What the engines on matrices share: the matrices, their presolve, and the way to an answer."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial

from .._trace import during
from ..accuracy.answer import Answer, attempt
from ..krylov.step import Status
from .linear import Linear, Presolve, QPSolution
from .polishing import judged
from .qp_matrices import Assembler
from .search import Search


class AssembledQP(Assembler):
    """A search's program as matrices. Each part is computed when an engine first asks."""

    def __init__(self, search: Search) -> None:
        super().__init__(search.program)
        self.search = search

    @cached_property
    def copies(self) -> Presolve:
        """The problems that share the matrices, if the constraints are linear."""
        return Presolve(self.matrices)

    @cached_property
    def whole(self) -> Presolve:
        """All the copies as one problem."""
        return self.copies if len(self.matrices.b) == 1 else Presolve(self.matrices.joined())

    @cached_property
    def linear(self) -> Linear:
        """The whole problem, with vectors. A prepared solver only gives its last one new data."""
        given = self.whole.linear
        key = self.whole.general.tobytes(), self.program.scaling.columns.min()
        linear = self.program.cached("linear", partial(replace, given), key)
        linear.b, linear.box = given.b[0], given.box[0]
        return linear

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
            program, step = self.program, presolve.iterate(solution)
            otherwise = program.budget.spent() or Status.STALLED
            answer = judged(program, name, step, otherwise).doubted(inherent=has_all_digits)
            if not solution.is_finished:
                answer = Answer(answer.point, otherwise, name)
            answer = program.as_one_step(step, answer)
            self.search.go_on_from(step, answer.point)
            yield attempt(name, lambda: answer)
