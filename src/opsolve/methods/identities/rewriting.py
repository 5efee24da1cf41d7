"""What an identity returns, and how that becomes a row of the planner's table.

Each identity is an orthogonal change of coordinates, on the data and on the unknowns, after which
the problem is one or more simpler ones. Such a change keeps the least-squares weighting, the least
norm and any damping. So the simpler problems may take any exact method, and any further identity.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

from ..._trace import during
from ...forms.form import Form
from ...inverses.base import Factorization
from ...inverses.wrappers import Isometry, direct_sum, placed
from ..alternatives import cheapest
from ..candidates import Candidate, Goal, Method

#: A problem's next candidate, until one has given its factorisation or none is left.
_Progress: TypeAlias = Candidate | Factorization | None


class Rewritten(NamedTuple):
    """Problems that share no row and no unknown."""

    forms: Sequence[Form]
    #: From the given problem's vectors to theirs, one after another.
    change: Isometry
    #: What else the way back must do. It may decline.
    finish: Callable[[Factorization], Factorization | None] = lambda found: found


def match(identity: Method, methods: Iterable[Method], form: Form, goal: Goal) -> Candidate | None:
    """Accept what an identity does, whose own candidate has the least price and builds `Rewritten`.

    The price is revised once the simpler problems are known.
    """
    if (rewrite := identity(form, goal)) is None:
        return None
    # No method gets a second turn, so a bound asks as much of them as damping does.
    own = goal._replace(damp=any(goal))
    rewrite = rewrite._replace(reason="no exact method takes the simpler problems")

    def best(part: Form) -> Candidate | None:
        return cheapest(each for method in methods if (each := method(part, own)) and not each.step)

    return rewrite.then(lambda done: _candidate(rewrite, done, list(map(best, done.forms))))


def _candidate(
    rewrite: Candidate, rewritten: Rewritten, progress: Sequence[_Progress]
) -> Candidate | None:
    """Propose the next piece of work on each problem. All of it passes the planner's gate first."""
    if not all(progress):
        return None

    def build() -> Factorization | Candidate | None:
        advanced = list(map(_advance, progress))
        built = [each for each in advanced if isinstance(each, Factorization)]
        if len(built) < len(advanced):
            return _candidate(rewrite, rewritten, advanced)
        found = direct_sum(built, [form.lengths for form in rewritten.forms])
        return found and rewritten.finish(placed(found, rewritten.change))

    due = [each for each in progress if isinstance(each, Candidate)]
    return rewrite._replace(
        cost=sum(each.cost for each in due), memory=sum(each.memory for each in due), build=build
    )


def _advance(progress: _Progress) -> _Progress:
    if not isinstance(progress, Candidate):
        return progress
    return during(progress.name, progress.attempt) or (progress.fallback and progress.fallback())
