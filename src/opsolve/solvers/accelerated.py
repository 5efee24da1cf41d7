"""The two ways in which ``"auto"`` speeds up a Krylov method without changing its answer."""

from __future__ import annotations

import numpy as np

from ..direct.compression import Compression
from ..direct.preconditioners import Preconditioner
from ..krylov.loop import Loop
from ..krylov.space import Map
from . import planted
from .balanced import iterate_balanced
from .inputs import as_map
from .iterative import iterate, plain_system
from .problem import Problem, cast
from .systems import System, in_precision
from .worth import Answer

#: A preconditioner that needs more steps than this is not worth its cost.
_PATIENCE = 200


def compressed(problem: Problem, method: str, loop: Loop, compression: Compression) -> Answer:
    """Iterate on the short factors. One extra, zero row carries what no unknown can reach."""
    forward, adjoint, space = problem.reduce(as_map(compression.op))
    inside, outside = compression.split(problem.b)
    zero = np.zeros(1, problem.b.dtype)
    L = Map(lambda z: np.concatenate([forward(z), zero]), lambda r: adjoint(r[:-1]), space)
    b = np.concatenate([cast(inside, zero.dtype), zero + outside])
    answer = iterate_balanced(problem, method, loop, plain_system(problem)._replace(L=L, b=b))
    return answer._replace(method=f"compressed-{method}")


def preconditioned(problem: Problem, loop: Loop, P: Preconditioner) -> Answer | None:
    """Run LSQR with a preconditioner, where that provably keeps the least norm."""
    # P magnifies L's rounding errors, which must not pass for singular values of the product.
    magnitude = P.norm_upper_bound * problem.stopping.magnitude
    if problem.eps * magnitude > 1e-2:
        return None
    scaling = in_precision(Map(P.forward, P.adjoint, problem.space))
    if P.on_left:
        system = System(problem.L, problem.b, P=scaling, magnitude=magnitude)
    else:
        system = System(problem.L, problem.b, M=scaling, magnitude=magnitude)
        is_injective, smallest, _ = planted.recover(problem, system, _PATIENCE)
        if not is_injective:
            return None
        system = system._replace(magnitude=0.0, smallest=smallest)
    answer = iterate(problem, "lsqr", loop, system, limit=_PATIENCE)
    return answer._replace(method="preconditioned-lsqr")
