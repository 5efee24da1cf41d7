"""Judging one answer. Each check returns the name of a fault, or None."""

import copy
import functools
import itertools
import re
import warnings
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.linalg import norm
from oracle import flat, graded
from oracle.graded import EPS, peaks
from oracle.precise import UnconfirmedError

import opsolve as ops
from opsolve import Status

from . import cases, fitting, plants
from .reference import Reference
from .routes import Declined, routes

#: One problem in this many is a plant.
PLANTS = 7
#: One of the others in this many is solved again as a fit.
FITS = 5
#: What these messages refuse is not meant to work.
REFUSALS = ("storage='sparse' cannot", "too small to reach")
#: Standard errors are refused so. That is right only if no degree of freedom is left.
EXACT_FIT = "the fit is exact"
#: The relative errors below which the standard tool is right, and above which we are wrong.
STANDARD_IS_RIGHT = {"double": 1e-6, "single": 1e-3}
OURS_IS_WRONG = {"double": 1e-4, "single": 1e-2}
#: What an easy problem in double precision must reach; what is too good for a warning; and what
#: is too bad to go without one.
EASY, GOOD, FAR_OFF = 1e-6, 1e-8, 0.3
#: An error that no estimate need show.
NEGLIGIBLE = 1e-11
NOISE_STATUSES = (Status.NOISE_TOO_SMALL, Status.NOISE_TOO_LARGE)


class Record(NamedTuple):
    """What one route made of one problem."""

    seed: int
    family: str
    features: frozenset
    route: str
    method: str = ""
    fault: str | None = None
    converged: bool = False
    warned: bool = False
    #: The worst relative error, and the standard tool's. They are NaN if there is no reference.
    error: float = np.nan
    standard_error: float = np.nan
    estimate: float = np.nan
    has_no_corner: bool = False

    @property
    def precision(self):
        return "single" if "single" in self.features else "double"

    @property
    def is_direct(self):
        return self.method.startswith("direct")

    @property
    def standard_is_right(self):
        return self.standard_error < STANDARD_IS_RIGHT[self.precision]

    @property
    def is_false_alarm(self):
        is_good = self.error < GOOD and "ill-posed" not in self.features
        return self.warned and self.route == "auto" and is_good


def accuracy_fault(record, error, standard_error, own_error):
    """Judge one measure of the error. ``own_error`` is the oracle's."""
    is_easy = record.precision == "double" and "easy" in record.features and standard_error < 1e-13
    floor = EASY if is_easy else OURS_IS_WRONG[record.precision]
    if not error > 100 * own_error:
        return None
    is_by_default = record.route == "auto" and not record.features & {"rtol", "preconditioner"}
    must_be_right = is_by_default and standard_error < STANDARD_IS_RIGHT[record.precision]
    if must_be_right and error > max(floor, 100 * standard_error):
        return "wrong where the standard tool is right"
    if record.warned or "rtol" in record.features:  # a given tolerance is the whole rule
        return None
    if error > FAR_OFF:
        return "30 % off in silence"
    is_wrong = error > max(floor, 100 * standard_error, 100 * record.estimate)
    return "wrong, beyond its estimate" if is_wrong else None


def estimate_fault(record, error, own_error, condition):
    # Steps stop at a residual near the floor, which may hide an error larger by the condition.
    # That excuses no more than a good answer, and never a factorisation.
    floor = NEGLIGIBLE if record.is_direct else min(NEGLIGIBLE * condition, GOOD)
    is_hopeful = error > max(1e3 * record.estimate, 1e3 * own_error, floor)
    return "estimate too hopeful" if is_hopeful and not record.warned else None


def giving_up_fault(record):
    is_by_default = record.route == "auto" and not record.features & {"rtol", "preconditioner"}
    return (
        "gave up where the standard tool is right"
        if is_by_default and record.standard_is_right
        else None
    )


class CaseJudge:
    def __init__(self, case):
        self.reference = Reference(case)
        self.solve, self.inputs = case.solve, case.inputs
        self.family, self.features, self.dtype = case.family, case.features, case.dtype
        self.expected = functools.cache(self._expected)

    def _expected(self, chosen):
        """Return the solution, and its sensitivities in the working precision and in double."""
        ref = self.reference
        if (solution := ref.solve(ref.least_for(ref.program, chosen))) is None:
            return None
        if ref.has_inequalities and self._feasibility_fault(ref.point(solution)):
            return None  # the oracle has failed
        working = ref.sensitivity(solution, ref.eps, chosen)
        return (
            solution,
            working,
            working if ref.eps == EPS else ref.sensitivity(solution, EPS, chosen),
        )

    def __call__(self, record, result, parts):
        ref = self.reference
        if ref.case.inside is None:
            return record._replace(fault=self._conflict_fault(record, result))
        if result.status is Status.INFEASIBLE:
            return record._replace(fault="called infeasible")
        x = ref.coordinates.real(parts)
        is_free_choice = isinstance(ref.rule, ops.GCV | ops.LCurve)
        if record.converged and (fault := self._feasibility_fault(x)):
            return record._replace(fault=fault)
        duals = getattr(parts, "duals", ())
        if duals and (fault := self._dual_fault(x, result, duals)):
            return record._replace(fault=fault)
        chosen = result.multiplier if is_free_choice else 0
        if not np.isfinite(chosen) or (expected := self.expected(chosen)) is None:
            return record
        solution, (standard, of_multiplier), (own, _) = expected
        errors = ref.errors(x, solution)
        if "preconditioner" in self.features and not solution.is_unique:
            errors[:, :2] = 0  # it may pick another minimiser
        if solution.multiplier or not solution.is_unique:
            errors[:, 1] = 0  # the user's own units decide
        record = record._replace(error=errors[:, 0].max(), standard_error=standard[:, 0].max())
        if result.status in NOISE_STATUSES:
            return record._replace(fault=self._noise_fault(result, solution, of_multiplier))
        if not record.converged:
            return record._replace(fault=giving_up_fault(record))
        if ref.has_inequalities and ref.cost(x, ref.least) <= ref.cost(
            ref.point(solution), ref.least
        ):
            return record  # no worse than the oracle, which may have missed the last exchange
        if ref.has_inequalities and self._is_another_minimiser(solution, errors):
            return record
        size = max(
            norm(x),
            norm(ref.point(solution)),
            norm(ref.anchor),
            norm(ref.C) / (norm(ref.L) or np.inf),
        )
        # The errors were set to zero above if another minimiser will do.
        distance = norm(x - ref.point(solution)) / (size or 1) if errors[:, 0].any() else 0
        # Steps that stop at a given tolerance cannot see the singular values below it.
        if not record.is_direct and solution.condition * ref.keywords.get("rtol", 0) > 1:
            distance = 0
        faults = [
            *map(functools.partial(accuracy_fault, record), errors.flat, standard.flat, own.flat),
            estimate_fault(record, distance, own[:, 0].max(), solution.condition),
            self._backward_fault(x, result),
            self._multiplier_fault(record, result, solution, of_multiplier),
            self._choice_fault(record, result, solution) if is_free_choice else None,
            self._uniqueness_fault(record, result, solution),
        ]
        return record._replace(fault=next(filter(None, faults), None))

    def _is_another_minimiser(self, solution, errors):
        """Under inequalities any minimiser may come back, and a point with the same fit is one.

        The oracle's ``is_unique`` does not settle this, since it looks only along its own face.
        """
        has_same_fit = errors[:, 2].max() <= 100 * self.reference.eps
        return has_same_fit and not (solution.multiplier or self._whole_curve.is_unique)

    def _conflict_fault(self, record, result):
        if record.converged:
            return "converged, but nothing is feasible"
        is_linear = all(each.relation != ">>" for each in self.reference.case.conditions)
        is_missed = result.status is not Status.INFEASIBLE and record.route == "auto" and is_linear
        return "missed a conflict" if is_missed else None

    def _feasibility_fault(self, x):
        ref = self.reference
        rounding, sizes = 200 * ref.eps, np.maximum(abs(x), abs(ref.centre))
        columns = graded.peaks(ref.L, 0)
        for member in ref.judged:  # a small entry counts as large as its neighbours
            data = max(norm((columns * sizes)[member]), norm(ref.C[ref.L[:, member].any(axis=1)]))
            sizes[member] = np.maximum(sizes[member].max(), data / columns[member])
        if (abs(x - ref.coordinates.project(x)) > rounding * sizes).any():
            return "outside the structure"
        if norm(x - ref.anchor) > ref.keywords.get("radius", np.inf) + rounding * norm(sizes):
            return "outside the ball"
        tolerance = rounding + 4 * ref.keywords.get("rtol", ref.eps ** (2 / 3))
        for relation, A, a in ref.constraints:
            value, allowed = A @ x - a, abs(A) @ sizes + abs(a)
            if relation == ">>":
                S = value.reshape(round(len(a) ** 0.5), -1)
                value, allowed = max(abs(S - S.T).max(), -np.linalg.eigvalsh(S)[0]), norm(allowed)
            if np.any(
                (abs(value) > rounding * allowed)
                if relation == "=="
                else (value > tolerance * allowed)
            ):
                return f"misses a constraint with {relation}"
        return None

    def _dual_fault(self, x, result, duals):
        """Check the KKT conditions in CVXPY's convention. They hold for any valid multipliers."""
        ref, multiplier = self.reference, result.multiplier
        if not np.isfinite(multiplier):
            return None
        B, r, extent = ref.coordinates.B, ref.L @ x - ref.C, abs(x) + abs(ref.anchor)
        summands = abs(ref.L) @ extent + abs(ref.C)
        gradient = 2 * (r @ ref.L + multiplier * (x - ref.anchor))
        sizes, skews = norm(ref.L, axis=0) * norm(summands) + multiplier * norm(extent), []
        gap, cost = 0, summands @ summands + multiplier * extent @ extent
        for condition, (relation, A, a), dual in zip(
            ref.case.conditions, ref.constraints, duals, strict=True
        ):
            y = ref.as_rows(condition, dual)
            if relation == ">>":
                order = round(len(y) ** 0.5)
                if np.linalg.eigvalsh(y.reshape(order, order))[0] < -(ref.eps**0.5) * (
                    norm(y) + norm(sizes) / norm(A)
                ):
                    return "a multiplier has the wrong sign"
                y, mirror = -y, np.arange(len(y)).reshape(order, order).T.ravel()
                sizes = sizes + norm(y) * norm(A, axis=0)
                skews.append(A - A[mirror])  # the demand for symmetry has multipliers of its own
            elif relation == "<=" and (y < 0).any():
                return "a multiplier has the wrong sign"
            # A multiplier may be a rounding error, on an entry that no equation has.
            noise = ref.eps**0.5 * norm(summands) * norm(ref.L) / (norm(A) or 1)
            sizes = sizes + noise * norm(A, axis=0)
            gradient, sizes = gradient + y @ A, sizes + abs(y) @ abs(A)
            gap, cost = gap + abs(y @ (A @ x - a)), cost + abs(y) @ (abs(A) @ extent + abs(a))
        sizes = sizes @ abs(B)
        sizes = np.where(sizes > 0, sizes, 1)
        miss = gradient @ B / sizes
        if skews:
            S = (np.vstack(skews) @ B / sizes).T
            S = S * (abs(S) > 1e-13 * abs(np.vstack(skews)).max() / sizes[:, None])
            S /= peaks(S, 0)
            miss -= S @ np.linalg.lstsq(S, miss, 1e-13)[0]
        tolerance = OURS_IS_WRONG["single" if ref.eps > EPS else "double"]
        tolerance = max(tolerance, 100 * ref.keywords.get("rtol", 0))
        is_wrong = abs(miss).max(initial=0) > tolerance or gap > tolerance * cost
        return "wrong multipliers of constraints" if is_wrong else None

    @functools.cached_property
    def _whole_curve(self):
        return graded.Curve(*self.reference.program[:4], self.reference.eps)

    def _backward_fault(self, x, result):
        """Check the backward error, by Karlson and Waldén's estimate. It needs no rank."""
        ref, multiplier = self.reference, result.multiplier
        if ref.case.conditions or not np.isfinite(multiplier) or not ref.program.M.size:
            return None
        curve, z = self._whole_curve, (x - ref.centre) @ ref.coordinates.B
        r, scale = curve.b - curve.M @ z, np.hypot(norm(ref.L), np.sqrt(multiplier))
        start = ref.coordinates.real(ref.keywords["x0"]) if "x0" in ref.keywords else 0
        extent = norm(x) + norm(ref.anchor) + norm(start) + norm(ref.C) / (scale or 1)
        residual = np.hypot(norm(r), np.sqrt(multiplier) * norm(z))
        if not (residual and scale):
            return None
        weights = np.sqrt(curve.s**2 + multiplier + (residual / extent) ** 2)
        error = norm((r @ curve.M - multiplier * z) @ curve.V / weights) / (extent * scale)
        rtol = ref.keywords.get("rtol", ref.eps ** (2 / 3))
        return "large backward error" if error > 2 * rtol + 100 * ref.eps else None

    def _multiplier_fault(self, record, result, solution, sensitivity):
        ref, want = self.reference, solution.multiplier
        if ref.has_inequalities and np.isfinite(ref.radius):  # the constraints may share its work
            return None
        if record.warned or "rtol" in self.features or not ref.radius:
            return None
        # An error in λ is harmless if it is small beside the least singular value.
        least = min((c.s[c.s > 0].min(initial=np.inf) for c in solution.curves), default=np.inf)
        tolerance = max(OURS_IS_WRONG[record.precision], 100 * sensitivity, 100 * record.estimate)
        is_wrong = abs(result.multiplier - want) > 10 * tolerance * (want + least**2)
        return "wrong multiplier" if is_wrong else None

    def _noise_fault(self, result, solution, sensitivity):
        ref = self.reference
        target = ref.rule.safety * ref.rule.noise_norm
        if result.status is Status.NOISE_TOO_LARGE:
            return None if norm(ref.program.b) <= target * (1 + 1e-4) else "wrong about the noise"
        if "rtol" in self.features:  # a given tolerance is the whole rule
            return None
        reached = graded.sizes_at(solution.curves, 0)[0]
        is_clear = all(c.spaces.is_clear for c in solution.curves) and sensitivity < 1e-3
        return "wrong about the noise" if is_clear and reached < 0.99 * target else None

    def _choice_fault(self, record, result, solution):
        """Check that GCV or the L-curve has found an optimum. Most methods estimate GCV's trace."""
        ref, curves, chosen = self.reference, solution.curves, result.multiplier
        largest = max(curve.s.max(initial=0) for curve in curves)
        is_resolved = chosen > ref.eps ** (2 / 3) * largest**2 and not record.warned
        if not is_resolved or np.isfinite(ref.radius) or "rtol" in self.features:
            return None
        least = min(c.s[: c.spaces.rows.shape[1]].min(initial=np.inf) for c in curves)
        damped, undamped = (graded.sizes_at(curves, t)[1] for t in (chosen, 0))
        if chosen < 1e-4 * least**2 or damped > (1 - 1e-5) * undamped:  # it changes nothing
            return None
        grid = chosen * np.logspace(-1, 1, 9)
        if isinstance(ref.rule, ops.GCV):
            scores = [graded.gcv_score(curves, t) for t in grid]
            return "GCV is not at a minimum" if scores[4] > 2 * min(scores) else None
        # Beyond the singular values the curve stands still, and its curvature is all rounding.
        bends = [graded.curvature(curves, t) for t in np.clip(grid, least**2, largest**2)]
        if record.has_no_corner and max(bends) > 1:
            return "the L-curve has a corner"
        return "the L-curve is not at its corner" if max(bends) > max(2 * bends[4], 2) else None

    def _uniqueness_fault(self, record, result, solution):
        if result.unique is None or record.warned or self.reference.has_inequalities:
            return None
        # Any damping makes X unique, so a level met only just may fall on either side.
        is_alike = (result.multiplier > 0) == (solution.multiplier > 0)
        is_sure = is_alike and solution.is_clear and record.standard_is_right
        return (
            f"unique is {result.unique}"
            if is_sure and result.unique != solution.is_unique
            else None
        )


class PlantJudge:
    def __init__(self, plant):
        self._plant, self.inputs, self.family, self.dtype = (
            plant,
            plant.inputs,
            plant.kind,
            plant.dtype,
        )
        precision = "single" if plant.dtype.char in "fF" else "double"
        self.features = frozenset(
            {"plant", "units", precision, "complex" if plant.dtype.kind == "c" else "real"}
        )
        self._expected, self._standard_error = plant.reference(), np.inf
        try:
            self._standard_error = self._error(plant.standard())
        except (np.linalg.LinAlgError, ValueError):  # singular, or overflowed on the way
            return

    def _error(self, parts):
        pairs = zip(parts, self._expected, strict=True)
        worst = np.max(
            [norm(flat(x - y).astype(complex)) / norm(y.astype(complex)) for x, y in pairs]
        )
        return float(worst) if np.isfinite(worst) else np.inf

    def solve(self, **keywords):
        result = self._plant.solve(**keywords)
        return result, result.x if isinstance(result.x, tuple) else [result.x]

    def __call__(self, record, result, parts):
        record = record._replace(error=self._error(parts), standard_error=self._standard_error)
        if not record.converged:
            return record._replace(fault=giving_up_fault(record))
        fault = accuracy_fault(record, record.error, record.standard_error, 1e-10)
        if result.unique is False and not record.warned:
            fault = fault or "unique is False"
        return record._replace(fault=fault)


class ManufacturedJudge:
    """The planted answer has the least norm, so an error in X also shows a part in a null space."""

    def __init__(self, problem):
        self._problem, self.solve, self.inputs = problem, problem.solve, problem.inputs
        self.family, self.features, self.dtype = problem.family, problem.features, problem.dtype

    def __call__(self, record, result, parts):
        # The sensitivity is a bound, and the planted answer's own error is well below it.
        problem, own = self._problem, self._problem.sensitivity / 10
        error, in_units = (
            float(norm(u * (parts[0] - problem.x)) / norm(u * problem.x))
            for u in (1, problem.units)
        )
        standard = problem.sensitivity if problem.is_well_posed else np.inf
        record = record._replace(error=error, standard_error=standard)
        if not record.converged:
            return record._replace(fault=giving_up_fault(record))
        may_differ = None in (result.unique, problem.is_unique) or not record.standard_is_right
        is_misjudged = not (may_differ or record.warned) and result.unique != problem.is_unique
        faults = [
            "not finite" if not np.isfinite(error) else None,
            accuracy_fault(record, error, standard, own),
            accuracy_fault(record, in_units, standard, own),
            estimate_fault(record, error, own, condition=1),
            f"unique is {result.unique}" if is_misjudged else None,
        ]
        return record._replace(fault=next(filter(None, faults), None))


def same(A, B):
    return (A != B).nnz == 0 if sp.issparse(A) else np.array_equal(A, B)


def habit_fault(result, parts, categories, dtype):
    if any(part.dtype != dtype for part in parts):
        return "wrong dtype"
    if not result.converged:
        allowed = [[ops.ConvergenceWarning]]
    else:  # the rank may have been a close call
        allowed = [[ops.AccuracyWarning], *([[]] if result.error_estimate <= 0.01 else [])]
    return None if categories in allowed else f"warnings: {[c.__name__ for c in categories]}"


def attempt(judge, route, record):
    """Solve by one route, and judge. Return None if it does not take the problem."""
    copies = copy.deepcopy(judge.inputs)
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            with route.context():
                result, parts = judge.solve(**route.keywords)
        except Declined:
            return None
        except Exception as error:
            if EXACT_FIT in str(error):
                return record._replace(fault=fault) if (fault := judge.refusal_fault()) else None
            is_refused = any(text in str(error) for text in REFUSALS)
            return None if is_refused else record._replace(fault=f"crash: {error!r}"[:200])
    # The drawn equations do differ in their noise. A missing corner is a fact that is checked.
    is_about_x = [not re.search("assume equal noise|no corner", str(w.message)) for w in caught]
    categories = [w.category for w in itertools.compress(caught, is_about_x)]
    record = record._replace(
        has_no_corner=any("no corner" in str(w.message) for w in caught),
        method=result.method,
        converged=result.converged,
        warned=ops.AccuracyWarning in categories,
        estimate=float(result.error_estimate),
    )
    if not all(map(same, judge.inputs, copies)):
        return record._replace(fault="an input was changed")
    if fault := habit_fault(result, parts, categories, judge.dtype):
        return record._replace(fault=fault)
    with warnings.catch_warnings(action="ignore"):
        return judge(record, result, parts)


def judge_of(seed):
    with warnings.catch_warnings(action="ignore"):
        if seed % PLANTS:
            return CaseJudge(cases.draw(seed))
        try:
            return PlantJudge(plants.draw(seed // PLANTS))
        except (UnconfirmedError, np.linalg.LinAlgError):
            return None


def run(seed, judge=None, chosen=None, names=None):
    """Return the record of each route that takes a problem, or of those that are ``chosen``.

    With ``names``, routes of other names are left out.
    """
    if (judge := judge or judge_of(seed)) is None:
        return []
    records = (
        attempt(judge, route, Record(seed, judge.family, judge.features, route.name))
        for route in chosen or routes(judge, seed)
        if names is None or route.name in names
    )
    return list(filter(None, records))


def run_fit(seed, names=None):
    """Return the records of a problem's variant with a penalty, holes and standard errors."""
    with warnings.catch_warnings(action="ignore"):
        if seed % PLANTS == 0 or (case := fitting.draw(seed)) is None:
            return []
        judge = fitting.FitJudge(case, CaseJudge)
    return run(seed, judge, fitting.routes(judge, seed), names)
