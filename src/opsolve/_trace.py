"""What one solve has to say about itself, from whichever layer finds it out."""

from __future__ import annotations

from contextvars import ContextVar
from typing import Self


class Trace:
    """The record of one solve. Inside ``with``, it is the one that this thread writes to."""

    def __init__(self) -> None:
        #: The texts of warnings, by their topics.
        self.doubts: dict[str, str | None] = {}

    def __enter__(self) -> Self:
        self._token = _CURRENT.set(self)
        return self

    def __exit__(self, *exception: object) -> None:
        _CURRENT.reset(self._token)


_CURRENT: ContextVar[Trace | None] = ContextVar("trace", default=None)


def doubt(topic: str, text: str | None) -> None:
    """Have the solve warn with this text, in place of any earlier one on the topic."""
    if trace := _CURRENT.get():
        trace.doubts[topic] = text
