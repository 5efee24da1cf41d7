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
DELICATE = ["inconsistent", "zeros", "cancelling", "mass", "slight conflict", "slight room"]
FEATURES = [*DATA, *SPELLING, "lowrank", *KEYWORDS, *KINDS, *FITTING, *DELICATE]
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
    **{route: ["zeros"] for route in ("prepare", "pinv", "adjoint of pinv")},
    "circulant": ["opaque"],
    "probed": [*_ANY_FORM, "opaque", "near miss"],
    **{
        route: [*_ANY_FORM, *_SEARCHES, "equalities"]
        for route in (
            "assembled",
            "block_gram",
            "dense",
            "entrywise_gram",
            "fast_diagonalisation",
            "product",
        )
    },
    **{route: [*_ANY_FORM, *_SEARCHES, "equalities", "opaque"] for route in ("gltr", "lstr")},
    "lsqr": [*_ANY_FORM, *RULES, "equalities", "opaque"],
    "lsmr": [*_ANY_FORM, "equalities", "opaque"],
    **{route: [*_ANY_FORM, *_CONVEX, "opaque"] for route in ("splitting", "matrix-free")},
    **{route: [*_ANY_FORM, *_LINEAR, "radius", "opaque"] for route in ("small", "interior")},
    "pivoting": [*_ANY_DATA, "bounds"],
    "warm": [*_ANY_DATA, "bounds"],
    "newton": [*_ANY_DATA, "cones", "radius"],
}

#: The values of ``result.method`` with which ``method="auto"`` must finish some problem.
CHOSEN = [
    *(f"direct-{name}" for name in ("product", "svd", "eigh", "eig", "smith", "schur")),
    *(f"direct-{name}" for name in ("shifted", "pencil", "sparse", "assembled", "dense")),
    *("preconditioned-cg", "preconditioned-gmres", "cg", "lsqr", "lowrank-adi"),
    *("splitting", "active-set", "interior-point"),
]
#: How many of the slowest problems are named.
SLOWEST = 8


def finished(records):
    """Count the problems that each method finished under ``method="auto"``."""
    return collections.Counter(r.method for r in records if r.route == "auto" and r.converged)


def reached(records):
    """Count the answers for each route and feature. A proven conflict is an answer too."""
    return collections.Counter(
        (record.route, feature)
        for record in records
        if record.converged or record.features & {"conflict", "against structure"}
        for feature in record.features
    )


def missing(records):
    counts, methods = reached(records), finished(records)
    cells = [(route, f) for route, own in EXPECTED.items() for f in own if not counts[route, f]]
    return cells + [("auto", method) for method in CHOSEN if not methods[method]]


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


def print_methods(records):
    counts = finished(records)
    made = finished(record for record in records if "manufactured" in record.features)
    print('\nProblems that each method finished under "auto"')
    print(f"{'':26}{'all':>6}{'manufactured':>14}")
    for method in sorted({*counts, *CHOSEN}, key=lambda method: (-counts[method], method)):
        print(f"{method:26}{counts[method]:6}{made[method]:14}")


def print_kinds(outcomes):
    print(f"\n{'Kind':14}{'problems':>10}{'seconds':>10}{'false alarms':>14}{'with a fault':>14}")
    for kind in sorted({outcome.kind for outcome in outcomes}):
        own = [outcome for outcome in outcomes if outcome.kind == kind and outcome.records]
        seconds = sum(outcome.seconds for outcome in own)
        alarms = sum(record.is_false_alarm for outcome in own for record in outcome.records)
        faults = sum(any(record.fault for record in outcome.records) for outcome in own)
        print(f"{kind:14}{len(own):10}{seconds:10.1f}{alarms:14}{faults:14}")


def print_slowest(outcomes):
    print("\nThe slowest problems")
    for seed, kind, seconds, records in sorted(outcomes, key=lambda o: -o.seconds)[:SLOWEST]:
        what = f", {records[0].family} by {records[0].method}" if records else ""
        print(f"{seconds:8.1f} s  {kind} seed {seed}{what}")


def describe(record):
    return (
        f"seed {record.seed}: {record.fault or 'false alarm'}: "
        f"{record.family} by {record.route} ({record.method}), "
        f"error {record.error:.0e}, standard {record.standard_error:.0e}, "
        f"estimate {record.estimate:.0e}; {' '.join(sorted(record.features))}"
    )
