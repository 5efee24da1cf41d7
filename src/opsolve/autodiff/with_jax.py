"""The adapter for JAX. Its gradient in a complex number is the conjugate of ours.

Under ``jit`` and ``vmap`` the solve is a callback, through which only arrays pass. So the backward
pass takes the last solution if that had the same values, and else solves again.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..krylov.space import norm
from ..parameters.deferred import Parameter
from ..parameters.statement import Solution, Statement
from ..solvers.result import History, Result
from . import backward
from .results import SECOND_DERIVATIVE, with_tensors

#: What a traced result has beside the unknowns.
_FIGURES = "converged", "iterations", "residual_norm", "optimality", "multiplier", "error_estimate"


def solve(
    statement: Statement, values: Mapping[Parameter, Any], keywords: dict[str, Any]
) -> Result:
    """Solve, with the answer in arrays that JAX can differentiate."""
    backward.check(statement, keywords)
    return _Call(statement, values, keywords).result()


class _Call:
    def __init__(
        self, statement: Statement, values: Mapping[Parameter, Any], keywords: Any
    ) -> None:
        self._statement, self._values, self._keywords = statement, values, keywords
        self._parameters = [p for p, value in values.items() if isinstance(value, jax.Array)]
        self._last: Solution | None = None
        self._is_traced = False

    @cached_property
    def _dtype(self) -> Any:
        """Return the answer's dtype. While the values are traced, made-up ones tell it."""
        if self._last:
            X = self._statement.unknowns[0]
            return jax.dtypes.canonicalize_dtype(self._last.result[X].dtype)
        values = self._values
        made_up = {p: p._sample.astype(jnp.result_type(values[p], 1.0)) for p in self._parameters}
        dtype = self._statement.dtype({**values, **made_up}, self._keywords)
        return jax.dtypes.canonicalize_dtype(dtype)

    def _solution(self, arrays: Any) -> Solution:
        given, last = dict(zip(self._parameters, map(np.asarray, arrays), strict=True)), self._last
        if not (last and all(np.array_equal(last.values[p], v) for p, v in given.items())):
            last = self._last = self._statement.solve({**self._values, **given}, self._keywords)
        return last

    def _with_rounding(self, result: Result) -> Result:
        """Add to the error estimate what JAX's dtype loses, which is single by default."""
        x = np.concatenate([result[X] for X in self._statement.unknowns], None)
        lost = norm(x.astype(self._dtype) - x) / (norm(x) or 1)
        return dataclasses.replace(result, error_estimate=result.error_estimate + lost)

    def _forward(self, arrays: Any) -> Any:
        """Return the unknowns. Only a traced call needs the figures too."""
        result = self._solution(arrays).result
        answers = [np.asarray(result[X], self._dtype) for X in self._statement.unknowns]
        if not self._is_traced:
            return answers, None
        result = self._with_rounding(result)
        figures = [getattr(result, name) for name in _FIGURES]
        return answers, np.array(figures, jnp.finfo(self._dtype).dtype)

    def _backward(self, arrays: Any, of_unknowns: Any) -> Any:
        ours = [np.asarray(g).conj() for g in of_unknowns]
        found = backward.gradients(
            self._statement, self._keywords, self._solution(arrays), ours, self._parameters
        )
        return [g.conj().astype(v.dtype, copy=False) for g, v in zip(found, arrays, strict=True)]

    def _called(
        self, function: Callable[..., Any], like: Callable[[], Any], *arguments: Any
    ) -> Any:
        """Call NumPy's code at once if the arguments have values, and else when they do."""
        if not any(isinstance(each, jax.core.Tracer) for each in jax.tree.leaves(arguments)):
            return jax.device_put(function(*arguments))
        self._is_traced, shapes = True, like()
        call = jax.custom_jvp(
            lambda *given: jax.pure_callback(function, shapes, *given, vmap_method="sequential")
        )
        call.defjvp(_refuse)
        return call(*arguments)

    def result(self) -> Result:
        unknowns = self._statement.unknowns

        def like() -> Any:
            figures = jax.ShapeDtypeStruct((len(_FIGURES),), jnp.finfo(self._dtype).dtype)
            return [jax.ShapeDtypeStruct(X.shape, self._dtype) for X in unknowns], figures

        def forward(arrays: Any) -> Any:
            return self._called(self._forward, like, arrays)

        def pull_back(arrays: Any, gradients: Any) -> Any:
            shapes = [jax.ShapeDtypeStruct(v.shape, v.dtype) for v in arrays]
            return (self._called(self._backward, lambda: shapes, arrays, gradients[0]),)

        differentiable = jax.custom_vjp(forward)
        differentiable.defvjp(lambda arrays: (forward(arrays), arrays), pull_back)
        given = [self._values[p] for p in self._parameters]
        given = [v if jnp.issubdtype(v.dtype, jnp.inexact) else 1.0 * v for v in given]
        answers, figures = differentiable(given)
        if self._last and not self._is_traced:
            return with_tensors(self._with_rounding(self._last.result), unknowns, answers)
        fields: dict[str, Any] = dict(zip(_FIGURES, jax.lax.stop_gradient(figures), strict=True))
        fields |= {"converged": fields["converged"] > 0, "status": None, "method": "traced"}
        nothing = np.full(1, math.nan)
        return with_tensors(
            Result(x=None, history=History(nothing, nothing), **fields), unknowns, answers
        )


def _refuse(*arguments: Any) -> Any:
    raise NotImplementedError(SECOND_DERIVATIVE)
