"""Which problems a seed draws. Each kind has random numbers of its own, so none moves another."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from . import (
    bounded_fits,
    cases,
    checks,
    conflicts,
    diagonal,
    fitting,
    gramians,
    identities,
    manufactured,
    terms,
)
from .degenerate import DEGENERATE
from .maps import LARGE
from .routes import AUTO, public_routes, routes


class Kind(NamedTuple):
    """``run`` takes a seed and the names of the routes, and is called on every ``period``-th."""

    run: Callable
    period: int
    offset: int = 0


def further(make_judge, period, offset, routes=lambda judge: [AUTO]):
    """Return a kind whose problems are numbered in a row, and solved as a user would."""

    def run(seed, names=None):
        with warnings.catch_warnings(action="ignore"):
            judge = make_judge(seed // period)
        return checks.run(seed, judge, routes(judge), names)

    return Kind(run, period, offset)


def large(number):
    return checks.ManufacturedJudge(manufactured.draw(number, LARGE))


def degenerate(number):
    return checks.ManufacturedJudge(manufactured.draw(number, DEGENERATE))


def gramian(number):
    return checks.ManufacturedJudge(gramians.draw(number))


def slight_gap(number):
    return checks.CaseJudge(conflicts.draw(number))


def bounded_fit(number):
    return fitting.FitJudge(bounded_fits.draw(number), checks.CaseJudge)


def one_identity_away(seed, names=None, families=identities.FAMILIES):
    make = list(families)[seed // 2 % len(families)]
    with warnings.catch_warnings(action="ignore"):
        judge = checks.CaseJudge(cases.draw(seed, make))
    wanted = ["auto", "prepared", *families[make]]
    return checks.run(
        seed, judge, [r for r in routes(judge, seed, wanted) if r.name in wanted], names
    )


KINDS = {
    "case": Kind(checks.run, 1),
    "fit": Kind(checks.run_fit, checks.FITS),
    "identity": Kind(one_identity_away, 2, 1),
    "diagonal": Kind(partial(one_identity_away, families=diagonal.FAMILIES), 2, 0),
    "terms": Kind(terms.run, 3, 0),
    "update": Kind(partial(one_identity_away, families=identities.UPDATES), 4, 0),
    "pencil": Kind(partial(one_identity_away, families=identities.PENCILS), 10, 0),
    "grid": Kind(partial(one_identity_away, families=diagonal.GRIDS), 10, 5),
    "large": further(large, 5, 1),
    "degenerate": further(degenerate, 10, 2, public_routes),
    "gramian": further(gramian, 10, 3),
    "slight-gap": further(slight_gap, 5, 4),
    "bounded-fit": further(bounded_fit, 20, 8, lambda judge: [fitting.AS_A_USER]),
}


class Outcome(NamedTuple):
    """The records of one problem, and the processor time for solving and judging it."""

    seed: int
    kind: str
    seconds: float
    records: list


def run(seed, kinds=KINDS, names=None):
    """Return the outcome of each of a seed's problems, by all routes or by those with ``names``."""
    found = []
    for name in kinds:
        if seed % KINDS[name].period == KINDS[name].offset:
            start = time.process_time()
            records = KINDS[name].run(seed, names=names)
            found.append(Outcome(seed, name, time.process_time() - start, records))
    return found
