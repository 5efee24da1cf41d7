"""The ways to solve one problem: as a user would, and with each method forced."""

import contextlib
import math
from typing import Any, NamedTuple
from unittest import mock

from opsolve.constrained import engines
from opsolve.methods.listing import METHODS
from opsolve.solvers.plan import Policy, following


class Declined(Exception):
    """The forced method does not take this problem."""


class Route(NamedTuple):
    name: str
    keywords: dict
    context: Any = contextlib.nullcontext


AUTO = Route("auto", {})


@contextlib.contextmanager
def only(method, *, plain_steps):
    """Leave one method, which need not wait for a trial of plain steps."""
    offers = []

    def watched(form, goal):
        offers.append(method(form, goal))
        if not any(offers) and not plain_steps:
            raise Declined
        return offers[-1]

    policy = Policy([watched], has_trials=False, has_fallback=plain_steps, unprobed=math.inf)
    with following(policy), mock.patch("opsolve.methods.smith.MIN_ORDER", 1):
        try:
            yield
        except ValueError as error:
            if "no direct method applies" in str(error):
                raise Declined from None
            raise


@contextlib.contextmanager
def engine(name):
    """Leave one engine for inequalities, and Newton's method to finish what splitting begins."""
    with engines.allowing([name, "matrix-free"] if name == "splitting" else [name]):
        try:
            yield
        except engines.NoEngineError:
            raise Declined from None


def name_of(method):
    return getattr(method, "func", method).__module__.removeprefix("opsolve.methods.")


FORCED = {name_of(method) for method in METHODS}


def public_routes(judge):
    """List those of a manufactured problem. An operator also goes through its other doors."""
    others = ["prepare", "pinv", "adjoint of pinv"] if "opaque" in judge.features else []
    return [AUTO, *(Route(name, {"through": name}) for name in others)]


def routes(judge, seed):
    """List those that may accept a problem."""
    found, features = [AUTO], judge.features
    if "lowrank" in features:
        return found
    if seed % 4 == 1 and not features & {"plant", "sparse"}:
        found.append(Route("prepared", {"is_prepared": True}))
    if "opaque" in features:
        found.append(Route("probed", {}, lambda: following(Policy(unprobed=0))))
    is_convex = features & {
        "bounds",
        "inequalities",
        "cones",
        "vertex",
        "conflict",
        "against structure",
    }
    if is_convex or {"equalities", "radius"} <= features:
        name = ("splitting", "matrix-free")[seed // 7 % 2]
        others = ["short", "isotonic", "small", "pivoting", "interior", "newton"]
        names = [name, *(others if is_convex else ())]
        return found + [Route(name, {}, lambda name=name: engine(name)) for name in names]
    named = ["gltr", "lstr"]
    if "radius" not in features:
        named += ["lsqr"] if features & {"GCV", "LCurve", "Discrepancy"} else ["lsqr", "lsmr"]
    name = named[seed // 7 % len(named)]
    if "plant" not in features:  # two kinds of plant name their own
        found.append(Route(name, {"method": name}))
    if "preconditioner" in features or judge.family == "named_krylov":
        return found
    forced = METHODS
    if "equalities" in features:
        forced = [forced[(seed + k) % len(forced)] for k in (0, 7)]
    return found + [
        Route(name_of(m), {}, lambda m=m: only(m, plain_steps="equalities" in features))
        for m in forced
    ]
