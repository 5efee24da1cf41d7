"""Several candidates for one method, proposed as one."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from .candidates import Candidate


def cheapest(candidates: Iterable[Candidate | None]) -> Candidate | None:
    """Propose the cheapest, with the others to fall back on. A revised price is compared anew."""
    if not (ordered := sorted(filter(None, candidates), key=lambda each: each.cost)):
        return None
    first, *others = ordered

    def build() -> Any:
        if not isinstance(found := first.build(), Candidate):
            return found
        return cheapest([found._replace(fallback=found.fallback or first.fallback), *others])

    def fallback() -> Candidate | None:
        return cheapest([first.fallback and first.fallback(), *others])

    return first._replace(build=build, fallback=fallback)
