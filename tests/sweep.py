"""A seeded sweep of random problems: ``python tests/sweep.py COUNT [FIRST_SEED]``.

No solve may crash, leak a warning or change its input. A result marked converged must pass three
checks that share no code with the package:

1. It is feasible, and on the boundary if the bound has a multiplier.
2. Its backward error is within twice the tolerance, plus 100 eps. The residual and the gradient for
   this come from 50-digit arithmetic, and the estimate is Karlson and Waldén's.
3. If the nonzero singular values span less than eps^(-1/5), it is the dense oracle's answer. This
   is what tests the least norm.
"""

import collections
import contextlib
import copy
import sys
import warnings
from unittest import mock

import mpmath
import numpy as np
import oracle
from catalogue import matrix_free, structures
from numpy.linalg import norm
from oracle import flat, matrix, random
from scipy.linalg import null_space

import opsolve as ops
from opsolve import Sandwich
from opsolve.direct import dense
from opsolve.solvers import methods

METHODS = ["auto", "auto", "direct", "lsqr", "lsmr", "gltr", "lstr"]
KINDS = [
    "product",
    "free",
    "sylvester",
    "commutator",
    "two terms",
    "sum",
    "two unknowns",
    "transposed",
]
exact = np.frompyfunc(lambda x: mpmath.mpc(complex(x)), 1, 1)
mpmath.mp.dps = 50


def pick(rng, options):
    return options[rng.integers(len(options))]


def draw_operator(rng, dtype, scale):
    """Return the operator, its terms' matrices in full precision, and the arrays in it."""
    kind, digits = pick(rng, KINDS), pick(rng, [0.5, 1, 2, 4, 8, 12])
    m, n, p, q = (int(k) for k in rng.integers(1, 7, 4))
    p = n if kind == "commutator" or rng.random() < 0.5 else p
    m, q = (n, p) if kind in ("sylvester", "commutator", "two terms") else (m, q)

    def factor(rows, columns, size=1.0):
        rank = min(rows, columns) if rng.random() < 0.7 else rng.integers(1, min(rows, columns) + 1)
        return size * matrix(rng, rows, columns, dtype, rank=rank, condition=10 ** (digits / 2))

    pairs = [(factor(m, n, scale), factor(p, q))]
    if kind in ("sylvester", "commutator"):
        A = pairs[0][0]
        B = -A if kind == "commutator" else factor(p, p, scale)
        if kind == "sylvester":  # a shift makes it stable
            A = A - scale * pick(rng, [0, 0, 1, 2]) * np.eye(n, dtype=dtype)
        pairs = [(A, np.eye(p, dtype=dtype)), (np.eye(n, dtype=dtype), B)]
    extra = {"two terms": 1, "sum": 2, "two unknowns": 1}.get(kind, 0)
    pairs += [(factor(m, n, scale * pick(rng, [1, 0.01])), factor(p, q)) for _ in range(extra)]
    terms = [np.kron(exact(A), exact(B).T) for A, B in pairs]
    if kind == "two unknowns":
        return ops.MultiSandwich(pairs), [np.hstack(terms)], pairs
    if kind == "transposed":
        (A, B), order = pairs[0], np.arange(m * q).reshape(m, q).T.ravel()
        return ops.Transpose((m, q)) @ Sandwich(A, B), [terms[0][order]], pairs
    wrap = matrix_free if kind == "free" else np.asarray
    return sum(Sandwich(wrap(A), B) for A, B in pairs), terms, pairs


def draw(seed):
    rng = np.random.default_rng(seed)
    dtype = np.dtype(pick(rng, "ddDDfF"))
    reach = 50 if dtype.char in "dD" else 8
    a, c = (10.0 ** (reach * pick(rng, [0, 0, -1, 1, rng.uniform(-1, 1)])) for _ in range(2))
    op, terms, arrays = draw_operator(rng, dtype, a)
    keywords, equations, size = {"method": pick(rng, METHODS)}, [], c / a

    def unknown():
        return size * random(rng, op.shape[1], dtype)

    C = op @ unknown() + pick(rng, [0, 0, 1e-6, 1]) * c * random(rng, op.shape[0], dtype)
    n, p = op.input_shape
    if n == p and isinstance(n, int) and rng.random() < 0.5:
        known = list(structures(n, dtype, rng).values())[:14]  # those that are subspaces
        keywords["structure"], equation = pick(rng, known)
        equations = [equation]
        if rng.random() < 0.3:
            basis, _ = keywords["structure"].parametrize((n, n), dtype)
            value = (basis @ (basis.H @ unknown()))[n - 1 : n]
            keywords["structure"] &= ops.Fixed(([0], [n - 1]), value)
            equations.append(lambda X: X[0, n - 1] - value / size)
    if rng.random() < 0.3:
        keywords["near"] = unknown()
    if rng.random() < 0.2:
        keywords["rtol"] = pick(rng, [0, 0, 1e-3])
    if rng.random() < 0.25:
        keywords["damp"] = a * 10 ** rng.uniform(-6, 1)
    elif rng.random() < 0.1 and keywords["method"] != "lsmr":
        noise = float(norm(C / c)) * c * 0.3
        keywords["damp"] = pick(rng, [ops.GCV(), ops.LCurve(), ops.Discrepancy(noise)])
        return op, terms, arrays, C, keywords, equations, a, c
    if rng.random() < 0.5 and keywords["method"] not in ("lsqr", "lsmr"):
        keywords["radius"] = size * 10 ** rng.uniform(-1, pick(rng, [3, 3, 10]))
    elif rng.random() < 0.25:
        keywords["x0"] = unknown()
    elif rng.random() < 0.25 and not equations and keywords["method"] != "direct":
        keywords["preconditioner"] = matrix(rng, op.shape[1], op.shape[1], dtype)
    return op, terms, arrays, C, keywords, equations, a, c


def run(seed):
    """Solve one problem, and return its outcome and its backward error over the bound."""
    op, terms, arrays, C, keywords, equations, a, c = draw(seed)
    inputs = [*sum(arrays, ()), C, *(v for v in keywords.values() if isinstance(v, np.ndarray))]
    copies = copy.deepcopy(inputs)
    # Most automatic solves go without the dense method, as large problems must.
    as_if_large = mock.patch.object(
        methods, "METHODS", [m for m in methods.METHODS if m is not dense.offer]
    )
    with (
        as_if_large if keywords["method"] == "auto" and seed % 4 else contextlib.nullcontext(),
        mock.patch("opsolve.direct.smith.MIN_ORDER", 1),
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        try:
            result = ops.lstsq(op, C, **keywords)
        except ValueError as error:
            assert "too small to reach" in str(error), error
            return "refused: radius cannot reach the structure", 0
    categories = [w.category for w in caught]
    if not result.converged:
        assert categories == [ops.ConvergenceWarning]
    elif result.error_estimate > 0.01:
        assert categories == [ops.AccuracyWarning]
    else:  # the rank may have been a close call
        assert categories in ([], [ops.AccuracyWarning])
    assert all(map(np.array_equal, inputs, copies)), "an input was changed"
    assert flat(result.x).dtype == C.dtype
    if not result.converged:
        return f"not converged: {result.status.name}", 0
    return "converged", verify(result, op, terms, C, keywords, equations, a, c)


def verify(result, op, terms, C, keywords, equations, a, c):
    """Check a converged result, in units in which the operator and the data are near 1."""
    eps, size, shape = float(np.finfo(C.dtype).eps), c / a, op.input_shape
    rtol, complex_ = keywords.get("rtol", eps ** (2 / 3)), C.dtype.kind == "c"
    M, x, b = sum(terms) / a, exact(flat(result.x)) / size, exact(C) / c
    near = exact(keywords.get("near", np.zeros(len(x)))) / size
    multiplier = result.multiplier / a / a
    r = b - M @ x
    g = np.conj(M).T @ r - multiplier * (x - near)
    M, x, b, near, r, g = (v.astype(complex) for v in (M, x, b, near, r, g))
    L = sum(norm((term / a).astype(complex), 2) for term in terms)

    damp, radius = keywords.get("damp", 0), keywords.get("radius", np.inf) / size
    damp = damp / a if np.isscalar(damp) else np.sqrt(multiplier)
    slack = 100 * eps * (norm(x) + norm(near))
    assert all(norm(equation(x.reshape(shape))) <= slack for equation in equations)
    assert norm(x - near) <= radius + slack, "outside the ball"
    if multiplier > damp**2 * (1 + 1e-9):
        assert norm(x - near) >= radius * (1 - rtol) - slack, "not on the boundary"

    def real(v):
        return np.concatenate([v.real, v.imag]) if complex_ else v.real

    directions = np.hstack([np.eye(len(x)), 1j * np.eye(len(x))]) if complex_ else np.eye(len(x))
    Z = np.eye(directions.shape[1])
    if equations:
        origin = np.zeros(shape)
        E = np.array(
            [real(flat([f(d.reshape(shape)) - f(origin) for f in equations])) for d in directions.T]
        ).T
        Z = null_space(E.round(9)) if E.round(9).any() else Z
    start = keywords["x0"].astype(complex) / size if "x0" in keywords else near
    reference = max(norm(b), L * norm(start), damp * norm(start - near))
    residual = np.hypot(norm(r), np.sqrt(multiplier) * norm(x - near))
    scale = np.hypot(L, np.sqrt(multiplier))
    extent = np.hypot(norm(x) + norm(near), reference / scale)
    ratio = 0.0
    if Z.size and residual:
        _, s, VT = np.linalg.svd(real(M @ directions) @ Z)
        s = np.pad(s, (0, len(VT) - len(s)))
        weights = np.sqrt(s**2 + multiplier + (residual / extent) ** 2)
        error = norm(VT @ (Z.T @ real(g)) / weights) / (extent * scale)
        ratio = error / (2 * rtol + 100 * eps)
        assert ratio <= 1, f"backward error {error:.1e}"

    # Rounding the data to single precision leaves singular values that are neither zero nor not.
    s = np.linalg.svd(real(M @ directions) @ Z, compute_uv=False) if Z.size else np.zeros(0)
    clear = (s > L * eps**0.2) | (s < L * 1e-15)
    if clear.all() and rtol < 1e-4 and (damp or "preconditioner" not in keywords):
        shapes = list(shape) if isinstance(shape[0], tuple) else shape
        anchor = near if damp else start
        expected = oracle.solve(
            M * (s > L * 1e-15).any(),
            b,
            shapes,
            equations,
            near=anchor,
            damp=damp,
            radius=None if np.isinf(radius) else radius,
            complex_=complex_,
        )
        condition = L / s[s > L * 1e-15].min(initial=L)
        # Damping below the tolerance cannot be told from none, and rounding fills the null space.
        unresolved = (s < L * 1e-15).any() or len(s) < Z.shape[1]
        spread = condition**2 + (unresolved * (L / damp) ** 2 if damp else 0)
        bound = 10 * (rtol + 100 * eps) * spread * extent
        assert norm(x - flat(expected.x)) <= bound, "not the oracle's answer"
    return ratio


if __name__ == "__main__":
    count, first = int(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 0
    outcomes, worst = collections.Counter(), 0
    for seed in range(first, first + count):
        try:
            outcome, ratio = run(seed)
        except Exception as error:
            print(f"seed {seed}: {error!r}", flush=True)
            outcome, ratio = "FAILED", 0
        outcomes[outcome] += 1
        worst = max(worst, ratio)
    for outcome, number in sorted(outcomes.items()):
        print(f"{number:6}  {outcome}")
    print(f"largest backward error, as a fraction of its bound: {worst:.2f}")
    sys.exit(bool(outcomes["FAILED"]))
