"""The ways to solve one problem: as a user would, and with each method forced."""

import contextlib
from typing import Any, NamedTuple
from unittest import mock

from opsolve._forcing import forcing
from opsolve.constrained import engines
from opsolve.methods.normal_equations import WAYS
from opsolve.methods.table import METHODS


class Declined(Exception):
    """The forced method does not take this problem."""


class Route(NamedTuple):
    name: str
    keywords: dict
    context: Any = contextlib.nullcontext


AUTO = Route("auto", {})
#: What each forced route leaves of the tables. Each way to form a Gram matrix has its own.
ROWS = {
    route: sorted({name, route})
    for name in METHODS
    for route in (WAYS if name == "normal_equations" else [name])
}
ROWS["assembled"] += ROWS.pop("assembled_gram")


@contextlib.contextmanager
def only(name, *, plain_steps):
    """Leave one method, and plain steps after it if they are wanted."""
    names = [*ROWS[name], "unprobed", *(["lsqr"] if plain_steps else [])]
    with (
        forcing(*names),
        mock.patch("opsolve.methods.smith.MIN_ORDER", 1),
        mock.patch("opsolve.methods.transforms._LONG", 1),
    ):
        try:
            yield
        except ValueError as error:
            if "no direct method applies" in str(error):
                raise Declined from None
            raise


@contextlib.contextmanager
def engine(name):
    """Leave one engine for inequalities, and the one that it needs before or after it."""
    with forcing(name, *{"splitting": ["matrix-free"], "warm": ["interior"]}.get(name, [])):
        try:
            yield
        except engines.NoEngineError:
            raise Declined from None


FORCED = list(ROWS)


def public_routes(judge):
    """List those of a manufactured problem. An operator also goes through its other doors."""
    others = ["prepare", "pinv", "adjoint of pinv"] if "opaque" in judge.features else []
    return [AUTO, *(Route(name, {"through": name}) for name in others)]


def routes(judge, seed, preferred=()):
    """List those that may accept a problem."""
    found, features = [AUTO], judge.features
    if "lowrank" in features:
        return found
    if seed % 4 == 1 and not features & {"plant", "sparse"}:
        found.append(Route("prepared", {"is_prepared": True}))
    if "opaque" in features:
        found.append(Route("probed", {}, lambda: forcing("probed")))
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
        others = ["small", "pivoting", "interior", "newton"]
        names = [name, *(others if is_convex else ())]
        if is_convex and not features & {"plant", "sparse"}:
            found.append(Route("warm", {"is_prepared": True}, lambda: engine("warm")))
        return found + [Route(name, {}, lambda name=name: engine(name)) for name in names]
    named = ["gltr", "lstr"]
    if "radius" not in features:
        named += ["lsqr"] if features & {"GCV", "LCurve", "Discrepancy"} else ["lsqr", "lsmr"]
    name = named[seed // 7 % len(named)]
    if "plant" not in features:  # two kinds of plant name their own
        found.append(Route(name, {"method": name}))
    if "preconditioner" in features or judge.family == "named_krylov":
        return found
    forced = FORCED
    if "equalities" in features:
        # Every seventh seed is a plant, so the two must not be seven apart.
        forced = [m for m in forced if m in preferred] or [
            forced[(seed + k) % len(forced)] for k in (0, 8)
        ]
    return found + [
        Route(m, {}, lambda m=m: only(m, plain_steps="equalities" in features)) for m in forced
    ]
