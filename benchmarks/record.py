"""Record the method, the time and the error on each ordinary problem, and compare two records.

    PYTHONPATH=an/older/src python benchmarks/record.py old.json
    python benchmarks/record.py new.json old.json

The times are processor times on one thread, each the lesser of two runs.
"""

import json
import sys
import time
from pathlib import Path

import neighbours
import numpy as np
from threadpoolctl import threadpool_limits

GROUPS = ["standard", "fields", "applications", "inequalities", "trades", "hard", "programs"]
GROUPS += ["operators", "cliffs", "matrices"]
#: A problem is listed if its time has changed by this factor, beside this many seconds.
CHANGE, GRACE = 1.4, 0.002


def measure(problem):
    ours, seconds = problem(np.random.default_rng(0))[0], []
    while len(seconds) < 2 and sum(seconds) < 1:
        start = time.process_time()
        answer = ours()
        seconds.append(time.process_time() - start)
    result = answer[0] if isinstance(answer, tuple) else answer
    return {"method": result.method, "seconds": min(seconds), "error": result.error_estimate}


def compare(group, new, old):
    ratios = {name: (new[name]["seconds"] + GRACE) / (old[name]["seconds"] + GRACE) for name in new}
    print(f"{group}: geometric mean {np.exp(np.mean(np.log(list(ratios.values())))):.2f}")
    for name, ratio in ratios.items():
        if not 1 / CHANGE < ratio < CHANGE or new[name]["method"] != old[name]["method"]:
            before, after = (
                "{method} {seconds:.3f} s, {error:.0e}".format(**each[name]) for each in (old, new)
            )
            print(f"    {name:36}{ratio:5.2f} × ({before} → {after})")


def main(path, earlier=None):
    record = {}
    for group in GROUPS:
        with threadpool_limits(1):
            problems = neighbours.problems(getattr(neighbours, group))
            record[group] = {problem.__name__: measure(problem) for problem in problems}
        if earlier:
            compare(group, record[group], json.loads(Path(earlier).read_text())[group])
    Path(path).write_text(json.dumps(record, indent=1))


if __name__ == "__main__":
    main(*sys.argv[1:])
