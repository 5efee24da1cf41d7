"""Run the sweep, and exit with 1 on any fault, too many false alarms, or a cell not reached."""

import argparse
import collections
import functools
import itertools
import multiprocessing
import os
import sys

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from . import checks, report, schedule
from .pinned import two_ill_conditioned_products, two_products_near_a_guess

#: The largest share of the problems that may warn about a good answer.
FALSE_ALARMS = 0.01
SELDOM_DRAWN = (two_ill_conditioned_products, two_products_near_a_guess)


def run_pinned(case):
    return schedule.Outcome(0, "case", 0.0, checks.run(0, checks.CaseJudge(case())))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("first_seed", type=int, nargs="?", default=0)
    parser.add_argument("--processes", type=int, default=min(os.cpu_count() or 1, 8))
    parser.add_argument("--route", action="append", help="only this route, such as auto")
    parser.add_argument("--kind", action="append", choices=schedule.KINDS, help="only this kind")
    options = parser.parse_args()
    is_whole = not (options.route or options.kind)
    run = functools.partial(
        schedule.run, kinds=options.kind or list(schedule.KINDS), names=options.route
    )
    seeds, outcomes = range(options.first_seed, options.first_seed + options.count), []
    with multiprocessing.Pool(options.processes) as pool:
        pinned = map(run_pinned, SELDOM_DRAWN if is_whole else ())
        drawn = itertools.chain.from_iterable(pool.imap_unordered(run, seeds, 5))
        for outcome in itertools.chain(pinned, drawn):
            outcomes.append(outcome)
            for record in outcome.records:
                if record.fault or record.is_false_alarm:
                    print(f"{outcome.kind} {report.describe(record)}", flush=True)
    records = [record for outcome in outcomes for record in outcome.records]
    if is_whole:
        report.print_table(records)
    report.print_tracking(records)
    report.print_methods(records)
    report.print_kinds(outcomes)
    report.print_slowest(outcomes)
    automatic = [record for record in records if record.route == "auto"]
    faults = {(record.seed, record.fault.partition(":")[0]) for record in records if record.fault}
    alarms = sum(record.is_false_alarm for record in automatic)
    print(f"\n{len(automatic)} problems, {len(records)} solves")
    sharp = sum(record.standard_is_right for record in automatic)
    print(f"{sharp:6}  problems that the standard tool gets right")
    print(f"{alarms:6}  problems with a warning about a good answer")
    print(f"{len({seed for seed, _ in faults}):6}  problems with a fault")
    for name, count in collections.Counter(name for _, name in faults).most_common():
        print(f"{count:12}  {name}")
    missing = report.missing(records) if is_whole and options.count >= report.ENOUGH else []
    for route, feature in missing:
        print(f"not reached: {route} with {feature}")
    return bool(faults or missing or alarms > max(FALSE_ALARMS * len(automatic), 2))


if __name__ == "__main__":
    sys.exit(main())
