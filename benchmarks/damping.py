"""Each damping rule's error on blurred photographs, over that of the best damping in hindsight."""

import itertools
import sys
from pathlib import Path

import numpy as np
from scipy.optimize import minimize_scalar
from timing import error

from opsolve import GCV, Discrepancy, LCurve, Sandwich, prepare

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import papers

PHOTOGRAPHS = ("camera", "coins", "moon")


def ratios(name, sigma, noise):
    """Return each rule's ratio, exactly and matrix-free."""
    A, F, G, noise_norm = papers.blurred(name, sigma, noise, n=128)
    solver = prepare(Sandwich(A, A.T))
    best = minimize_scalar(lambda t: error(solver(G, damp=10**t).x, F), bounds=(-5, 0)).fun
    return [
        error(solver(G, damp=rule, method=method, rtol=1e-6).x, F) / best
        for rule in (Discrepancy(noise_norm), GCV(), LCurve())
        for method in ("direct", "lsqr")
    ]


if __name__ == "__main__":
    print(f"The worst of {', '.join(PHOTOGRAPHS)} at 128×128: exact, and matrix-free")
    print(f"{'σ':>6} {'noise':>6} {'Discrepancy':>13} {'GCV':>13} {'LCurve':>13}")
    for sigma, noise in itertools.product((0.01, 0.02, 0.04), (0.001, 0.01, 0.05)):
        worst = np.max([ratios(name, sigma, noise) for name in PHOTOGRAPHS], axis=0)
        print(f"{sigma:6} {noise:6.1%}", *(f"{ratio:6.2f}" for ratio in worst), flush=True)
