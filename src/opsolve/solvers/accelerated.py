"""The two ways in which ``"auto"`` speeds up a Krylov method without changing its answer."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from .._arrays import Array
from ..direct.compression import Compression
from ..direct.preconditioners import Preconditioner
from ..krylov.loop import Loop
from ..krylov.lsqr import lsqr
from ..krylov.space import Map, norm
from ..krylov.step import Steps, Stopping
from .certificate import Answer
from .inputs import as_map
from .iterative import converge, iterate
from .problem import Problem, cast

#: A preconditioner that needs more steps than this is not worth its cost.
_PATIENCE = 200
_NAME = "preconditioned-lsqr"


def compressed(problem: Problem, method: str, loop: Loop, compression: Compression) -> Answer:
    """Iterate on the short factors. One extra, zero row carries what no unknown can reach."""
    forward, adjoint, space = problem.reduce(as_map(compression.op))
    inside, outside = compression.split(problem.b)
    zero = np.zeros(1, problem.b.dtype)
    L = Map(lambda z: np.concatenate([forward(z), zero]), lambda r: adjoint(r[:-1]), space)
    b = np.concatenate([cast(inside, zero.dtype), zero + outside])
    return iterate(problem, method, loop, system=(L, b))._replace(method=f"compressed-{method}")


def preconditioned(problem: Problem, loop: Loop, P: Preconditioner) -> Answer | None:
    """Run LSQR with a preconditioner, where that provably keeps the least norm."""
    L, dtype = problem.L, problem.b.dtype
    M = Map(lambda x: cast(P.forward(x), dtype), lambda x: cast(P.adjoint(x), dtype), L.space)
    # P magnifies L's rounding errors, which must not pass for singular values of the product.
    floor = Stopping(0, 0, problem.eps, 0, P.norm_upper_bound * problem.stopping.magnitude)
    if floor.eps * floor.magnitude > 1e-2:
        return None
    if P.on_left:
        return _on_left(problem, loop, M, floor)
    if not _is_injective(problem, M, floor):
        return None
    return iterate(problem, "lsqr", loop, limit=_PATIENCE, preconditioner=M)._replace(method=_NAME)


def _on_left(problem: Problem, loop: Loop, P: Map, floor: Stopping) -> Answer:
    """Solve P L z = P b. The iterates stay in the range of Lᴴ, so a solution has the least norm.

    But P reweights the residual, so the steps report the true one. If the equation is
    inconsistent they end without having passed, and the caller moves on.
    """
    L, b, space = problem.L, problem.b, problem.space
    Lw = np.zeros_like(b)  # the image of LSQR's direction, which gives r at no extra product

    def forward(v: Array) -> Array:
        Lv = L.forward(v)
        np.add(Lw, Lv, out=Lw)
        return P.forward(Lv)

    def run(start: Array | None, stopping: Stopping) -> Steps:
        r, rhs = b.copy(), P.forward(b)
        inner = replace(floor, reference=norm(rhs))
        for step in lsqr(Map(forward, lambda u: L.adjoint(P.adjoint(u)), space), rhs, 0.0):
            rho, theta, phi, _ = step.column
            if rho:
                space.add(r, -phi / rho, Lw)
                np.multiply(Lw, -theta / rho, out=Lw)
            misfit = norm(r)
            gradient = stopping.magnitude * misfit  # only the residual may end this run
            yield step._replace(
                misfit=misfit, residual=misfit, gradient=gradient, norm_lower_bound=0.0
            )
            if inner.verdict(step):
                return

    return converge(problem, run, _NAME, loop, _PATIENCE, plain=True, restarts=0)


def _is_injective(problem: Problem, M: Map, floor: Stopping) -> bool:
    """Tell whether LSQR on L M recovers a random vector, as it cannot if L M has a null space."""
    L = problem.L
    K = Map(lambda w: L.forward(M.forward(w)), lambda r: M.adjoint(L.adjoint(r)), L.space)
    planted = problem.random(4)
    rhs = K.forward(planted)
    stopping = replace(floor, reference=norm(rhs))
    for step in itertools.islice(lsqr(K, rhs, 0.0), _PATIENCE):
        # A null vector would hold a part of about 0.3 in size, and this little once in 10⁵.
        if norm(step.form()[0] - planted) < 3e-6:
            return True
        if stopping.verdict(step):
            break
    return False
