"""Stating a problem once, to solve it many times."""

from __future__ import annotations

import importlib
import inspect
from collections.abc import Mapping, Sequence
from typing import Any, overload

from .._arrays import library_of
from ..equations.lowering import as_request
from ..equations.relations import Relation
from ..equations.solve import solve
from ..fitting.solve import apart
from ..operators.base import Operator
from ..problems.options import Keywords, read_options
from ..solvers.public import Prepared, prepare_operator
from ..solvers.result import Result
from .deferred import Deferred, Parameter, evaluate, leaves
from .statement import Statement, check_values

_KEYWORDS = {
    name: given.default
    for name, given in inspect.signature(solve).parameters.items()
    if name not in ("equations", "subject_to", "penalty", "cost")
}


class PreparedEquations:
    """Equations and constraints, from `prepare`."""

    def __init__(self, statement: Statement, keywords: Keywords) -> None:
        self._statement, self._keywords = statement, _checked(keywords)
        samples = {p: p._sample for p in statement.parameters(keywords)}
        given = evaluate(_KEYWORDS | self._keywords, samples, {})
        request = as_request(None, given, has_penalty=False)  # a call may yet give the weight
        read_options(apart(request)[0] if statement.penalty is not None else request)

    def __call__(self, values: Mapping[Parameter, Any] | None = None, **keywords: Any) -> Result:
        """Solve for these values. The keywords are those of `solve`, and override the first."""
        if "penalty" in keywords or "cost" in keywords:  # that is another problem
            own = self._statement
            penalty, cost = keywords.pop("penalty", own.penalty), keywords.pop("cost", own.cost)
            other = Statement(own.equations, own.relations, penalty, cost)
            return PreparedEquations(other, self._keywords | keywords)(values)
        values, keywords = (
            {} if values is None else values,
            _KEYWORDS | self._keywords | _checked(keywords),
        )
        needed = self._statement.parameters(keywords)
        if isinstance(values, Mapping):  # a keyword that is overridden may leave one unused
            unused = set(self._statement.parameters(self._keywords)) - set(needed)
            values = {p: value for p, value in values.items() if p not in unused}
        check_values(values, needed)
        values = {p: values[p] for p in needed}
        libraries = set(filter(None, map(library_of, values.values())))
        if not libraries:
            return self._statement.solve(values, keywords).result
        if len(libraries) > 1:
            raise TypeError("values holds both PyTorch tensors and JAX arrays; expected one kind")
        adapter = importlib.import_module(f"opsolve.autodiff.with_{libraries.pop()}")
        return adapter.solve(self._statement, values, keywords)


def _checked(keywords: Keywords) -> Keywords:
    for name in keywords.keys() - _KEYWORDS.keys():
        raise TypeError(
            f"{name} is no keyword of this solver; expected one of {', '.join(_KEYWORDS)}"
        )
    return {name: dict(v) if isinstance(v, Mapping) else v for name, v in keywords.items()}


@overload
def prepare(op: Operator, *, structure: Any = None) -> Prepared: ...
@overload
def prepare(
    op: Relation | Deferred | Sequence[Relation | Deferred] = (),
    *,
    subject_to: Any = None,
    **keywords: Any,
) -> PreparedEquations: ...
@overload
def prepare(op: Any, *, structure: Any = None) -> Prepared: ...
def prepare(op: Any = (), *, structure: Any = None, subject_to: Any = None, **keywords: Any) -> Any:
    """State a problem once, and solve it for many values. See :doc:`/parameters`.

    The solver keeps its factorisations while no coefficient changes. Threads may share it, and it
    can be pickled for a process pool.

    Parameters
    ----------
    op : equation, list of equations, or operator
        Equations may hold a `Parameter`. An operator is one that `lstsq` takes.
    structure : Structure, optional
        For an operator, as for `lstsq`.
    subject_to, **keywords
        For equations, as for `solve`.

    Returns
    -------
    callable
        For equations, it takes ``{parameter: value}`` and any keywords that override these, and
        returns what `solve` would. If a value is a PyTorch tensor or a JAX array, then so is the
        answer, and it is differentiable. For an operator, it takes ``rhs`` and the other keywords
        of `lstsq`.

    Examples
    --------
    >>> from opsolve import Parameter, Sandwich, Unknown, prepare
    >>> x, data = Unknown(3), Parameter(3, "data")
    >>> rising = prepare(x == data, subject_to=x[1:] >= x[:-1])
    >>> rising({data: [1, 3, 2]}).x
    array([1. , 2.5, 2.5])
    >>> solver = prepare(Sandwich([[1, 2], [3, 4]], [[1, 0], [1, 1]]))
    >>> [round(solver([[1, 0], [0, 1]], radius=r).residual_norm, 3) for r in (0, 10)]
    [1.414, 0.0]
    """
    first = op[0] if isinstance(op, list | tuple) and op else op
    has_only_cost = isinstance(op, list | tuple) and not op and keywords.get("cost") is not None
    if not (has_only_cost or isinstance(first, Relation | Deferred)):
        for name in [*keywords, *([] if subject_to is None else ["subject_to"])]:
            raise TypeError(
                f"{name} was given to prepare with an operator; expected only structure. Pass it "
                "to the solver, or prepare an equation"
            )
        return prepare_operator(op, structure)
    if structure is not None:
        raise TypeError(
            "structure was given with equations; expected it in Unknown(shape, structure)"
        )
    statement = Statement(
        leaves(op), subject_to, *(keywords.pop(key, None) for key in ("penalty", "cost"))
    )
    return PreparedEquations(statement, keywords)
