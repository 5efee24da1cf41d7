"""One call of a prepared solver, as two functions of NumPy arrays: a solve and its pullback.

Each array may have batch axes in front. All have equally many, and one of length 1 is broadcast.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np

from .._arrays import Array, Conversion, floating, library_of
from .._shapes import Shape
from ..krylov.space import norm
from ..parameters.deferred import Parameter
from ..parameters.statement import Solution, Statement
from ..problems.options import Keywords
from ..solvers.result import History, Result
from . import backward

#: What a batched or compiled result has beside the unknowns.
FIGURES = "converged", "iterations", "residual_norm", "optimality", "multiplier", "error_estimate"


def refuse_derivative(*arguments: Any) -> NoReturn:
    """Stand for each derivative but the first in reverse mode."""
    raise NotImplementedError(
        "forward mode and second derivatives through a solve are not supported; expected one "
        "reverse pass, such as grad, vjp or jacrev"
    )


class _Tensors(dict[Any, Any]):
    """The unknowns' values. An expression of them would leave the other library's record."""

    def keys(self) -> NoReturn:
        raise TypeError(
            "a result of tensors is indexed by an expression; expected an Unknown. Compute the "
            "expression from result[X], so that it is differentiated too"
        )


@dataclass
class Call:
    """A problem that waits for its tensors. It keeps none, so that no tracer outlives its trace."""

    statement: Statement
    keywords: Keywords
    #: The values that are no tensors, and the parameters of the others.
    constants: dict[Parameter, Array]
    parameters: list[Parameter]
    #: From the dtype of an answer to the one in which the other library holds it.
    library_dtype: Conversion = np.dtype
    #: Whether the solve is batched or compiled, so that no single `Result` describes it.
    is_traced: bool = False
    #: The latest solution. A pullback at any other values solves again.
    _last: Solution | None = field(default=None, init=False)

    @classmethod
    def of(cls, statement: Statement, values: Mapping[Parameter, Any], keywords: Keywords) -> Call:
        """Check the problem, and copy the values that are no tensors."""
        backward.check(statement, keywords)
        constants = {p: statement.array(p, v) for p, v in values.items() if not library_of(v)}
        return cls(statement, keywords, constants, [p for p in values if p not in constants])

    def _batch(self, arrays: Sequence[Array]) -> Shape:
        count = arrays[0].ndim - self.parameters[0].ndim
        return np.broadcast_shapes(*(v.shape[:count] for v in arrays))

    def _solutions(self, arrays: Sequence[Array]) -> Iterator[tuple[Any, Solution]]:
        """Yield each problem's index in the batch, which spans any broadcast axis, and solution."""
        batch = self._batch(arrays)
        for index in np.ndindex(batch):
            pairs, last = zip(self.parameters, arrays, strict=True), self._last
            given = {p: np.broadcast_to(v, batch + p.shape)[index] for p, v in pairs}
            if not (last and all(np.array_equal(last.values[p], v) for p, v in given.items())):
                last = self._last = self.statement.solve(self.constants | given, self.keywords)
            spans = (slice(None) if n == 1 else k for k, n in zip(index, batch, strict=True))
            yield (*spans, ...), last

    def _with_rounding(self, solution: Solution) -> Result:
        """Add to the error estimate what the library's dtype loses. JAX's is single by default."""
        x, result = solution.x, solution.result
        lost = norm(x.astype(self.library_dtype(x.dtype)) - x) / (norm(x) or 1)
        return replace(result, error_estimate=result.error_estimate + lost)

    def forward(self, *arrays: Array) -> list[Array]:
        """Return the value of each unknown, and then the `FIGURES`."""
        batch, unknowns = self._batch(arrays), self.statement.unknowns
        results = [self._with_rounding(each) for _, each in self._solutions(arrays)]
        figures = [[getattr(each, name) for name in FIGURES] for each in results]
        found = [np.reshape([each[X] for each in results], batch + X.shape) for X in unknowns]
        return [*found, np.reshape(figures, (*batch, len(FIGURES)))]

    def pull_back(self, *given: Array, is_wanted: Sequence[bool]) -> list[Array]:
        """Return the wanted gradients, given the values and then those in the unknowns."""
        arrays, batch = given[: len(is_wanted)], self._batch(given)
        pairs = zip(given[len(is_wanted) :], self.statement.unknowns, strict=True)
        g = np.concatenate(
            [np.broadcast_to(v, batch + X.shape).reshape(*batch, X.size) for v, X in pairs], -1
        )
        triples = zip(self.parameters, arrays, is_wanted, strict=True)
        found = {
            p: np.empty(batch + p.shape, floating(v.dtype)) for p, v, wants in triples if wants
        }
        for index, solution in self._solutions(arrays):
            rows = g[index].reshape(-1, g.shape[-1])
            own = backward.gradients(solution, rows, list(found))
            for p, gradient in found.items():
                gradient[index] = own[p].reshape(gradient[index].shape)
        return list(found.values())

    def result(self, tensors: Sequence[Any], figures: Any) -> Result:
        """Return the result that has these values of the unknowns."""
        if self._last and not self.is_traced:
            result = self._with_rounding(self._last)
        else:
            fields = dict(zip(FIGURES, figures, strict=True))
            fields |= {"converged": fields["converged"] > 0, "status": None, "method": "traced"}
            result = Result(x=None, history=History(*np.full((2, 1), math.nan)), **fields)
        x = tensors[0] if len(tensors) == 1 else tuple(tensors)
        values = _Tensors(zip(self.statement.unknowns, tensors, strict=True))
        return replace(result, x=x, _values=values)
