"""The adapter for PyTorch. Its gradient in a complex number is ∂/∂Re + i ∂/∂Im, as ours is."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from ..parameters.deferred import Parameter
from ..parameters.statement import Solution, Statement
from ..solvers.result import Result
from . import backward
from .results import SECOND_DERIVATIVE, with_tensors


def solve(
    statement: Statement, values: Mapping[Parameter, Any], keywords: dict[str, Any]
) -> Result:
    """Solve, with the answer in tensors that carry a gradient."""
    backward.check(statement, keywords)
    tensors = {p: value for p, value in values.items() if isinstance(value, torch.Tensor)}
    solution = statement.solve({**values, **{p: _array(t) for p, t in tensors.items()}}, keywords)
    answers = _Solve.apply((statement, keywords, solution, list(tensors)), *tensors.values())
    return with_tensors(solution.result, statement.unknowns, answers)


def _array(tensor: Any) -> Any:
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, task: tuple[Statement, Any, Solution, Any], *tensors: Any) -> Any:
        statement, _, solution, _ = ctx.task = task
        ctx.like = [(tensor.dtype, tensor.device) for tensor in tensors]
        ctx.save_for_backward(*tensors)
        answers = (np.array(solution.result[X]) for X in statement.unknowns)
        return tuple(torch.from_numpy(X).to(tensors[0].device) for X in answers)

    @staticmethod
    def backward(ctx: Any, *of_unknowns: Any) -> Any:
        statement, keywords, solution, parameters = ctx.task
        wanted = [p for p, needs in zip(parameters, ctx.needs_input_grad[1:], strict=True) if needs]
        arrays = backward.gradients(
            statement, keywords, solution, list(map(_array, of_unknowns)), wanted
        )
        found, answers = dict(zip(wanted, arrays, strict=True)), list[Any]()
        for p, (dtype, device) in zip(parameters, ctx.like, strict=True):
            tensor = torch.from_numpy(found[p]).to(device, dtype) if p in found else None
            if tensor is not None and torch.is_grad_enabled():
                tensor = _Final.apply(tensor, *ctx.saved_tensors, *of_unknowns)
            answers.append(tensor)
        return None, *answers


class _Final(torch.autograd.Function):
    """Marks a gradient as depending on other tensors, in a way that cannot be differentiated."""

    @staticmethod
    def forward(ctx: Any, gradient: Any, *others: Any) -> Any:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> Any:
        raise NotImplementedError(SECOND_DERIVATIVE)
