"""Row 11: ordinary problems, each beside the few lines that a specialist would write for it.

The specialist's code checks nothing, and assumes that the problem is regular. The ratio is
opsolve's time over the specialist's plus 10 ms, each the least of three runs.
"""

import inspect
import time

import numpy as np

from . import fields, standard


def problems(module):
    found = inspect.getmembers(module, inspect.isfunction)
    own = [f for _, f in found if f.__module__ == module.__name__]
    return [
        f for f in own if list(inspect.signature(f).parameters)[:1] == ["rng"] and f.__defaults__
    ]


def compare(problem, *size):
    """Print one problem's line, and return its ratio."""
    calls = problem(np.random.default_rng(0), *size)
    seconds, answers = [np.inf, np.inf], [None, None]
    for _ in range(3):
        for side, call in enumerate(calls):
            if seconds[side] == np.inf or seconds[side] < 10:
                start = time.perf_counter()
                answers[side] = call()
                seconds[side] = min(seconds[side], time.perf_counter() - start)
    result, theirs = answers[0], np.ravel(answers[1])
    parts = result.x if isinstance(result.x, tuple) else [result.x]
    difference = np.linalg.norm(np.concatenate(parts, None) - theirs) / np.linalg.norm(theirs)
    ratio = seconds[0] / (seconds[1] + 0.01)
    print(
        f"    {problem.__name__:32}{ratio:5.1f} × ({seconds[0]:.3f} s against {seconds[1]:.3f} s), "
        f"{result.method}, differs by {difference:.0e}"
    )
    return ratio if result.converged and difference < 1e-6 else np.inf


def report():
    for module in (standard, fields):
        print(f"11. {module.__doc__}")
        ratios = list(map(compare, problems(module)))
        mean, worst = np.exp(np.mean(np.log(ratios))), max(ratios)
        verdict = "met" if mean <= 2 and worst <= 10 else "MISSED"
        print(
            f"    geometric mean {mean:.1f}, largest {worst:.1f} (targets ≤ 2 and ≤ 10: {verdict})"
        )
