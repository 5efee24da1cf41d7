"""The vector operations, for vectors of which each rank holds a piece."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from mpi4py import MPI

from .._arrays import Array
from ..krylov.space import SERIAL, Space

T = TypeVar("T")


class MPISpace(Space):
    """Every rank gets the same bits from a reduction, so all take the same decisions."""

    def __init__(self, comm: Any) -> None:
        self.comm, self.rank, self.ranks = comm, comm.Get_rank(), comm.Get_size()

    def total(self, value: T) -> T:
        return self.comm.allreduce(value)

    def largest(self, value: float) -> float:
        return self.comm.allreduce(value, op=MPI.MAX)

    def together(self, action: Callable[[], T]) -> T:
        """Run ``action``; if it raises on one rank, after all its traffic, raise on all."""
        mine: Exception | None = None
        try:
            result = action()
        except Exception as error:
            mine = error
        kinds = StopIteration, ValueError, TypeError
        kind = next((kind for kind in kinds if isinstance(mine, kind)), RuntimeError)
        reports = self.comm.allgather(None if mine is None else (kind, self.rank, str(mine)))
        failures = sorted(filter(None, reports), key=lambda report: report[0] is StopIteration)
        if not failures:
            return result
        kind, rank, message = failures[0]
        raise mine if mine is not None and rank == self.rank else kind(f"on rank {rank}: {message}")

    def agree(self, **values: Any) -> None:
        """Check that all ranks were given the same values."""
        gathered = self.comm.allgather(values)
        for name in values:
            for rank, theirs in enumerate(gathered):
                if theirs[name] != gathered[0][name]:
                    raise ValueError(
                        f"{name} is {gathered[0][name]} on rank 0 and {theirs[name]} on rank "
                        f"{rank}; expected the same on every rank"
                    )

    def agree_closely(self, name: str, entries: Array) -> None:
        """Check, by one random projection, that all ranks hold the same array up to rounding."""
        entries = entries.ravel()
        mine = entries @ SERIAL.random(len(entries), float, 5), SERIAL.norm(entries)
        (first, size), *others = self.comm.allgather(mine)
        for rank, (projection, _) in enumerate(others, 1):
            if abs(projection - first) > 1e-5 * size:
                raise ValueError(
                    f"{name} differs between ranks 0 and {rank}; expected the same on every rank"
                )
