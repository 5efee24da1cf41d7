"""The progress bar. Unasked, it appears only on long work, and only where someone is watching."""

from __future__ import annotations

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Any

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


@contextlib.contextmanager
def progress_bar(name: str, wanted: bool | None, total: int | None, trace: Trace) -> Iterator[None]:
    """Show a trace's steps and its phase. A thread redraws the bar, as LAPACK cannot."""
    if not (_is_watched() if wanted is None else wanted and sys.stderr is not None):
        yield
        return
    finished, stream = threading.Event(), _Forgiving(sys.stderr)

    def show() -> None:
        if not wanted and finished.wait(DELAY):
            return
        with (
            contextlib.suppress(*_STREAM_ERRORS),
            tqdm(
                desc=name,
                total=total,
                unit="step",
                leave=bool(wanted),
                file=stream,
                dynamic_ncols=True,
            ) as bar,
        ):
            bar.start_t -= 0 if wanted else DELAY
            _draw(bar, trace)
            while not finished.wait(_INTERVAL):
                _draw(bar, trace)
            _draw(bar, trace)

    thread = threading.Thread(target=show, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()


def _draw(bar: Any, trace: Trace) -> None:
    phases = list(trace.phases.values())
    bar.n = sum(each.steps for each in phases)
    # Between two attempts, and at the end, it names the latest.
    latest = next((each for each in phases[::-1] if each.runs), trace.current)
    name = (latest if trace.current.name == READING else trace.current).name
    bar.set_postfix_str(name + f", residual {trace.misfit:.3e}" * (bar.n > 0))


class _Forgiving:
    """A stream that drops what it cannot write. After an error, tqdm would keep its lock."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> None:
        with contextlib.suppress(*_STREAM_ERRORS):
            self._stream.write(text)
            self._stream.flush()

    def flush(self) -> None:
        """Do nothing, since `write` has flushed."""
