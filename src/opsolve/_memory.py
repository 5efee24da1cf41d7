"""The memory budget, and refusing in time an array that this machine cannot hold."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

#: A method may store the most of these: so many bytes, this many times the problem's data, and
#: this share of the machine's memory.
MEMORY, _MULTIPLE, _SPARE = 2 * 2**30, 32, 1 / 8
#: The root of Linux's control groups, and the file that holds a group's limit, by the name of the
#: controller. Version 2 gives it no name.
_CONTROL_GROUPS = {
    "": ("/sys/fs/cgroup", "memory.max"),
    "memory": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
}
#: Less than this many bytes are never refused, so small problems need no system call.
_FEW = 2**25
_ADVICE = (
    "If X has a pattern, use Unknown(shape, Pattern(mask), storage='sparse'). If it solves a "
    "Sylvester, Lyapunov or Stein equation with a LowRank constant, use storage='lowrank'. "
    "Otherwise spread it with opsolve.mpi"
)


def _limit_files() -> Iterator[Path]:
    """Yield the files that may limit this process: its control group's, and its ancestors'."""
    groups = dict.fromkeys(_CONTROL_GROUPS, "/")
    with contextlib.suppress(ValueError, OSError):
        for line in Path("/proc/self/cgroup").read_text(encoding="utf-8").splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    for controller, (root, name) in _CONTROL_GROUPS.items():
        for folder in Path(groups[controller], name).parents:
            yield Path(f"{root}{folder}", name)


def machine_bytes() -> float:
    """Return the memory that this process may use, or infinity if the system does not say."""
    limits = [math.inf]
    for path in _limit_files():
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(path.read_text(encoding="ascii")))
    with contextlib.suppress(ImportError, ValueError, OSError):
        if hasattr(os, "sysconf"):
            limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        else:  # Windows
            import psutil

            limits.append(psutil.virtual_memory().total)
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def _unused_addresses() -> float:
    """Return what a limit on the address space leaves, of which libraries take much."""
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            pages = int(Path("/proc/self/statm").read_text(encoding="ascii").split()[0])
            return limit - pages * resource.getpagesize()
    return math.inf


def memory_budget(data: float = 0.0) -> float:
    """Return the bytes that a method may store, for a problem whose data take this many."""
    machine = machine_bytes()
    spare = _SPARE * machine if machine < math.inf else 0
    return min(max(MEMORY, _MULTIPLE * data, spare), machine / 2, _unused_addresses() / 2)


def fits(size: float, data: float = 0.0) -> bool:
    """Tell whether this many bytes are within the budget. A small size needs no system call."""
    return size <= min(_FEW, MEMORY) or size <= memory_budget(data)


def check_room(what: str, size: float) -> None:
    """Raise MemoryError if this many bytes do not fit."""
    if size > _FEW and size > (room := machine_bytes()):
        raise MemoryError(
            f"{what} needs at least {size / 2**30:.3g} GiB, and this machine has "
            f"{room / 2**30:.3g}. {_ADVICE}"
        )


@contextlib.contextmanager
def refusing(what: str) -> Iterator[None]:
    """Name the term and the ways out, if NumPy cannot allocate an array of unforeseen size."""
    try:
        yield
    except MemoryError as error:
        if _ADVICE in str(error):
            raise
        raise MemoryError(f"{what} needs more memory than this machine has. {_ADVICE}") from error


def check_unknown(entries: int, itemsize: int) -> None:
    """Check that a solve for a dense unknown has room for its fewest copies."""
    check_room(f"a solve for {entries:,} unknown entries", 3 * entries * itemsize)
