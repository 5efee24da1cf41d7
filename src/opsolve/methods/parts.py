"""Equations that share no unknown, each by the method that suits it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from ..forms.form import Form
from ..forms.splitting import independent_forms
from ..inverses.base import Factorization
from ..inverses.wrappers import block_diagonal
from .candidates import Candidate, Goal, Method


def match(methods: Iterable[Method], form: Form, goal: Goal) -> Candidate | None:
    """Accept a form that splits, if each block has a candidate."""
    blocks = independent_forms(form)
    if len(blocks) < 2:
        return None
    # The blocks share one multiplier, so a bound needs all their spectra, as damping does.
    goal = goal._replace(damp=any(goal))
    candidates = []
    for block in blocks:
        found = filter(None, (method(block, goal) for method in methods))
        if not (accepted := [each for each in found if not (each.squares or each.step)]):
            return None
        candidates.append(min(accepted, key=lambda each: each.cost))
    return _candidate_for(candidates)


def _candidate_for(stages: Sequence[Candidate | Factorization]) -> Candidate:
    """Propose the work that is left, given each block's candidate or its inverse."""
    candidates = [each for each in stages if isinstance(each, Candidate)]
    cost, memory = sum(each.cost for each in candidates), sum(each.memory for each in candidates)

    def build() -> Factorization | Candidate | None:
        built: list[Candidate | Factorization] = []
        for each in stages:
            found = each.attempt() if isinstance(each, Candidate) else each
            if found is None or (isinstance(found, Factorization) and not found.solves):
                return None
            built.append(found)
        inverses = [each for each in built if isinstance(each, Factorization)]
        if len(inverses) < len(built):
            return _candidate_for(built)
        return block_diagonal("direct-parts", inverses)

    return Candidate("independent parts", cost, memory, build, "a part has declined")
