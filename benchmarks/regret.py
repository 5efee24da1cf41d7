"""The planner's regret: its time over that of the best method when each is forced in turn.

The ladder crosses families of equations, orders, shapes, kinds of coefficient and keywords. Each
time is the lesser of two runs on one thread, and the best method gets 5 ms of grace.
"""

import contextlib
import itertools
import time
import warnings

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

from opsolve import Unknown, solve
from opsolve._forcing import forcing
from opsolve.constrained.engines import ENGINES, NoEngineError
from opsolve.methods.table import NAMES

GRACE, TARGET = 0.005, 3
#: No solve may take longer. A forced one is cut off once it cannot be the best.
LONGEST = 20.0
SHAPES = [(30, 30), (100, 100), (300, 300), (300, 10), (1000, 10), (1000, 1000)]
#: Bounds and equalities are left out beyond this many entries, where a solve takes minutes.
CONSTRAINED = 10_000


def coefficient(rng, n, kind):
    G = rng.normal(size=(n, n)) / n**0.5
    Q = np.linalg.qr(G)[0] if kind == "stiff" else None
    return {
        "random": lambda: G,
        "shifted": lambda: G + 2 * np.eye(n),
        "definite": lambda: G @ G.T + 0.1 * np.eye(n),
        "stiff": lambda: Q * np.geomspace(1e-4, 1, n) @ Q.T,
        "triangular": lambda: np.triu(G) + np.eye(n),
        "banded": lambda: np.triu(np.tril(G, 2), -2) * n**0.5 + 4 * np.eye(n),
        "dominant": lambda: G + 6 * np.eye(n),
    }[kind]()


def sparse_fit(rng, X, A, B):
    M = sp.random_array((4 * X.size, X.size), density=min(5 / X.size, 1), rng=rng, format="csr")
    return [M @ X.ravel()]


#: From the unknown and a coefficient for each axis to the left sides.
FAMILIES = {
    "Sylvester": lambda rng, X, A, B: [A @ X + X @ B],
    "Lyapunov": lambda rng, X, A, B: [A @ X + X @ A.T],
    "Stein": lambda rng, X, A, B: [X - (A / 9) @ X @ B],
    "AXB + CXD": lambda rng, X, A, B: [A @ X @ B + A.T[::-1] @ X @ (B.T[::-1] / 2)],
    "AXB": lambda rng, X, A, B: [A @ X @ B],
    "sparse fit": sparse_fit,
    "smoother": lambda rng, X, A, B: [X, 3 * np.diff(X, 2, axis=0), 3 * np.diff(X, 2, axis=1)],
}
KINDS = ["random", "shifted", "definite", "stiff", "triangular", "banded", "dominant"]
VARIANTS = {
    "plain": lambda X: {},
    "damped": lambda X: {"damp": 0.1},
    "bounded": lambda X: {"subject_to": X >= 0},
    "equality": lambda X: {"subject_to": X.sum() == 1},
}


def ladder(stride):
    """Yield every ``stride``-th rung: its name, its equations and its keywords."""
    rungs = itertools.product(SHAPES, FAMILIES, VARIANTS, KINDS)
    order = np.random.default_rng(0).permutation(len(rungs := list(rungs)))
    for number in sorted(order[::stride]):
        (shape, family, variant, kind), rng = rungs[number], np.random.default_rng(number)
        is_lopsided = family == "Lyapunov" and shape[0] != shape[1]
        is_huge = np.prod(shape) > CONSTRAINED and (variant != "plain" or family == "sparse fit")
        if not (is_lopsided or (is_huge and (variant != "damped" or min(shape) > 300))):
            X, (A, B) = Unknown(shape), (coefficient(rng, n, kind) for n in shape)
            if kind == "dominant":
                B = coefficient(rng, shape[1], "random")
            equations = [S == rng.normal(size=S.shape) for S in FAMILIES[family](rng, X, A, B)]
            yield f"{family}, {shape}, {kind}, {variant}", equations, VARIANTS[variant](X)


def timed(equations, keywords, names=(), limit=LONGEST):
    """Return the seconds and the method, or infinity if it gives no answer within the limit."""
    seconds, method = np.inf, None
    with contextlib.suppress(ValueError, NoEngineError), forcing(*names):
        for _ in range(2):
            start = time.perf_counter()
            if not (result := solve(equations, **keywords, time_limit=limit)).converged:
                break
            seconds, method = min(seconds, time.perf_counter() - start), result.method
            if seconds > 1:
                break
    return seconds, method


def regret(rng=None, stride=7):
    ratios = []
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for name, equations, keywords in ladder(stride):
            ours, method = timed(equations, keywords)
            best, rival = min(ours, LONGEST), method
            for forced in ENGINES if "bounded" in name else NAMES:
                if best > 2 * GRACE:
                    found = timed(equations, keywords, [forced], 2 * best)
                    best, rival = min((best, rival), found, key=lambda pair: pair[0])
            ratios.append(min(ours, LONGEST) / (best + GRACE))
            if ratios[-1] > TARGET / 1.5:
                print(
                    f"    {name}: {ratios[-1]:.1f} ×, {method} {ours:.3f} s, {rival} {best:.3f} s"
                )
    over = sum(ratio > TARGET for ratio in ratios)
    verdict = "MISSED" if over else "met"
    print(
        f"    {len(ratios)} problems, {over} over {TARGET}, largest {max(ratios):.1f} ({verdict})"
    )
