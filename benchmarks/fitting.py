"""Choosing a smoothing weight, against one solve at that weight."""

import numpy as np
from threadpoolctl import threadpool_limits
from timing import error, race, report_cost

import opsolve


def smoothing_weight(rng):
    t, grid = np.linspace(0, 1, 100_000), np.linspace(0, 1, 256)
    smoothing("100,000 points", np.sin(20 * t) + t, rng)
    smoothing("a 256² grid", np.outer(np.sin(7 * grid), np.cos(4 * grid**2)), rng)


def smoothing(label, truth, rng):
    data, X = truth + 0.1 * rng.standard_normal(truth.shape), opsolve.Unknown(truth.shape)

    def fit(damp):
        bends = [np.diff(X, 2, axis=axis) for axis in range(truth.ndim)]
        return opsolve.solve(X == data, penalty=bends, damp=damp)

    with threadpool_limits(1):
        chosen = fit(opsolve.GCV())
        rivals = {
            "opsolve": lambda: fit(opsolve.GCV()),
            "a fixed weight": lambda: fit(chosen.multiplier**0.5),
        }
        report_cost(f"GCV on {label}", race(rivals, rounds=3)[0], "a fixed weight", 30)
    print(f"    the fit is {error(chosen.x, truth):.1%} off, and the data {error(data, truth):.1%}")
