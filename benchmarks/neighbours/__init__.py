"""Ordinary problems, each beside the few lines that a specialist would write for it.

The specialist's code checks nothing, and assumes that the problem is regular. The ratio is
opsolve's time over the specialist's plus 10 ms, each the least of three runs. Where the
numbers to compare are not ``result.x``, opsolve's side returns them after the result.
"""

import inspect
import time

import numpy as np

from . import (
    applications,
    cliffs,
    fields,
    hard,
    inequalities,
    matrices,
    operators,
    programs,
    standard,
    trades,
    untuned,
)

__all__ = [
    "applications",
    "cliffs",
    "compare",
    "fields",
    "hard",
    "inequalities",
    "matrices",
    "operators",
    "problems",
    "programs",
    "report",
    "standard",
    "trades",
    "untuned",
]


def problems(module):
    found = inspect.getmembers(module, inspect.isfunction)
    own = [f for _, f in found if f.__module__ == module.__name__]
    return [
        f for f in own if list(inspect.signature(f).parameters)[:1] == ["rng"] and f.__defaults__
    ]


def compare(problem, *size, allowance=0.01):
    """Print one problem's line, and return its ratio."""
    calls = problem(np.random.default_rng(0), *size)
    seconds, answers = [np.inf, np.inf], [None, None]
    for _ in range(3):
        for side, call in enumerate(calls):
            if seconds[side] == np.inf or seconds[side] < 10:
                start = time.perf_counter()
                answers[side] = call()
                seconds[side] = min(seconds[side], time.perf_counter() - start)
    result, x = answers[0] if isinstance(answers[0], tuple) else (answers[0], answers[0].x)
    parts, theirs = x if isinstance(x, tuple) else [x], np.ravel(answers[1])
    difference = np.linalg.norm(np.concatenate(parts, None) - theirs) / np.linalg.norm(theirs)
    ratio = seconds[0] / (seconds[1] + allowance)
    print(
        f"    {problem.__name__:32}{ratio:5.1f} × ({seconds[0]:.3f} s against {seconds[1]:.3f} s), "
        f"{result.method}, differs by {difference:.0e}"
    )
    tolerance = 1e-3 if problem.__name__ in untuned.WITH_TERMS else 1e-6
    return ratio if result.converged and difference < tolerance else np.inf


def report(module, target, allowance=0.01, largest=10, exceptions=0):
    """Print a module's problems, and their geometric mean beside its target."""
    print(module.__doc__)
    ratios = [compare(problem, allowance=allowance) for problem in problems(module)]
    mean, worst = np.exp(np.mean(np.log(ratios))), max(ratios)
    is_met = mean <= target and sum(ratio > largest for ratio in ratios) <= exceptions
    verdict, but = "met" if is_met else "MISSED", f" for all but {exceptions}" if exceptions else ""
    print(
        f"    geometric mean {mean:.1f}, largest {worst:.1f} "
        f"(targets ≤ {target} and ≤ {largest}{but}: {verdict})"
    )
