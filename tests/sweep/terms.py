"""Costs with terms, beside every other feature, against CVXPY on the same problem in mild units.

Each expression is a function of the unknowns, which works on arrays too. The oracle takes its
matrix on real coordinates from those, so it shares nothing with opsolve.
"""

import contextlib
import warnings
from typing import Any, NamedTuple
from unittest import mock

import cvxpy as cp
import numpy as np
from catalogue import matrix_free
from numpy.linalg import norm
from oracle import flat, matrix, random
from scipy.linalg import null_space

import opsolve as ops

from .checks import Record
from .source import Source

#: By how much a converged cost or constraint may be off, in double and in single precision.
TOLERANCES = 2e-5, 1e-3
#: A cost counts as at least this part of that at zero.
VANISHING = 1e-4, 1e-2


def moduli(parts):
    return cp.norm(cp.vstack([cp.vec(part, "C") for part in parts]), axis=0)


def embedded(parts):
    return parts[0] if len(parts) == 1 else cp.bmat([[parts[0], -parts[1]], [parts[1], parts[0]]])


def variation(parts):
    D, R = (np.vstack([np.diff(np.eye(n), axis=0), np.zeros(n)]) for n in parts[0].shape)
    return cp.sum(moduli([each for part in parts for each in (D @ part, part @ R.T)]))


#: Each term of a matrix in opsolve's spelling and in CVXPY's, given its real and imaginary parts.
NORMS = {
    "1-norm": (lambda E, c: abs(E).sum(), lambda parts: cp.sum(moduli(parts))),
    "weighted": (
        lambda E, c: (np.arange(E.shape[1]) * abs(E)).sum(),
        lambda parts: np.tile(np.arange(parts[0].shape[1]), parts[0].shape[0]) @ moduli(parts),
    ),
    "largest": (lambda E, c: abs(E).max(), lambda parts: cp.max(moduli(parts))),
    "2-norm": (lambda E, c: norm(E), lambda parts: cp.norm(moduli(parts))),
    "nuclear": (lambda E, c: norm(E, "nuc"), lambda p: cp.normNuc(embedded(p)) / len(p)),
    "spectral": (lambda E, c: norm(E, 2), lambda parts: cp.sigma_max(embedded(parts))),
    "groups": (lambda E, c: norm(E, axis=1).sum(), lambda p: cp.sum(cp.norm(cp.hstack(p), axis=1))),
}
TERMS = NORMS | {
    "tv": (lambda E, c: ops.tv(E), variation),
    "huber": (lambda E, c: ops.huber(E, c / 2) / c, lambda p: cp.sum(cp.huber(moduli(p), 0.5))),
    "pinball": (
        lambda E, c: ops.pinball(E.real, 0.3),
        lambda parts: cp.sum(cp.maximum(0.3 * parts[0], -0.7 * parts[0])),
    ),
}
STRUCTURES = [
    (ops.Symmetric(), lambda X: X - X.T),
    (ops.Hermitian(), lambda X: X - X.conj().T),
    (ops.Toeplitz(), lambda X: X[1:, 1:] - X[:-1, :-1]),
    (ops.Banded(1, 1), lambda X: np.triu(X, 2) + np.tril(X, -2)),
]


class Both(NamedTuple):
    """A part of the problem, as a function of opsolve's unknowns and as the oracle has it."""

    ours: Any
    theirs: Any


class Draw(Source):
    def __init__(self, seed):
        super().__init__((seed, 11))
        self.n, self.count = int(self.rng.integers(3, 7)), self.pick(1, 1, 1, 2)
        self.features = {"single" if self.single else "double", "complex" * self.complex}
        self.structure = self.pick(*STRUCTURES) if self.has("structure", 0.3) else (None, None)
        self.size = self.count * self.n**2 * (1 + self.complex)
        ties = [
            flat([self.structure[1](X) for X in self.unknowns(e)])
            for e in np.eye(self.size)
            if self.structure[0]
        ]
        self.basis = (
            null_space(np.vstack([np.real(ties).T, np.imag(ties).T])) if ties else np.eye(self.size)
        )
        self.y = cp.Variable(self.basis.shape[1])
        self.inside = self.unknowns(self.basis @ self.rng.normal(size=self.y.size))
        reach = 2 if self.single else 8
        self.gain, self.unit = (
            2.0 ** np.round(3.3 * self.rng.uniform(-reach, reach, 2))
            if self.has("units", 0.5)
            else (1.0, 1.0)
        )
        self.gain, self.unit = float(self.gain), float(self.unit)

    def has(self, feature, probability):
        self.features.add(feature * (found := self.chance(probability)))
        return found

    def unknowns(self, v):
        v = v[: len(v) // 2] + 1j * v[len(v) // 2 :] if self.complex else v
        return list(v.reshape(self.count, self.n, self.n))

    def array(self, *shape):
        return random(self.rng, shape, self.dtype)

    def linear(self, *, may_be_plain=True):
        """Return a linear function of the unknowns, whose value is a matrix."""
        n, j, m = self.n, int(self.rng.integers(self.count)), self.n + self.pick(-1, 0, 3)
        rank = n - 2 if self.has("deficient", 0.15) else None
        A, B = (
            matrix(self.rng, m, n, self.dtype, rank=rank, condition=self.pick(3, 3, 100)),
            self.array(n, n),
        )
        free = ops.asoperator(matrix_free(A)) if self.has("opaque", 0.1) else A
        return self.pick(
            *[lambda Xs: Xs[j]] * 3 * may_be_plain,
            lambda Xs: (A if isinstance(Xs[j], np.ndarray) else free) @ Xs[j],
            lambda Xs: A @ Xs[j] @ B + A[::-1] @ Xs[-1],
            lambda Xs: B @ Xs[0] + Xs[-1].T,
            lambda Xs: np.diff(Xs[j], axis=0),
        )

    def parts(self, function):
        """Return the real and the imaginary part of an affine function, in CVXPY."""
        at_zero = function(self.unknowns(np.zeros(self.size)))
        M = np.array([np.ravel(function(self.unknowns(e)) - at_zero) for e in self.basis.T]).T
        takes = (np.real, np.imag)[: 1 + self.complex]
        return [cp.reshape(f(M) @ self.y, at_zero.shape, "C") + f(at_zero) for f in takes]

    def squares(self, function):
        return sum(map(cp.sum_squares, self.parts(function)))

    def misfit(self, may_have_outlier=False, **keywords):
        """Return E(X) − data, in opsolve's units and in the oracle's. Only ours is far off."""
        E = self.linear(**keywords)
        data = (E(self.inside) + self.pick(0, 0.1, 1) * self.array(*E(self.inside).shape)).astype(
            self.dtype
        )
        known = self.rng.random(data.shape) < (0.8 if self.has("holes", 0.15) else 2)
        far = data.copy()
        if (
            may_have_outlier
            and not self.single
            and data.size > 2 * self.y.size / (1 + self.complex)
        ):
            self.features.add("outlier")
            data[0, 0], far[0, 0] = 1e3, 10.0 ** (9 + 5 * (self.n - 3))
        far = self.gain * (far if known.all() else np.ma.array(far, mask=~known).astype(self.dtype))
        return (
            lambda Xs: (self.gain * E(Xs), far.astype(self.dtype))
        ), lambda Xs: known * (E(Xs) - data)

    def term(self, is_fit):
        name, weight = self.pick(*TERMS), float(self.decades(-1.5, 0.5))
        (ours, theirs), gain = TERMS[name], self.gain
        self.features.add(name)
        if is_fit and name not in ("tv", "pinball"):
            sides, E = self.misfit(
                name in ("1-norm", "huber") and not self.complex, may_be_plain=False
            )
            return Both(
                lambda Xs: weight * gain * ours(sides(Xs)[0] - sides(Xs)[1], gain),
                weight * theirs(self.parts(E)),
            )
        E = self.linear()
        return Both(
            lambda Xs: weight * gain * ours(gain * E(Xs), gain), weight * theirs(self.parts(E))
        )

    def constraint(self):
        """Return one that the planted point meets, as an excess that must not be positive."""
        kind, E = self.pick("bounds", "equalities", "ball", "ball", "discs", "cones"), self.linear()
        self.features.add(kind)
        value = E(self.inside).astype(self.dtype)
        if kind == "bounds":
            low = np.minimum(value.real, 0) - 1e-3
            return Both(lambda Xs: E(Xs).real >= low, cp.max(low - self.parts(E)[0]))
        if kind == "equalities":
            parts = self.parts(lambda Xs: (E(Xs) - value)[:1, :2])
            return Both(lambda Xs: E(Xs)[:1, :2] == value[:1, :2], cp.max(moduli(parts)))
        if kind == "discs":
            radii = abs(value) + 0.1
            return Both(
                lambda Xs: abs(E(Xs)) <= radii, cp.max(moduli(self.parts(E)) - radii.ravel())
            )
        if kind == "cones":
            low = np.linalg.eigvalsh(self.inside[0] + self.inside[0].conj().T)[0] - 0.1
            H = embedded(self.parts(lambda Xs: Xs[0] + Xs[0].conj().T))
            shift = float(low) * np.eye(self.n, dtype=self.dtype)
            return Both(
                lambda Xs: Xs[0] + Xs[0].conj().T >> shift, low - cp.lambda_min((H + H.T) / 2)
            )
        ours, theirs = NORMS[self.pick(*NORMS)]
        radius = 1.001 * float(ours(value, 1))
        return Both(lambda Xs: ours(E(Xs), 1) <= radius, theirs(self.parts(E)) / radius - 1)


def run(seed, names=None):
    """One in seven has no inverse for its steps, as a large problem without structure has not."""
    s, context = Draw(seed), contextlib.nullcontext()
    if seed % 7 == 3:
        s.features.add("no inverse")
        context = mock.patch("opsolve.constrained.admm_step.damped_inverse", return_value=None)
    with warnings.catch_warnings(action="ignore"), context:
        return [_record(seed, s)]


def _record(seed, s):
    unknowns = [ops.Unknown((s.n, s.n), s.structure[0]) for _ in range(s.count)]
    if is_uneven := seed % 5 == 2 and not s.structure[0]:
        s.features.add("uneven units")
        s.unit *= np.exp2(np.round(s.rng.uniform(-9, 9, s.n))).astype(s.dtype).real
    Xs = [X / s.unit for X in unknowns] if np.any(s.unit != 1) else unknowns
    equations, keywords, objective = [], {}, 0
    if has_equations := s.has("equations", 0.7):
        sides, E = s.misfit()
        equations, objective = [sides(Xs)[0] == sides(Xs)[1]], s.squares(E)
    terms = [s.term(not has_equations), *(s.term(False) for _ in range(s.pick(0, 0, 1, 2)))]
    constraints = [s.constraint() for _ in range(s.pick(0, 0, 1, 1, 2))]
    stated, excesses = [each.ours(Xs) for each in constraints], [c.theirs for c in constraints]
    centre = (
        [s.array(s.n, s.n) for _ in Xs]
        if s.has("near", 0.15)
        else [np.zeros((s.n, s.n), s.dtype)] * s.count
    )
    keywords["near"] = {X: s.unit * C for X, C in zip(unknowns, centre, strict=True)}
    measured, scale = (lambda Xs: np.vstack(Xs) - np.vstack(centre)), s.unit
    if has_penalty := s.has("penalty", 0.1) or is_uneven:
        measured, scale = (lambda Xs: np.diff(Xs[0], axis=1)), 1
        keywords |= {"penalty": measured(Xs), "damp": 0}
    if s.has("damp", 0.3):
        keywords["damp"], objective = 0.3 * s.gain / scale, objective + 0.09 * s.squares(measured)
    if s.has("radius", 0.1):
        radius = 1.001 * norm(measured(s.inside))
        keywords["radius"] = scale * radius
        excesses.append(cp.norm(moduli(s.parts(measured))) / radius - 1)
    if s.has("conflict", 0.03):
        stated += [norm(Xs[0]) <= 1, Xs[0].real[0] >= 1]
    if "no inverse" in s.features:  # a forced method may give up, as in the other kinds
        keywords["maxiter"] = 500
    # Each unknown must appear.
    cost = sum(each.ours(Xs) for each in terms) + sum(
        0 * abs(X).sum() for X in Xs[: 2 * (s.count > 1)]
    )
    if s.has("prepared", 0.15):
        weight = ops.Parameter(())
        solver = ops.prepare(equations, cost=weight * cost, subject_to=stated, **keywords)
        result = [solver({weight: value}) for value in (1.5, 1)][-1]
    else:
        result = ops.solve(equations, cost=cost, subject_to=stated, **keywords)
    record = Record(seed, "terms", frozenset(filter(None, s.features)), "terms")._replace(
        method=result.method, converged=result.converged, estimate=result.error_estimate
    )
    if "conflict" in s.features:
        return record._replace(fault="converged beside a conflict" if result.converged else None)

    if "no inverse" in s.features and not result.converged:
        return record

    objective = objective + sum(each.theirs for each in terms)
    x = flat([result[X] / s.unit for X in unknowns]).astype(complex)
    v = np.concatenate([x.real, x.imag][: 1 + s.complex])
    # In single precision, a deficient matrix has singular values that are only rounding errors.
    # Those count as zero, so the oracle may not run off along them.
    has_noise = {"single", "deficient"} <= s.features
    reach = [cp.norm(s.y) <= 100 * max(norm(v), 1)] if has_noise else []
    problem = cp.Problem(cp.Minimize(objective), [*(each <= 0 for each in excesses), *reach])
    try:
        problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    except cp.SolverError:
        return record
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        return record
    least, best = objective.value, s.y.value
    s.y.value = 0 * best
    size = max(least, VANISHING[s.single] * max(objective.value, 1))
    size -= ("outlier" in s.features) * 0.9 * least
    s.y.value = s.basis.T @ v
    error, tolerance = norm(v - s.basis @ best) / max(norm(best), 0.1), TOLERANCES[s.single]
    is_in_doubt = has_noise and result.error_estimate > 0.01
    faults = {
        "gave up where the standard tool is right": not result.converged,
        "outside the structure": norm(v - s.basis @ s.y.value) > tolerance * norm(v),
        "misses a constraint": any(each.value > tolerance for each in excesses),
        "the cost is not the least": objective.value - least > tolerance * size and not is_in_doubt,
        "the estimate is too low": "damp" in s.features
        and not has_penalty
        and error > max(10 * result.error_estimate, 3e-4),
    }
    fault = next(filter(faults.get, faults), None)
    return record._replace(fault=fault, error=error, standard_error=0.0)
