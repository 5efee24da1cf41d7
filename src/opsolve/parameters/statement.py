"""Equations, constraints and keywords with parameters in them, and their solves."""

from __future__ import annotations

import time
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, DType, as_numbers, frozen, has_holes, kind_of
from ..equations.lowering import solve_stated
from ..equations.stated import Stated, stated
from ..problems.options import Keywords
from ..solvers.result import Result
from ..solvers.workspace import Workspace
from .deferred import (
    Deferred,
    Parameter,
    evaluate,
    in_order,
    leaves,
    mapped,
    parameters_in,
    sample_of,
)


class Solution(NamedTuple):
    """A result, with the problem that these values made."""

    result: Result
    problem: Stated
    statement: Statement
    #: The keywords as they were written, and with values in place of their parameters.
    written: dict[str, Any]
    keywords: Keywords
    values: dict[Parameter, Array]
    workspace: Workspace

    @property
    def x(self) -> Array:
        """The entries of all the unknowns."""
        return np.concatenate([self.result[X] for X in self.problem.unknowns], None)


class Statement:
    """A problem that is checked once, on made-up values."""

    def __init__(self, equations: Any, subject_to: Any, penalty: Any, cost: Any) -> None:
        self.equations, self.relations = (
            leaves([] if each is None else each) for each in (equations, subject_to)
        )
        self.penalty, self.cost = None if penalty is None else leaves(penalty), cost
        samples = mapped(sample_of, self._sides)
        self.unknowns = stated(*samples, workspace=Workspace()).unknowns
        self._parameters = parameters_in(self._sides)
        terms = (each for each in leaves(self._sides) if isinstance(each, Deferred))
        #: The parameters that multiply an unknown.
        self.coefficients = frozenset().union(*(term._coefficients for term in terms))
        #: Each call takes one of these or makes one, so that threads share none.
        self._idle: list[Workspace] = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_idle": []}

    @property
    def _sides(self) -> tuple[Any, Any, Any, Any]:
        return self.equations, self.relations, self.penalty, self.cost

    def parameters(self, keywords: Mapping[str, Any]) -> list[Parameter]:
        """List the parameters that a call with these keywords needs."""
        given = [value for value in keywords.values() if value is not None]
        return sorted(self._parameters | parameters_in(given), key=lambda p: p._birth)

    def dtype(self, values: Mapping[Parameter, Any], keywords: Keywords) -> DType:
        """Return the dtype of the answer."""
        arrays = {p: as_numbers(value, p.name) for p, value in values.items()}
        priors = [v for key in ("near", "x0") for v in (keywords[key] or {}).values()]
        sides, priors = evaluate((self._sides, priors), arrays, {})
        return np.result_type(
            stated(*sides, workspace=Workspace()).dtype,
            *(as_numbers(v, "near or x0") for v in priors if v is not None),
        )

    def solve(self, values: Mapping[Parameter, Any], keywords: Keywords) -> Solution:
        """Solve for values whose keys and shapes have been checked."""
        began = time.monotonic()
        arrays = {p: self.array(p, value) for p, value in values.items()}
        sides, given = evaluate((self._sides, keywords), arrays, {})
        try:
            store = self._idle.pop()
        except IndexError:
            store = Workspace(is_persistent=True)
        # The factorisations are kept until a coefficient or a dtype changes.
        key = [(v.dtype, p in self.coefficients and v.tobytes()) for p, v in arrays.items()]
        workspace = store.cached("coefficients", key, lambda: Workspace(is_persistent=True))
        problem = stated(*sides, workspace=workspace)
        result = solve_stated(problem, given, workspace, began)
        self._idle.append(store)
        result._values.update(arrays)
        for written, relation in zip(self.relations, sides[1], strict=True):
            if relation in result._duals:
                result._duals[written] = result._duals[relation]
        return Solution(result, problem, self, keywords, given, arrays, workspace)

    def array(self, parameter: Parameter, value: Any) -> Array:
        """Check a value. Only a bound may be infinite."""
        if has_holes(value):
            raise TypeError(
                f"the value of {parameter.name} is a masked array; expected a plain one. For gaps "
                "that change, multiply both sides by a Parameter of zeros and ones"
            )
        array = frozen(as_numbers(value, f"the value of {parameter.name}"))
        if not np.isfinite(array).all() and (
            np.isnan(array).any() or parameter in self._more_than_bounds
        ):
            raise ValueError(
                f"the value of {parameter.name} contains NaN or infinity; expected finite numbers"
            )
        return array

    @cached_property
    def _more_than_bounds(self) -> frozenset[Parameter]:
        """The parameters that enter a term with unknowns, other than as its bound."""
        terms = (t for t in in_order(self._sides) if t._has_unknowns)
        others = (t._parameters for t in terms if not hasattr(t._sample, "bound"))
        return frozenset[Parameter]().union(*others)


def check_values(values: Any, needed: list[Parameter]) -> None:
    """Check that there is a value of the right shape for each parameter, and no other."""
    if not isinstance(values, Mapping):
        raise TypeError(
            f"values is {kind_of(values)}; expected a dict such as {{parameter: value}}"
        )
    for key in values.keys() - set(needed):
        raise ValueError(f"values has the key {key!r}; expected only the parameters {needed}")
    for parameter in needed:
        if parameter not in values:
            raise ValueError(
                f"values has none for {parameter.name}; expected one of shape {parameter.shape}"
            )
        value = values[parameter]
        array = (
            value
            if hasattr(value, "shape")
            else as_numbers(value, f"the value of {parameter.name}")
        )
        shape = tuple(array.shape)
        if shape != parameter.shape:
            raise ValueError(
                f"the value of {parameter.name} has shape {shape}; expected {parameter.shape}"
            )
