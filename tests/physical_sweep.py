"""A seeded sweep in physical units: ``python tests/physical_sweep.py COUNT [FIRST_SEED]``.

The error in X is measured against a high-precision answer, beside that of the standard SciPy call
in the same precision. No problem may show a fault, and under 1 % may warn about a good answer.
To look into one, call ``physical_problems.draw(seed).solve()``.
"""

import argparse
import collections
import copy
import itertools
import sys
import time
import warnings
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from physical_problems import KINDS, draw, kind_of
from physical_reference import UnconfirmedError, norm

import opsolve as ops

STANDARD_IS_RIGHT = {"double": 1e-6, "single": 1e-3}
OURS_IS_WRONG = {"double": 1e-4, "single": 1e-2}
GOOD, FAR_OFF = 1e-8, 0.3
SKIPPED = "skipped"
FALSE_ALARM = "warned about a good answer"


class Record(NamedTuple):
    """One problem's outcome. The method is SKIPPED if there is no reference to judge it by."""

    kind: str
    dtype: str
    method: str
    error: float = np.nan
    standard_error: float = np.nan
    estimate: float = np.nan
    warned: bool = False
    converged: bool = False
    seconds: float = 0.0
    fault: str | None = None

    @property
    def precision(self):
        return "single" if np.finfo(self.dtype).bits == 32 else "double"

    @property
    def false_alarm(self):
        return self.warned and self.error < GOOD

    @property
    def outcome(self):
        if self.fault:
            return "FAULT: " + self.fault.partition(":")[0]
        if self.method == SKIPPED:
            return "skipped, for want of a reference"
        if not self.converged:
            return "gave up, and the standard tool is not right either"
        if self.false_alarm:
            return FALSE_ALARM
        return "converged, with a warning" if self.warned else "converged"


def relative_error(parts, expected):
    """Return the worst relative error among the unknowns."""
    worst = np.max([norm(x - y) / norm(y) for x, y in zip(parts, expected, strict=True)])
    return float(worst) if np.isfinite(worst) else np.inf


def standard_error(problem, expected):
    try:
        return relative_error(problem.standard(), expected)
    except (np.linalg.LinAlgError, ValueError):  # singular, or overflowed on the way
        return np.inf


def same(A, B):
    return (A != B).nnz == 0 if sp.issparse(A) else np.array_equal(A, B)


def accuracy_fault(record):
    standard_is_right = record.standard_error < STANDARD_IS_RIGHT[record.precision]
    if not record.converged:
        return "gave up where the standard tool is right" if standard_is_right else None
    wrong = record.error > max(100 * record.standard_error, OURS_IS_WRONG[record.precision])
    if wrong and standard_is_right:
        return "wrong where the standard tool is right"
    if record.error > FAR_OFF and not record.warned:
        return "30 % off in silence"
    return None


def run(seed):
    """Solve one problem, and judge the answer. Only the first of its faults is named."""
    with warnings.catch_warnings(action="ignore"):
        problem = draw(seed)
        try:
            expected = problem.reference()
        except (UnconfirmedError, np.linalg.LinAlgError):
            return Record(problem.kind, problem.dtype.name, SKIPPED)
        theirs = standard_error(problem, expected)

    copies, start = copy.deepcopy(problem.inputs), time.perf_counter()
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = problem.solve()
        except Exception as error:
            return Record(problem.kind, problem.dtype.name, "crashed", fault=f"crash: {error!r}")
    seconds = time.perf_counter() - start

    parts = result.x if isinstance(result.x, tuple) else [result.x]
    record = Record(
        kind=problem.kind,
        dtype=problem.dtype.name,
        method=result.method,
        error=relative_error(parts, expected),
        standard_error=theirs,
        estimate=float(result.error_estimate),
        warned=any(issubclass(w.category, ops.AccuracyWarning) for w in caught),
        converged=bool(result.converged),
        seconds=seconds,
    )
    fault = accuracy_fault(record)
    if not all(map(same, problem.inputs, copies)):
        fault = "an input was changed"
    elif any(part.dtype != problem.dtype for part in parts):
        fault = "wrong dtype"
    elif not fault and result.unique is False and record.converged and not record.warned:
        fault = "called not unique, in silence"
    return record._replace(fault=fault)


def passes(records):
    judged = [record for record in records if record.method != SKIPPED]
    false_alarms = sum(record.false_alarm for record in judged)
    return not any(record.fault for record in judged) and false_alarms < 0.01 * len(judged)


def describe(seed, record):
    return (
        f"seed {seed}: {record.outcome}: {record.kind}, {record.dtype}, "
        f"{record.method}, error {record.error:.1e}, standard {record.standard_error:.1e}, "
        f"estimate {record.estimate:.1e}, {record.seconds:.1f} s"
    )


def print_counts(title, labels):
    print(f"\n{title}")
    for label, number in sorted(collections.Counter(labels).items()):
        print(f"{number:6}  {label}")


def print_tracking(records):
    ratios = collections.defaultdict(list)
    for record in records:
        if record.converged:
            family = "direct" if record.method.startswith("direct") else "iterative"
            error = max(record.error, float(np.finfo(record.dtype).eps))
            ratios[f"{family}, {record.precision}"].append(record.estimate / error)
    levels = [0, 0.01, 0.1, 0.5, 0.9, 0.99, 1]
    print("\nQuantiles of estimate / max(error, eps), over the converged answers")
    print(f"{'':18}{'count':>6}", *(f"{level:8.0%}" for level in levels))
    for group, values in sorted(ratios.items()):
        quantiles = np.quantile(values, levels, method="nearest")  # an estimate may be infinite
        print(f"{group:18}{len(values):6}", *(f"{value:8.2g}" for value in quantiles))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("first_seed", type=int, nargs="?", default=0)
    parser.add_argument("--kind", choices=KINDS, help="take only the seeds of this kind")
    options = parser.parse_args()
    seeds = (s for s in itertools.count(options.first_seed) if options.kind in (None, kind_of(s)))

    records, start = [], time.perf_counter()
    for seed in itertools.islice(seeds, options.count):
        record = run(seed)
        records.append(record)
        if record.fault or record.false_alarm or record.seconds > 3:
            print(describe(seed, record), flush=True)

    judged = [record for record in records if record.method != SKIPPED]
    print_counts("By outcome", (record.outcome for record in records))
    print_counts("By method", (record.method for record in judged))
    print_tracking(records)
    print(f"\n{sum(record.false_alarm for record in judged)} of {len(judged)} {FALSE_ALARM}")
    solving = sum(record.seconds for record in records)
    print(f"{time.perf_counter() - start:.0f} s, of which {solving:.0f} s in opsolve")
    return 0 if passes(records) else 1


if __name__ == "__main__":
    sys.exit(main())
