"""Refusing, before anything is filled, an array that this machine cannot hold."""

from __future__ import annotations

import contextlib
import math
import os
from pathlib import Path

#: Less than this many bytes are never refused, so small problems need no system call.
_SURELY = 2**28


def machine_bytes() -> float:
    """Return the memory that this process may use, or infinity if the system does not say."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):  # a container's
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text(encoding="ascii")))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def check_room(what: str, size: float) -> None:
    """Raise MemoryError if this many bytes do not fit."""
    if size > _SURELY and size > (room := machine_bytes()):
        raise MemoryError(
            f"{what} needs at least {size / 2**30:.3g} GiB, and this machine has "
            f"{room / 2**30:.3g}. If X has a pattern, use Unknown(shape, Pattern(mask), "
            "storage='sparse'). If it solves a Sylvester, Lyapunov or Stein equation with a "
            "LowRank constant, use storage='lowrank'. Otherwise spread it with opsolve.mpi"
        )


def check_unknown(entries: int, itemsize: int) -> None:
    """Check that a solve for a dense unknown has room for its fewest copies."""
    check_room(f"a solve for {entries:,} unknown entries", 3 * entries * itemsize)
