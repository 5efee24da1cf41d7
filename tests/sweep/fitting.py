"""A drawn case again, with a penalty, with holes in its data, and with standard errors.

At the weight that the solve reports, it is a plain case with more equations, and is judged as one.
The weight and the covariance are then compared with dense formulas.
"""

import contextlib
import dataclasses
import math
from unittest import mock

import numpy as np
import scipy.linalg as la
from numpy.linalg import norm
from oracle import flat, random
from oracle.graded import EPS, peaks

import opsolve as ops
from opsolve import Status

from . import cases
from .reference import Reference
from .routes import Route

#: The largest condition, with unit columns, at which the dense formulas serve as an oracle.
CONDITION = {"double": 1e6, "single": 1e2}
#: The relative error that is allowed in a level, and in a covariance.
LEVEL, COVARIANCE = {"double": 1e-5, "single": 1e-2}, {"double": 1e-5, "single": 1e-2}

#: The fewest degrees of freedom from which the noise can be told.
LEAST_FREEDOM = 0.5
AS_A_USER = Route("fit", {})


def draw_penalty(rng, case):
    """Return a function from the unknowns to a list of terms. Most have a null space."""
    j = rng.integers(len(case.shapes))
    shape, guess = case.shapes[j], case.inside[j]
    kind = rng.choice(["differences", "all axes", "rows", "guess"] if shape else ["guess"])
    order = int(rng.integers(1, 3))
    axes = [k for k, n in enumerate(shape) if n > order]
    if kind in ("differences", "all axes") and axes:
        axes = axes if kind == "all axes" else [int(rng.choice(axes))]
        return lambda Xs: [np.diff(Xs[j], order, axis=k) for k in axes]
    if kind == "rows" and len(shape) < 3:
        D = random(rng, (rng.integers(1, shape[0] + 3), shape[0]), case.dtype)
        target = cases.in_precision(D @ guess * rng.choice([0, 0.5]), case.dtype)
        return lambda Xs: [D @ Xs[j] - target]
    target = cases.in_precision(0.5 * guess, case.dtype)
    return lambda Xs: [Xs[j] - target]


def draw(seed):
    """Return the case, or None if its base has no such variant."""
    case, rng = cases.draw(seed), np.random.default_rng((seed, 2))
    if case.inside is None or case.storage == "lowrank":
        return None
    dropped = {"damp", "radius", "preconditioner", "rtol", "x0", *cases.RULES}
    keywords = {key: value for key, value in dict(case.keywords).items() if key not in dropped}
    features = set(case.features) - dropped - {"batch"}
    if rng.random() < 0.4:
        case = case._replace(holes=[rng.random(np.shape(C)) < 0.2 for C in case.rhs])
        features.add("holes")
    is_linear = all(each.relation == "==" for each in case.conditions)
    if is_linear and rng.random() < 0.7:
        keywords["standard_errors"] = True
        features.add("standard errors")

    weights = ["damp", "damp", "radius", "Discrepancy", "GCV", "LCurve", None]
    weight = rng.choice(weights if is_linear else weights[:4])
    if weight and (weight not in cases.RULES or not case.conditions or rng.random() < 0.5):
        case = case._replace(penalty=draw_penalty(rng, case))
        features.add("penalty")
    case = case._replace(keywords=keywords, members=None)
    typical = [X * random(rng, np.shape(X), case.dtype) for X in case.inside]
    size = norm(flat(penalty_of(case)(typical)).astype(complex)) or 1.0
    if weight == "damp":
        gain = norm(flat(case.sides(typical)).astype(complex)) / size
        keywords["damp"] = gain * 10 ** rng.uniform(-2, 2) or 1.0
    elif weight == "radius":
        reach = norm(flat(penalty_of(case)(case.inside)).astype(complex))
        keywords["radius"] = reach * rng.choice([0.3, 1.1, 1.1, 1e3])
    elif weight == "Discrepancy":
        data = norm(flat(case.rhs).astype(complex))
        keywords["damp"] = ops.Discrepancy(rng.choice([0.1, 0.5, 0.8]) * data)
    elif weight:
        keywords["damp"] = getattr(ops, weight)()
    return case._replace(features=frozenset(filter(None, {*features, weight, "fit"})))


def penalty_of(case):
    near = dict(case.keywords).get("near", [0] * len(case.shapes))
    return case.penalty or (lambda Xs: [X - A for X, A in zip(Xs, near, strict=True)])


def as_plain(case, multiplier):
    """Return the case with its mask and its penalty in the equations."""
    known = [~holes for holes in case.holes] if case.holes else [1] * len(case.rhs)
    terms, weight = penalty_of(case), math.sqrt(multiplier)
    constants = terms([np.zeros(shape) for shape in case.shapes]) if multiplier else []
    size = max(float(abs(flat(case.inside)).max()), 1.0)  # or the constants would swamp a probe

    def sides(Xs):
        values = terms([size * X for X in Xs])
        linear = [weight / size * (T - c) for T, c in zip(values, constants, strict=False)]
        return [k * side for k, side in zip(known, case.sides(Xs), strict=True)] + linear

    rhs = [k * C for k, C in zip(known, case.rhs, strict=True)] + [-weight * c for c in constants]
    near = {key: value for key, value in dict(case.keywords).items() if key == "near"}
    return case._replace(sides=sides, rhs=rhs, keywords=near)


@contextlib.contextmanager
def replacing(**replacements):
    with contextlib.ExitStack() as stack:
        for name, value in replacements.items():
            stack.enter_context(mock.patch(f"opsolve.{name.replace('__', '.')}", value))
        yield


def routes(judge, seed):
    """Small problems would all have one decomposition, and the QR factorisation."""
    features, found = judge.features, [AS_A_USER]
    if features & {"radius", *cases.RULES}:
        sampled = {"fitting__curves__decomposed": lambda *_: None}
        sampled |= {"fitting__sampling___EXACT_TRACE": 0} if seed % 2 else {}
        found.append(Route("fit by trials", {}, lambda: replacing(**sampled)))
    if "standard errors" in features:
        others = {"solvers__variances___CHEAP": 0, "solvers__variances___PREFERRED": 0}
        found.append(Route("fit without fronts", {}, lambda: replacing(**others)))
    if not judge.case.conditions and seed % 3 == 0:
        found.append(Route("fit by lsqr", {"method": "lsqr"}))
    return found


class Dense:
    """The matrices of a case, on coordinates that meet its structure and its equalities."""

    def __init__(self, case):
        self.plain = ref = Reference(as_plain(case, 0))
        self.P, self.p = ref.whole.matrix(penalty_of(case), abs(flat(case.inside)).max() or 1.0)
        self.L, B, E = ref.L, ref.coordinates.B, ref.program.E
        self.B = B @ la.null_space(E / peaks(E, 1)[:, None], 1e3 * ref.eps) if len(E) else B
        self.B = self.B * (norm(self.B, axis=1, keepdims=True) > 1e-12)  # entries that are held
        reached = abs(ref.program.M).sum(axis=1) + abs(ref.program.b)
        self.data = np.count_nonzero(reached)
        #: Whether some datum may be only a rounding error of 0 = 0.
        self.has_doubtful_data = ((reached > 0) & (reached < 100 * EPS * reached.max())).any()

    def at(self, multiplier):
        """Return the hat matrix's trace, a root of the covariance, null vectors, the condition."""
        whole = np.vstack([self.L, math.sqrt(multiplier) * self.P])
        sizes = norm(abs(whole) @ abs(self.B), axis=0)
        units = self.B / np.where(sizes > 0, sizes, 1)
        U, s, VT = la.svd(whole @ units)
        rank = np.count_nonzero(s > 3 * self.plain.eps)
        condition = 1 / s[rank - 1] if rank else 1.0
        trace = np.square(U[: len(self.L), :rank]).sum()
        return trace, units @ VT[:rank].T / s[:rank], (units @ VT[rank:].T, units), condition

    def score(self, x, multiplier):
        """Return GCV's, by moving from any feasible point to the answer at this weight."""
        trace, root, _, condition = self.at(multiplier)
        for _ in range(2):
            g = (self.plain.C - self.L @ x) @ self.L - multiplier * (self.P @ x + self.p) @ self.P
            x = x + root @ (g @ root)
        misfit, freedom = norm(self.plain.C - self.L @ x), self.data - trace
        return misfit / freedom if freedom > 0.01 and condition < 1e6 else np.nan


class FitJudge:
    def __init__(self, case, plain_judge):
        self.case, self._plain_judge, self._dense = case, plain_judge, Dense(case)
        self.solve, self.inputs = case.solve, case.inputs
        self.family, self.features, self.dtype = case.family, case.features, case.dtype

    def __call__(self, record, result, parts):
        keywords, multiplier = dict(self.case.keywords), result.multiplier
        x = self._dense.plain.coordinates.real(parts)
        if "feasible" in self.features and not record.converged:  # whatever weight it ended at
            return record._replace(fault=f"gave up on a feasible fit: {result.status.name}")
        if result.status in (Status.INFEASIBLE, Status.NOISE_TOO_SMALL, Status.NOISE_TOO_LARGE):
            return record._replace(fault=self._unreachable_fault(record, result, keywords))
        if math.isinf(multiplier):
            return record._replace(fault=self._level_fault(record, result, x, keywords))
        # A radius may break a tie, which the plain case knows nothing of.
        size = norm(self._dense.P @ x + self._dense.p)
        if not multiplier and size > 0.99 * keywords.get("radius", np.inf):
            return record._replace(fault=self._level_fault(record, result, x, keywords))
        judge = self._plain_judge(as_plain(self.case, multiplier))
        as_auto = record._replace(route="auto" if record.route == "fit" else record.route)
        record = judge(as_auto, dataclasses.replace(result, multiplier=0.0), parts)._replace(
            route=record.route
        )
        if record.fault or not record.converged or record.warned:
            return record
        fault = (
            self._level_fault(record, result, x, keywords)
            or self._choice_fault(record, result, x, keywords)
            or self._covariance_fault(record, result, parts)
        )
        return record._replace(fault=fault)

    def refusal_fault(self):
        """Check that no degree of freedom is left, where standard errors were refused for that."""
        multiplier, dense = self.solve(standard_errors=False)[0].multiplier, self._dense
        if not math.isfinite(multiplier) or self._is_count_in_doubt():
            return None
        trace, _, _, condition = dense.at(multiplier)
        is_sure = condition <= CONDITION["single" if "single" in self.features else "double"]
        is_wrong = is_sure and dense.data - trace >= LEAST_FREEDOM
        return "standard errors refused with freedom left" if is_wrong else None

    def _is_count_in_doubt(self):
        """A row that reads 0 = 0 only to rounding may count as a datum or not. Both are right."""
        return self._dense.has_doubtful_data and "units" not in self.features

    def _level_fault(self, record, result, x, keywords):
        dense, tolerance, rule = self._dense, LEVEL[record.precision], keywords.get("damp")
        if not record.converged:
            return None
        misfit, size = norm(dense.plain.C - dense.L @ x), norm(dense.P @ x + dense.p)
        of_misfit, of_size = (
            100 * dense.plain.eps * norm(abs(A) @ abs(x) + abs(a))
            for A, a in ((dense.L, dense.plain.C), (dense.P, dense.p))
        )
        if abs(result.residual_norm - misfit) > tolerance * misfit + of_misfit:
            return "residual_norm is not the misfit"
        if (radius := keywords.get("radius")) is not None:
            least = radius * (1 - tolerance) if result.multiplier else 0
            is_met = least - of_size <= size <= radius + of_size
            return None if is_met else "the penalty misses the radius"
        if isinstance(rule, ops.Discrepancy):
            is_met = abs(misfit - rule._target) <= tolerance * rule._target + of_misfit
            return None if is_met else "wrong about the noise"
        is_given = np.isscalar(rule) and not np.isclose(result.multiplier, rule**2, 1e-12, 0)
        return "wrong multiplier" if is_given else None

    def _unreachable_fault(self, record, result, keywords):
        """Look for a weight that reaches the level after all."""
        dense, rule = self._dense, keywords.get("damp")
        if result.status is Status.INFEASIBLE and "radius" not in keywords:
            return "called infeasible"
        balance = (norm(dense.L) / (norm(dense.P) or 1)) ** 2 or 1.0
        is_low = result.status is Status.NOISE_TOO_SMALL
        ref = Reference(as_plain(self.case, balance * (1e-4 if is_low else 1e4)))
        # With a rank in doubt, the oracle may reach the level along a rounding error.
        if (solution := ref.solve(0)) is None or not solution.is_clear:
            return None
        x = ref.point(solution)
        if result.status is Status.INFEASIBLE:
            is_inside = norm(dense.P @ x + dense.p) < 0.99 * keywords["radius"]
            return "called infeasible" if is_inside else None
        ratio = norm(dense.plain.C - dense.L @ x) / rule._target
        return "wrong about the noise" if (ratio < 0.99 if is_low else ratio > 1.01) else None

    def _choice_fault(self, record, result, x, keywords):
        """Compare GCV's score with that at other weights. With so few data, a probe is rough."""
        if not isinstance(keywords.get("damp"), ops.GCV) or record.precision == "single":
            return None
        is_exact = record.route != "fit by trials" and (self.case.penalty or self.case.conditions)
        factors = np.logspace(-8, 8, 33) if is_exact else np.logspace(-1, 1, 9)
        chosen = self._dense.score(x, result.multiplier)
        least = np.nanmin([chosen, *(self._dense.score(x, f * result.multiplier) for f in factors)])
        is_wrong = chosen > (1.01 if is_exact else 2) * least + 1e-7 * norm(self._dense.plain.C)
        return "GCV is not at a minimum" if is_wrong else None

    def _covariance_fault(self, record, result, parts):
        if "standard errors" not in self.features:
            return None
        dense, precision = self._dense, record.precision
        trace, root, (null, units), condition = dense.at(result.multiplier)
        freedom = dense.data - trace
        if condition > CONDITION[precision] or freedom < LEAST_FREEDOM or not root.size:
            return None
        if self._is_count_in_doubt():
            return None
        noise = result.residual_norm**2 / freedom
        for expression, T in self._quantities(parts.unknowns):
            want = self._entrywise(np.square(T @ root).sum(axis=1)) * noise
            moved = self._entrywise(np.square(T @ null).sum(axis=1)) ** 0.5
            scale = self._entrywise(np.square(abs(T) @ abs(units)).sum(axis=1)) ** 0.5
            found = flat(cases.dense(result.standard_errors_of(expression))).astype(float) ** 2
            is_free, is_held = moved > 0.1 * scale, moved <= 1e3 * EPS * condition * scale
            if not np.isinf(found[is_free]).all():
                return "a finite standard error for what is not determined"
            slack = max(COVARIANCE[precision], 10 * EPS * condition**2) * (
                want + 1e-2 * noise * scale**2
            )
            slack += (
                0.01 * dense.plain.eps * want.max()
            )  # the oracle's null space of the equalities is rounded
            if not (abs(found - want) <= slack)[is_held].all():
                return "wrong standard errors"
            F = T @ root
            F = F[: len(want)] + 1j * F[len(want) :] if self.dtype.kind == "c" else F
            error = abs(result.covariance_of(expression) - noise * F @ F.conj().T)
            if not (error <= np.outer(slack**0.5, slack**0.5))[np.ix_(is_held, is_held)].all():
                return "wrong covariance"
        return None

    def _quantities(self, unknowns):
        """Yield the last unknown and the first left side, each with its matrix."""
        whole = self._dense.plain.whole
        for f in (lambda Xs: Xs[-1], lambda Xs: self.case.sides(Xs)[0]):
            yield f(unknowns), whole.matrix(f)[0]

    def _entrywise(self, v):
        return np.add(*np.split(v, 2)) if self.dtype.kind == "c" else v
