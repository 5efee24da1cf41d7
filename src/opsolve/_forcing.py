"""The one hook by which tests and benchmarks force a method. It is no public interface."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from contextvars import ContextVar

_NAMES = ContextVar("forced", default=frozenset[str]())


@contextlib.contextmanager
def forcing(*names: str) -> Iterator[None]:
    """Leave only these rows of a table, on this thread. A table that has none of them stays whole.

    A forced method does not wait for an iteration to fail first.
    """
    token = _NAMES.set(frozenset(names))
    try:
        yield
    finally:
        _NAMES.reset(token)


def is_forced(table: Iterable[str]) -> bool:
    """Tell whether some rows of a table, given by their names, are being forced."""
    names = _NAMES.get()
    return bool(names) and not names.isdisjoint(table)


def allows(name: str, table: Iterable[str]) -> bool:
    """Tell whether a row of a table may run."""
    return name in _NAMES.get() or not is_forced(table)
