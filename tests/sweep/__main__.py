"""Run the sweep, and exit with 1 on any fault, too many false alarms, or a cell not reached."""

import argparse
import collections
import itertools
import multiprocessing
import os
import sys

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from . import checks, report
from .pinned import two_ill_conditioned_products, two_products_near_a_guess

#: The largest share of the problems that may warn about a good answer.
FALSE_ALARMS = 0.01


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("first_seed", type=int, nargs="?", default=0)
    parser.add_argument("--processes", type=int, default=min(os.cpu_count() or 1, 8))
    options = parser.parse_args()
    seeds, records = range(options.first_seed, options.first_seed + options.count), []
    seldom_drawn = [
        checks.run(0, checks.CaseJudge(case()))
        for case in (two_ill_conditioned_products, two_products_near_a_guess)
    ]
    with multiprocessing.Pool(options.processes) as pool:
        for found in itertools.chain(seldom_drawn, pool.imap_unordered(checks.run_all, seeds, 5)):
            records += found
            for record in found:
                if record.fault:
                    print(report.describe(record), flush=True)
    report.print_table(records)
    report.print_tracking(records)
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
    missing = report.missing(records) if options.count >= report.ENOUGH else []
    for route, feature in missing:
        print(f"not reached: {route} with {feature}")
    return bool(faults or missing or alarms > max(FALSE_ALARMS * len(automatic), 2))


if __name__ == "__main__":
    sys.exit(main())
