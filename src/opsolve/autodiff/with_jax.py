"""The adapter for JAX. Its gradient in a complex number is the conjugate of ours.

Under ``jit`` and ``vmap`` the solve is a callback, through which only arrays pass.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from .._arrays import Conversion
from ..parameters.deferred import Parameter
from ..parameters.statement import Statement
from ..problems.options import Keywords
from ..solvers.result import Result
from .call import FIGURES, Call, refuse_derivative


def solve(statement: Statement, values: Mapping[Parameter, Any], keywords: Keywords) -> Result:
    """Solve, with the answer in arrays that JAX can differentiate."""
    call = Call.of(statement, values, keywords)
    # A callback's thread would not see this one's setting of the precision.
    call.library_dtype = {np.dtype(c): jax.dtypes.canonicalize_dtype(c) for c in "fdFD"}.get

    def forward(*arrays: Any) -> Any:
        return _called(call, call.forward, partial(_shapes_of_answer, call), arrays)

    def keep_values(*primals: Any) -> Any:
        arrays = [each.value for each in primals]
        return forward(*arrays), (
            arrays,
            [each.value if each.perturbed else None for each in primals],
        )

    def pull_back(saved: Any, gradients: Any) -> Any:
        arrays, wanted = saved
        is_wanted = [v is not None for v in wanted]
        shapes = [jax.ShapeDtypeStruct(v.shape, v.dtype) for v in wanted if v is not None]
        ours = [
            np.zeros(g.shape, g.dtype) if isinstance(g, SymbolicZero) else g.conj()
            for g in gradients[:-1]
        ]
        function = partial(call.pull_back, is_wanted=is_wanted)
        found = iter(_called(call, function, lambda _: shapes, [*arrays, *ours]))
        return tuple(next(found).conj() if wants else None for wants in is_wanted)

    differentiable = jax.custom_vjp(forward)
    differentiable.defvjp(keep_values, pull_back, symbolic_zeros=True)
    *answers, figures = differentiable(*(_floating(values[p]) for p in call.parameters))
    return call.result(answers, jax.lax.stop_gradient(figures))


def _floating(value: Any) -> Any:
    """Return an array of at least single precision, also for an integer or a Python number."""
    return jnp.asarray(value, jnp.promote_types(jnp.result_type(value, 1.0), np.float32))


def _shapes_of_answer(call: Call, arrays: Any) -> Any:
    """Describe what `Call.forward` returns. While the values are traced, made-up ones tell."""
    samples = {p: p._sample.astype(v.dtype) for p, v in zip(call.parameters, arrays, strict=True)}
    dtype = call.library_dtype(call.statement.dtype(call.constants | samples, call.keywords))
    figures = jax.ShapeDtypeStruct((len(FIGURES),), jnp.finfo(dtype).dtype)
    return [*(jax.ShapeDtypeStruct(X.shape, dtype) for X in call.statement.unknowns), figures]


def _called(call: Call, function: Callable[..., Any], like: Conversion, arrays: Any) -> Any:
    """Call NumPy's code at once if the arrays have values, and else when they do."""
    if not any(isinstance(each, jax.core.Tracer) for each in arrays):
        return jax.device_put(function(*map(np.asarray, arrays)))
    call.is_traced, shapes = True, like(arrays)

    def on_host(*given: Any) -> Any:
        found = function(*map(np.asarray, given))
        return [v.astype(each.dtype, copy=False) for v, each in zip(found, shapes, strict=True)]

    callback = jax.custom_jvp(
        partial(jax.pure_callback, on_host, shapes, vmap_method="expand_dims")
    )
    callback.defjvp(refuse_derivative)
    return callback(*arrays)
