"""The adapter for PyTorch. Its gradient in a complex number is ∂/∂Re + i ∂/∂Im, as ours is.

Only the ``forward`` of a function sees plain tensors under ``torch.func``. So the solve and its
pullback are each such a function, with one rule for ``vmap``.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from .._arrays import from_tensor
from ..parameters.deferred import Parameter
from ..parameters.statement import Statement
from ..problems.options import Keywords
from ..solvers.result import Result
from .call import Call, refuse_derivative

#: Without this, ``torch.compile`` would rewrite our NumPy code as its own.
_uncompiled = torch.compiler.disable


@_uncompiled  # type: ignore[untyped-decorator]
def solve(statement: Statement, values: Mapping[Parameter, Any], keywords: Keywords) -> Result:
    """Solve, with the answer in tensors that carry a gradient."""
    call = Call.of(statement, values, keywords)
    *answers, figures = _Solve.apply(call, Call.forward, *(values[p] for p in call.parameters))
    return call.result(answers, figures.detach())


class _InNumPy(torch.autograd.Function):
    """Runs a method of a `Call`, and has no derivative."""

    @staticmethod
    def forward(call: Call, method: Any, *tensors: Any) -> Any:
        arrays = method(call, *(from_tensor(tensor.detach().cpu()) for tensor in tensors))
        return tuple(torch.tensor(array, device=tensors[0].device) for array in arrays)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Nothing is needed later."""

    @classmethod
    def vmap(cls, info: Any, axes: Any, call: Call, method: Any, *tensors: Any) -> Any:
        call.is_traced = True
        pairs = zip(tensors, axes[2:], strict=True)
        return cls.apply(
            call, method, *(t[None] if k is None else t.movedim(k, 0) for t, k in pairs)
        ), 0

    backward = jvp = staticmethod(refuse_derivative)


class _Solve(_InNumPy):
    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        # The context lasts as long as the answer, but what is saved goes with the graph. So the
        # solution and its factors ride on a saved tensor, and the context has a copy without them.
        (call, _, *tensors), carrier = inputs, torch.empty(0)
        carrier.call, ctx.call = call, replace(call)
        ctx.save_for_backward(carrier, *tensors)

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> Any:
        (carrier, *tensors), is_wanted = ctx.saved_tensors, ctx.needs_input_grad[2:]
        call = getattr(carrier, "call", None) or replace(ctx.call)  # a hook may have copied it
        found = iter(_pulled_back(call, is_wanted, tensors, gradients[:-1]))
        pairs = zip(tensors, is_wanted, strict=True)
        return None, None, *(next(found).to(t.device) if wants else None for t, wants in pairs)


@_uncompiled  # type: ignore[untyped-decorator]
def _pulled_back(call: Call, is_wanted: Any, tensors: Any, gradients: Any) -> Any:
    """Apply the pullback, also under ``is_grads_batched``, whose older vmap asks for no rule."""
    given = *tensors, *gradients
    method = partial(Call.pull_back, is_wanted=is_wanted)
    if not any(map(torch._C._functorch.is_legacy_batchedtensor, gradients)):
        return _InNumPy.apply(call, method, *given)
    found = _InNumPy.apply(call, method, *(torch._remove_batch_dim(t, 1, 1, 0) for t in given))
    return [torch._add_batch_dim(t, 0, 1) for t in found]
