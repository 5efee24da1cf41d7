"""One solve for an unknown of low rank: check, iterate, cut, and judge."""

from __future__ import annotations

import bisect
import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from .._arrays import EPS, Array, DType, double_dtype, epsilon, quietly, unzip
from .._memory import memory_budget
from .._trace import Trace, conclude, during, phase
from ..accuracy.answer import Accuracy
from ..accuracy.judge import judge_factored
from ..forms.terms import Term
from ..krylov.budget import Budget
from ..krylov.space import SERIAL, norm
from ..krylov.step import Status, Stopping
from ..operators.lowrank import LowRank, hermitian_part
from ..problems.options import Options, Request, read_options
from ..problems.problem import cast
from ..solvers.report import Findings, report
from ..solvers.result import Result
from ..solvers.run import spending
from ..structures.base import Structure
from .adi import ADIStep, adi, half_planes
from .equation import Factored, factored_norm, magnitude_of, pencils, read_terms, refuse
from .truncation import compress, residual_by_rank

#: The rank is bounded by this, and by the memory budget.
_MAX_RANK = 1500
#: A residual above the tolerance may grow by this factor, for the sake of a lower rank.
_GROWTH = 1.5
_NAME = "lowrank-adi"


def solve_low_rank(request: Request, dtype: DType) -> Result:
    """Solve op(X) = rhs, which is a `LowRank`."""
    trace, options = Trace(request.began), _read_options(request)
    terms = read_terms(request.op, is_complex=dtype.kind == "c")
    magnitude = sum(abs(t.scale) * math.prod(map(magnitude_of, t.factors)) for t in terms)
    equation, eps, wide = pencils(terms), epsilon(dtype), double_dtype(dtype)
    C = Factored(request.rhs.U.astype(wide), request.rhs.V.T.astype(wide))

    def present(_: Array) -> LowRank:
        return _as_matrix(total.compressed()[0], dtype)

    trace.facts["Problem"] = f"an unknown of low rank, {len(C.left):,} by {len(C.right):,}"
    with (
        quietly(),
        trace,
        spending("lowrank", options, SERIAL, present, trace) as budget,
    ):
        short, signs = _shortened(C, eps, may_mirror=equation.is_mirrored)
        _check_structure(request.structure, dtype, is_hermitian=signs is not None)
        rtol = eps ** (2 / 3) if options.rtol is None else options.rtol
        stopping = Stopping(rtol, options.atol, eps, factored_norm(C), magnitude)
        budget.record(stopping.reference, math.nan)
        for half_plane in half_planes(equation):
            total = _Sum(C, stopping.reference, hermitian=signs is not None)
            steps = adi(equation, short, signs, half_plane)
            claim = during("ADI", _iterate, steps, total, budget, stopping)
            conclude("ADI", f"ended with the status {claim.name}")
            if claim is not Status.NO_LOW_RANK or total.rank > total.max_rank:
                break
        findings = _findings(terms, total, C, stopping, claim, dtype)
    return report(findings, budget, eps)


def _read_options(request: Request) -> Options:
    allowed = "only rtol, atol, maxiter, time_limit, callback and progress"
    for name in ("radius", "near", "x0", "preconditioner"):
        if getattr(request, name) is not None:
            refuse(f"{name} was given", allowed)
    options = read_options(request)
    if options.standard_errors:
        refuse("standard_errors=True was given", "dense or sparse storage")
    if options.damp or options.damping_rule or options.method != "auto":
        name = "damp" if options.method == "auto" else f"method={options.method!r}"
        refuse(f"{name} was given", allowed)
    return options


def _check_structure(structure: Structure | None, dtype: DType, *, is_hermitian: bool) -> None:
    if structure and not (is_hermitian and (structure._outline.conjugate or dtype.kind == "f")):
        refuse(
            f"{structure!r} needs a least-squares fit, since the solution lacks that symmetry",
            "no structure, or a Lyapunov or Stein equation with a Hermitian constant",
        )


def _shortened(C: Factored, eps: float, *, may_mirror: bool) -> tuple[Factored, Array | None]:
    """Return C at its true rank. If X will be Hermitian, C = Z diag(signs) Zᴴ: return the signs."""
    if may_mirror:
        Z, values, asymmetry = hermitian_part(C.left, C.right.T, 20 * EPS)
        if asymmetry <= 20 * eps:
            return Factored(Z, Z.conj() * np.sign(values)), np.sign(values)
    return compress(C, hermitian=False)[0], None


class _Sum:
    """The sum of the steps, which is compressed whenever its columns have doubled."""

    def __init__(self, C: Factored, reference: float, *, hermitian: bool) -> None:
        self._is_hermitian, height = hermitian, len(C.left) + len(C.right)
        self.max_rank = int(
            np.clip(memory_budget() / (3 * height * C.left.itemsize), 150, _MAX_RANK)
        )
        self._parts = [C.cut(0)]
        self._values: Array | None = np.zeros(0)
        self.rank = self._columns = 0
        #: The norm of each step, and those of the residual from the start on.
        self.sizes: list[float] = []
        self.residuals = [reference]
        self.inverse_norm = 0.0

    def add(self, step: ADIStep) -> None:
        update = step.update
        self._parts.append(update)
        self.sizes.append(factored_norm(update))
        self.residuals.append(step.residual)
        self.inverse_norm = max(self.inverse_norm, step.inverse_norm)
        self._values, self._columns = None, self._columns + update.left.shape[1]
        if self._columns > self.rank + min(max(self.rank, 300), self.max_rank):
            self.compressed()

    def compressed(self) -> tuple[Factored, Array]:
        if self._values is None:
            whole = Factored(*map(np.hstack, unzip(self._parts)))
            self._parts.clear()
            X, self._values = compress(whole, hermitian=self._is_hermitian)
            self._parts, self.rank, self._columns = [X], len(self._values), len(self._values)
        return self._parts[0], self._values


def _iterate(steps: Iterator[ADIStep], total: _Sum, budget: Budget, stopping: Stopping) -> Status:
    """Go somewhat below the tolerance, so that cutting the rank has room."""
    residuals = total.residuals
    while residuals[-1] > stopping.residual_bound / 4:
        if limit := budget.spent():
            return limit
        step = None if _is_hopeless(total) else next(steps, None)
        if step is None or not step.residual < 1e8 * stopping.reference:
            return Status.NO_LOW_RANK
        total.add(step)
        if budget.tick(step.residual, math.nan, partial(np.zeros, 0)):
            return Status.STOPPED
    return Status.SOLVED


def _is_hopeless(total: _Sum) -> bool:
    """Tell whether the rank is too high, or neither it nor the residual is getting anywhere.

    A lightly damped structure's residual stays level until most of its modes have been found.
    """
    residuals, taken = total.residuals, len(total.residuals)
    if (
        taken > 200 + 8 * total.rank
        and min(residuals[taken // 2 :]) > min(residuals[: taken // 2]) / 2
    ):
        total.compressed()
        return taken > 200 + 8 * total.rank
    return total.rank > total.max_rank


@phase("checking")
def _findings(
    terms: Sequence[Term],
    total: _Sum,
    C: Factored,
    stopping: Stopping,
    claim: Status,
    dtype: DType,
) -> Findings:
    X, values = total.compressed()
    if not total.residuals[-1] <= stopping.reference and claim is Status.NO_LOW_RANK:
        values = values[:0]
    X = X.cut(int(np.count_nonzero(values * stopping.magnitude > stopping.residual_bound / 1e3)))
    if stopping.eps > EPS:  # judge what the user gets
        X = Factored(*(cast(M, dtype).astype(M.dtype) for M in X))
    residual_at, ranks = residual_by_rank(terms, X, C), range(X.left.shape[1])
    size, order = norm(values), len(C.left) + len(C.right)

    def judged(residual: float) -> Status:
        return judge_factored(stopping, residual, size, order, claim)

    # Cutting may raise the residual, but never so far that it costs the status.
    uncut, bound = residual_at(len(ranks)), stopping.residual_bound
    bound, status = bound if uncut <= bound else _GROWTH * uncut, judged(uncut)

    def is_enough(rank: int) -> bool:
        return (residual := residual_at(rank)) <= bound and judged(residual) is status

    rank = bisect.bisect_left(ranks, True, key=is_enough)
    residual = residual_at(rank)
    x = _as_matrix(X.cut(rank), dtype)
    from_tolerance = (norm(values[rank:]) + _remainder(total.sizes, total.residuals)) / (size or 1)
    inverse_norm = max(total.inverse_norm, size / (stopping.reference or 1))
    from_rounding = stopping.eps * max(stopping.magnitude * inverse_norm, 1)
    accuracy = Accuracy(from_tolerance + from_rounding, None, False, from_tolerance > from_rounding)
    return Findings(x, status, _NAME, residual, _gradient_norm(terms, x, C), accuracy)


def _remainder(sizes: Sequence[float], residuals: Sequence[float]) -> float:
    """Extrapolate how far X has still to go, from its moves since the residual was far larger."""
    first = max((k for k, r in enumerate(residuals[:-1]) if r > 100 * residuals[-1]), default=0)
    return sum(sizes[first:]) * residuals[-1] / (residuals[first] or 1)


def _as_matrix(X: Factored, dtype: DType) -> LowRank:
    return LowRank(cast(X.left, dtype), cast(X.right, dtype).T)


def _gradient_norm(terms: Sequence[Term], X: LowRank, C: Factored, count: int = 4) -> float:
    """Estimate ‖Lᴴ(C − L(X))‖, from its products with a few random vectors."""
    signs = np.sign(SERIAL.random(count * X.shape[1])).reshape(-1, count)

    def residual(V: Array) -> Array:
        images = (t.scale * t.factors[0].left(X.U @ (X.V @ t.factors[1].T.left(V))) for t in terms)
        return C.left @ (C.right.T @ V) - sum(images)

    gradient = sum(
        t.scale.conjugate() * t.factors[0].H.left(residual(t.factors[1].conj().left(signs)))
        for t in terms
    )
    return norm(np.ravel(gradient)) / math.sqrt(count)
