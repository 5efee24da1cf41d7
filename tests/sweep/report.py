"""What a sweep has reached, and how well the error estimates did."""

import collections

import numpy as np

from .cases import RULES
from .constraints import KINDS
from .routes import FORCED

DATA = ["easy", "hard", "blur", "deficient", "units", "single", "complex", "batch", "plant"]
SPELLING = ["structure", "sparse", "opaque", "near miss"]
KEYWORDS = ["damp", *RULES, "radius", "near", "x0", "preconditioner", "rtol"]
FITTING = ["penalty", "holes", "standard errors"]
FEATURES = [*DATA, *SPELLING, "lowrank", *KEYWORDS, *KINDS, *FITTING]
#: A sweep of this many problems must reach each cell that `EXPECTED` lists.
ENOUGH = 1000

_ANY_DATA = ["easy", "hard", "units", "single", "complex", "near"]
_ANY_FORM = [*_ANY_DATA, "blur", "deficient", "batch", "structure", "damp", "x0"]
_SEARCHES = [*RULES, "radius"]
_LINEAR = ["bounds", "inequalities", "vertex", "conflict", "against structure"]
_CONVEX = [*_LINEAR, "cones", "radius"]

#: For each route, the features with which it must give an answer.
EXPECTED = {
    **{route: [*_ANY_DATA, "equalities"] for route in FORCED},
    "auto": [feature for feature in FEATURES if feature not in FITTING],
    "fit": [*_ANY_DATA, *FITTING, *_SEARCHES, "damp", "structure", "equalities", "bounds"],
    "fit by trials": [*_ANY_DATA, *FITTING, *_SEARCHES, "structure", "equalities"],
    "fit without fronts": [*_ANY_DATA, *FITTING, "deficient", "structure", "equalities"],
    "fit by lsqr": [*FITTING, "damp"],
    "prepared": [*_ANY_FORM, *_SEARCHES, "equalities", "bounds"],
    "circulant": ["opaque"],
    "probed": [*_ANY_FORM, "opaque", "near miss"],
    **{
        route: [*_ANY_FORM, *_SEARCHES, "equalities"]
        for route in ("assembled", "blocks", "dense", "entrywise", "pencil", "product")
    },
    **{route: [*_ANY_FORM, *_SEARCHES, "equalities", "opaque"] for route in ("gltr", "lstr")},
    "lsqr": [*_ANY_FORM, *RULES, "equalities", "opaque"],
    "lsmr": [*_ANY_FORM, "equalities", "opaque"],
    **{route: [*_ANY_FORM, *_CONVEX, "opaque"] for route in ("splitting", "matrix-free")},
    **{route: [*_ANY_FORM, *_LINEAR, "radius", "opaque"] for route in ("small", "interior")},
    "short": ["easy", "units", "complex", "structure", "damp", "bounds", "inequalities"],
    "pivoting": [*_ANY_DATA, "bounds"],
    "newton": [*_ANY_DATA, "cones", "radius"],
}


def reached(records):
    """Count the answers for each route and feature. A proven conflict is an answer too."""
    return collections.Counter(
        (record.route, feature)
        for record in records
        if record.converged or record.features & {"conflict", "against structure"}
        for feature in record.features
    )


def missing(records):
    counts = reached(records)
    return [(route, f) for route, own in EXPECTED.items() for f in own if not counts[route, f]]


def print_table(records):
    counts, routes = reached(records), sorted({record.route for record in records} | set(EXPECTED))
    print("\nAnswers by method and feature. A dot need not be reached, and ! should have been.")
    for start in (0, len(FEATURES) // 2):
        features = FEATURES[start:][: len(FEATURES) - len(FEATURES) // 2]
        print(f"{'':26}", *(f"{feature[:6]:>6}" for feature in features))
        for route in routes:
            cells = (
                counts[route, f] or ("!" if f in EXPECTED.get(route, ()) else ".") for f in features
            )
            print(f"{route:26}", *(f"{cell:>6}" for cell in cells))


def print_tracking(records):
    ratios = collections.defaultdict(list)
    for record in records:
        if record.converged and record.route == "auto" and "plant" in record.features:
            family = "direct" if record.method.startswith("direct") else "iterative"
            eps = float(np.finfo("f" if record.precision == "single" else "d").eps)
            ratios[f"{family}, {record.precision}"].append(record.estimate / max(record.error, eps))
    levels = [0, 0.01, 0.1, 0.5, 0.9, 0.99, 1]
    print("\nQuantiles of estimate / max(error, eps), over the plants")
    print(f"{'':18}{'count':>6}", *(f"{level:8.0%}" for level in levels))
    for group, values in sorted(ratios.items()):
        quantiles = np.quantile(values, levels, method="nearest")  # an estimate may be infinite
        print(f"{group:18}{len(values):6}", *(f"{value:8.2g}" for value in quantiles))


def describe(record):
    return (
        f"seed {record.seed}: {record.fault}: {record.family} by {record.route} ({record.method}), "
        f"error {record.error:.0e}, standard {record.standard_error:.0e}, "
        f"estimate {record.estimate:.0e}; {' '.join(sorted(record.features))}"
    )
