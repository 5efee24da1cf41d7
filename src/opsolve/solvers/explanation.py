"""A solve's trace, in words."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING

from .._trace import LOWERING, Phase, Trace

if TYPE_CHECKING:
    from .result import Result

#: A solve is slow beyond this many seconds, or this many steps.
_SLOW, _MANY_STEPS = 1.0, 1000
_WIDTH = 100


def explanation(result: Result, trace: Trace) -> str:
    """Return the facts, the attempts, the time, and any advice."""
    phases = trace.phases.values()
    seconds = sum(each.seconds for each in phases)
    verdict = f"{result.status.name} by {result.method}, likely error {result.error_estimate:.0e}"
    is_slow = seconds > _SLOW or result.iterations > _MANY_STEPS
    advice = [] if result.converged else [str(result.status)]
    advice += _advice(result, trace, seconds) if is_slow or advice else []
    lines = [
        *(f"{topic}: {text}" for topic, text in trace.facts.items()),
        *(f"Tried: {_attempt(each)}" for each in phases if each.runs),
        *(f"Also: {each.name} ({_duration(each.seconds)})" for each in phases if not each.runs),
        f"Answer: {verdict}, after {_duration(seconds)}",
        *(f"To try: {text}" for text in advice),
    ]
    return "\n".join(textwrap.fill(line, _WIDTH, subsequent_indent="    ") for line in lines)


def _attempt(phase: Phase) -> str:
    runs = f"{phase.runs} times, " * (phase.runs > 1)
    steps = f"{phase.steps:,} steps, " * (phase.steps > 0)
    return f"{phase.name} ({runs}{steps}{_duration(phase.seconds)}): {phase.outcome}"


def _duration(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds >= 1 else f"{1000 * seconds:.1f} ms"


def _advice(result: Result, trace: Trace, seconds: float) -> Iterator[str]:
    """Yield the remedies that the trace suggests, the most specific first."""
    yield from sorted(trace.advice)
    if not result.multiplier and (result.unique is False or result.iterations > _MANY_STEPS):
        yield "Add damp. A unique minimiser lets more methods apply, and takes fewer steps."
    if result.iterations > _MANY_STEPS:
        yield "Raise rtol, since noisy data rarely deserve more than 1e-6."
    if LOWERING in trace.phases and trace.phases[LOWERING].seconds > seconds / 4:
        yield "Write long lists of equations as a few stacked ones."
    yield "In a loop, use prepare. It keeps what any method has computed."
