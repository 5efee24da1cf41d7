"""The record of one solve: what it was read as, what was tried, and where its time went.

`Result.explain`, the logger and the progress bar all read it. Any layer writes to it, through the
functions here. Outside a solve they only log.
"""

from __future__ import annotations

import functools
import logging
import math
import time
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import ParamSpec, Self, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

log = logging.getLogger("opsolve")

#: The phase that turns expressions into operators, and the one with all the time that is left over.
LOWERING, READING = "collecting the terms", "reading and planning"


@dataclass
class Phase:
    """All the work under one name. Its time leaves out that of any phase within it."""

    name: str
    seconds: float = 0.0
    steps: int = 0
    #: How many times it has come to an outcome, and the latest.
    runs: int = 0
    outcome: str = ""


class Trace:
    """Plain numbers and words only. Inside ``with``, it is the trace that this thread writes to."""

    def __init__(self, began: float | None = None) -> None:
        """The solve ``began`` at this reading of `time.monotonic`, or else now."""
        self.began = self._mark = began or time.monotonic()
        self.current = Phase(LOWERING if began else READING)
        self.phases = {self.current.name: self.current}
        #: What the problem was recognised as, and the texts of warnings, each by its topic.
        self.facts: dict[str, str] = {}
        self.doubts: dict[str, str | None] = {}
        #: What the user might try, should the solve be slow or fall short.
        self.advice: set[str] = set()
        #: The residual after the latest step.
        self.misfit = math.nan

    def __enter__(self) -> Self:
        self.switch(READING)
        self._token = _CURRENT.set(self)
        return self

    def __exit__(self, *exception: object) -> None:
        self.switch(READING)
        _CURRENT.reset(vars(self).pop("_token"))

    def phase(self, name: str) -> Phase:
        """Return the phase of this name, which may be a new one."""
        return self.phases.get(name) or self.phases.setdefault(name, Phase(name))

    def switch(self, name: str) -> str:
        """Give the time from now on to another phase. Return the name of the one that had it."""
        previous, now = self.current, time.monotonic()
        previous.seconds += now - self._mark
        self.current, self._mark = self.phase(name), now
        return previous.name


_CURRENT: ContextVar[Trace | None] = ContextVar("trace", default=None)


def during(name: str, work: Callable[P, T], *args: P.args, **keywords: P.kwargs) -> T:
    """Do some work as a phase."""
    if (trace := _CURRENT.get()) is None:
        return work(*args, **keywords)
    previous = trace.switch(name)
    try:
        return work(*args, **keywords)
    finally:
        trace.switch(previous)


def phase(name: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Make every call of a function part of a phase."""
    return lambda work: functools.wraps(work)(
        lambda *args, **keys: during(name, work, *args, **keys)
    )


def conclude(name: str, outcome: str) -> None:
    """Record what has come of a phase."""
    log.info("%s: %s", name, outcome)
    if trace := _CURRENT.get():
        ended = trace.phase(name)
        ended.runs, ended.outcome = ended.runs + 1, outcome


def recognise(topic: str, describe: Callable[[], str]) -> None:
    """Record a fact about the problem. The first stands, since later ones are of inner solves."""
    if (trace := _CURRENT.get()) and topic not in trace.facts:
        trace.facts[topic] = describe()


def advise(text: str) -> None:
    """Record a remedy, for `Result.explain` to show if the solve is slow or falls short."""
    if trace := _CURRENT.get():
        trace.advice.add(text)


def doubt(topic: str, text: str | None) -> None:
    """Have the solve warn with this text, in place of any earlier one on the topic."""
    if trace := _CURRENT.get():
        trace.doubts[topic] = text
