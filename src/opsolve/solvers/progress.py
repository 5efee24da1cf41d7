"""The progress bar. Unasked, it appears only on long work, and only where someone is watching."""

from __future__ import annotations

import contextlib
import sys
import threading
from typing import Any, Self

from tqdm import tqdm

from .._trace import READING, Trace

#: The seconds before a bar appears unasked, and between two redrawings.
DELAY, _INTERVAL = 3.0, 0.5
#: What a stream raises if it is missing, closed or broken. No solve should fail for that.
_STREAM_ERRORS = AttributeError, ValueError, OSError


def _is_watched() -> bool:
    """Tell whether the errors go to a terminal or a notebook, not to a pipe or a log."""
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    try:
        return is_notebook or sys.stderr.isatty()
    except _STREAM_ERRORS:
        return False


class Progress:
    """A bar that shows a trace's steps and its phase. A thread redraws it, as LAPACK cannot."""

    def __init__(self, name: str, wanted: bool | None, total: int | None, trace: Trace) -> None:
        self._name, self._wanted, self._total, self._trace = name, wanted, total, trace
        self._bar: Any = None
        self._thread: threading.Thread | None = None

    def __enter__(self) -> Self:
        if _is_watched() if self._wanted is None else self._wanted and sys.stderr is not None:
            if self._wanted:
                self._draw()
            self._finished = threading.Event()
            self._thread = threading.Thread(target=self._redraw, daemon=True)
            self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._thread:
            self._finished.set()
            self._thread.join()
        if self._bar is not None:
            self._draw()
            with contextlib.suppress(*_STREAM_ERRORS):
                self._bar.close()

    def _redraw(self) -> None:
        pause = _INTERVAL if self._wanted else DELAY
        while not self._finished.wait(pause):
            self._draw()
            pause = _INTERVAL

    def _draw(self) -> None:
        with contextlib.suppress(*_STREAM_ERRORS):
            if self._bar is None:
                self._bar = tqdm(
                    desc=self._name,
                    total=self._total,
                    unit="step",
                    leave=bool(self._wanted),
                    file=_Forgiving(sys.stderr),
                )
                if not (self._wanted or self._bar.disable):
                    self._bar.start_t -= DELAY
            trace, phases = self._trace, list(self._trace.phases.values())
            self._bar.n = sum(each.steps for each in phases)
            # Between two attempts, and at the end, it names the latest.
            latest = next((each for each in phases[::-1] if each.runs), trace.current)
            name = (latest if trace.current.name == READING else trace.current).name
            self._bar.set_postfix_str(name + f", residual {trace.misfit:.3e}" * (self._bar.n > 0))


class _Forgiving:
    """A stream that drops what it cannot write. After an error, tqdm would keep its lock."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def __eq__(self, other: object) -> bool:  # tqdm fits only the standard streams to the terminal
        return other is self or other is self._stream

    def __hash__(self) -> int:
        return id(self._stream)

    def write(self, text: str) -> None:
        with contextlib.suppress(*_STREAM_ERRORS):
            self._stream.write(text)

    def flush(self) -> None:
        with contextlib.suppress(*_STREAM_ERRORS):
            self._stream.flush()
