"""A case's answer by dense linear algebra, and how far rounding the data would move it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from numpy.linalg import norm
from oracle import convex, flat, graded
from oracle.convex import Program
from oracle.graded import EPS, Curve, peaks
from scipy.optimize import nnls

import opsolve as ops

from .cases import dense
from .coordinates import Coordinates

#: Clarabel's relative error in a well-conditioned problem with a cone.
CONIC_ERROR = 1e-5


class Solution(NamedTuple):
    z: np.ndarray
    multiplier: float
    #: The curves of the members, with the active inequalities as equalities.
    curves: list

    @property
    def is_unique(self):
        return self.multiplier > 0 or all(curve.is_unique for curve in self.curves)

    @property
    def condition(self):
        s = np.concatenate([curve.s[: curve.spaces.rows.shape[1]] for curve in self.curves])
        return s.max() / s.min() if s.size else 1.0

    @property
    def is_clear(self):
        """Whether no rank is in doubt."""
        has_rank = self.multiplier > 0 or all(curve.spaces.is_clear for curve in self.curves)
        return has_rank and all(curve.is_clear for curve in self.curves)


class Reference:
    """The case on z, where x = centre + B z and the centre is nearest to ``near``."""

    def __init__(self, case):
        self.case, self.keywords = case, dict(case.keywords)
        self.eps = float(np.finfo(case.dtype).eps)
        self.coordinates = c = Coordinates.of(case)
        damp = self.keywords.get("damp", 0)
        self.rule = None if np.isscalar(damp) else damp
        self.least = 0.0 if self.rule else damp**2
        self.has_inequalities = any(each.relation != "==" for each in case.conditions)
        anchor = self.keywords.get("near")
        if not (damp or self.has_inequalities):
            anchor = self.keywords.get("x0", anchor)
        self.anchor = 0 * c.offset if anchor is None else c.real(anchor)
        self.centre = c.project(self.anchor)
        room = self.keywords.get("radius", np.inf) ** 2 - norm(self.centre - self.anchor) ** 2
        self.radius = np.sqrt(max(room, 0))
        self.C = c.real(list(map(dense, case.rhs)))
        self.whole = Coordinates(case.shapes, [], case.dtype.kind == "c")
        self.L = self.whole.matrix(case.sides)[0]
        self.constraints = [self._rows(each) for each in case.conditions]
        labels = np.zeros(len(flat(c.unknowns(c.offset)))) if case.members is None else case.members
        labels = np.resize(labels, len(c.offset))
        self.members = [labels == k for k in np.unique(labels)]
        # A shared multiplier makes a batch one problem, and so does a tolerance in the norm. An
        # opaque operator hides its members.
        is_one = (
            self.rule
            or self.keywords.keys() & {"radius", "rtol", "preconditioner"}
            or "opaque" in case.features
        )
        self.judged = [labels >= 0] if is_one else self.members

    def _rows(self, condition):
        """Return the relation, A and a, with A x − a to be zero, at most zero or semidefinite."""
        (function, relation, bound), whole = condition, self.whole
        zeros = whole.unknowns(0 * self.centre)
        shape = np.shape(function(zeros))
        A, constant = whole.matrix(function, abs(self.centre).max() or 1.0)
        a = whole.real(np.broadcast_to(bound, shape)) - constant
        if relation in ("<=", ">="):
            kept = np.flatnonzero(np.isfinite(a[: np.prod(shape, dtype=int)]))
            sign = 1 if relation == "<=" else -1
            return "<=", sign * A[kept], sign * a[kept]
        if relation == ">>" and self.case.dtype.kind == "c":  # as the real matrix [P −Q; Q P]
            P, Q = np.c_[A, a].T.reshape(-1, 2, *shape).transpose(1, 0, 2, 3)
            both = np.block([[P, -Q], [Q, P]]).reshape(len(P), -1).T
            A, a = both[:, :-1], both[:, -1]
        return relation, A, a

    def as_rows(self, condition, dual):
        """Return a constraint's multiplier as one number for each of its `_rows`."""
        if condition.relation in ("<=", ">="):
            return dual[np.isfinite(np.broadcast_to(condition.bound, dual.shape))].astype(float)
        if condition.relation == ">>" and self.case.dtype.kind == "c":
            return np.block([[dual.real, -dual.imag], [dual.imag, dual.real]]).ravel() / 2
        return self.whole.real(dual)

    def _on_z(self, A, a):
        """Return A B and a − A centre, without the rounding errors of what cancels."""
        B = self.coordinates.B
        AB = A @ B
        return AB * (abs(AB) > 1e-14 * (abs(A) @ abs(B))), a - A @ self.centre

    @cached_property
    def program(self):
        width = self.coordinates.B.shape[1]
        rows, cones = {"==": [], "<=": []}, []
        for relation, A, a in self.constraints:
            if relation == ">>":
                order = round(len(a) ** 0.5)
                mirror = np.arange(len(a)).reshape(order, order).T.ravel()
                skew, sizes = A - A[mirror], abs(A) + abs(A[mirror])
                rows["=="].append(self._on_z(skew * (abs(skew) > 1e-14 * sizes), a - a[mirror]))
                S, s = self._on_z((A + A[mirror]) / 2, (a + a[mirror]) / 2)
                cones.append((S, -s))
            else:
                rows[relation].append(self._on_z(A, a))
        stacked = []
        for own in rows.values():
            A = np.vstack([np.zeros((0, width)), *(A for A, _ in own)])
            a = np.concatenate([[], *(a for _, a in own)])
            stacked += A[A.any(axis=1)], a[A.any(axis=1)]
        return Program(*self._on_z(self.L, self.C), *stacked, cones)

    @cached_property
    def _columns(self):
        return [self.coordinates.B[member].any(axis=0) for member in self.members]

    @cached_property
    def _parts(self):
        """The columns of each problem that is solved by itself. A radius joins them."""
        is_joint = np.isfinite(self.radius) or len(self.members) == 1
        return [np.ones(self.coordinates.B.shape[1], bool)] if is_joint else self._columns

    def curves(self, program, active=None):
        """Return each member's, with the active inequalities held as equalities."""
        M, b, E, e, G, h, _ = program
        if active is not None:
            E, e = np.vstack([E, G[active]]), np.concatenate([e, h[active]])
        found = []
        for k, own in enumerate(self._columns):
            rows, held = M[:, own].any(axis=1), E[:, own].any(axis=1)
            rows |= ~M.any(axis=1) & (k == 0)
            found.append(Curve(M[rows][:, own], b[rows], E[held][:, own], e[held], self.eps))
        return found

    def _on_face(self, program, least, active=None):
        curves = self.curves(program, active)
        multiplier = graded.within(curves, self.radius, least)
        z = np.zeros(program.M.shape[1])
        for own, curve in zip(self._columns, curves, strict=True):
            z[own] = curve.refined(multiplier)
        return Solution(z, multiplier, curves)

    @cached_property
    def _estimate(self):
        """Clarabel's answer, for each member by itself unless a radius joins them."""
        M, b, E, e, G, h, cones = self.program
        feasible = (self.coordinates.real(self.case.inside) - self.centre) @ self.coordinates.B
        z, is_active = 0 * feasible, np.zeros(len(h), bool)
        for own in self._parts:
            i, j, k = (A[:, own].any(axis=1) for A in (M, E, G))
            own_cones = [(S[:, own], s) for S, s in cones if S[:, own].any()]
            part = Program(M[i][:, own], b[i], E[j][:, own], e[j], G[k][:, own], h[k], own_cones)
            if own.any():
                if not (found := convex.estimate(part, self.least, self.radius, feasible[own])):
                    return None
                z[own], is_active[k] = found.z, found.y > found.slacks
        return z, is_active

    def _finished(self, program):
        """Exchange rows, from Clarabel's active set on, until the KKT conditions hold."""
        (M, b, E, _, G, h, _), (guess, active) = program, self._estimate
        active, columns = active.copy(), peaks(M, 0)
        for _ in range(12):
            found = self._on_face(program, self.least, active)
            z = found.z
            if not found.is_unique:  # the minimiser of least norm need not be feasible
                nearby = program._replace(b=b - M @ guess, e=program.e - E @ guess, h=h - G @ guess)
                z = guess + self._on_face(nearby, self.least, active).z
            excess = (G @ z - h) / (abs(G) @ (abs(z) + abs(guess)) + abs(h) + 1e-300)
            if excess.max(initial=0) > 1e3 * self.eps:
                if active[np.argmax(excess)]:
                    return None
                active[np.argmax(excess)] = True
                continue
            gradient = ((b - M @ z) @ M - found.multiplier * z) / columns
            pulling = [
                self._pulling_row(program, own, active, gradient, columns, z) for own in self._parts
            ]
            if not (pulling := [row for row in pulling if row is not None]):
                return found._replace(z=z)
            active[pulling] = False
        return None

    def _pulling_row(self, program, own, active, gradient, columns, z):
        """Return an active row that has to go, unless the KKT conditions hold on these columns."""
        (M, b, E, _, G, _, _), columns, gradient = program, columns[own], gradient[own]
        rows = np.flatnonzero(active & G[:, own].any(axis=1))
        E, G = E[E[:, own].any(axis=1)][:, own] / columns, G[rows][:, own] / columns
        free = la.null_space(E / peaks(E, 1)[:, None]) if len(E) else np.eye(len(columns))
        normals = (G / peaks(G, 1)[:, None]) @ free
        if not normals.size:
            return None
        y, miss = nnls(normals.T, gradient @ free, maxiter=10_000)
        data = norm(b[M[:, own].any(axis=1)]) + norm(columns * z[own])
        if miss <= 1e-7 * norm(gradient) + 100 * self.eps * data:
            return None
        pulls = np.linalg.lstsq(normals.T, gradient @ free)[0]
        return rows[np.argmin(np.where(y > 0, np.inf, pulls))]

    def solve(self, least, program=None):
        """Return the answer at no less than this multiplier, or None if it is beyond the oracle."""
        program = program or self.program
        if not self.has_inequalities:
            return self._on_face(program, least)
        if self._estimate is None:
            return None
        if program.cones:
            return self._on_face(program, least)._replace(z=self._estimate[0])
        return self._finished(program)

    def moved(self, eps, seed=0):
        """Return the program with each entry moved by a rounding of its row and column."""
        rng = np.random.default_rng(seed)

        def jittered(A, a):
            r, c = graded.balanced(A)
            sizes = np.outer(r, c) * (A != 0)
            return A + eps * sizes * rng.normal(size=A.shape) / 2, a * (
                1 + eps * rng.normal(size=a.shape)
            )

        M, b, E, e, G, h, cones = self.program
        b = b + eps * (abs(self.L) @ abs(self.centre)) * rng.normal(size=b.shape)
        return Program(*jittered(M, b), *jittered(E, e), *jittered(G, h), cones)

    def discrepancy(self, program):
        curves = self.curves(program)
        target = self.rule.safety * self.rule.noise_norm
        if graded.sizes_at(curves, 0)[0] >= target:
            return 0.0
        return graded.root(lambda t: graded.sizes_at(curves, t)[0] - target, curves)

    def least_for(self, program, chosen):
        """Return the multiplier before any radius. That of GCV or the L-curve is as ``chosen``."""
        if isinstance(self.rule, ops.Discrepancy):
            return self.discrepancy(program)
        return chosen if self.rule else self.least

    def point(self, solution):
        return self.centre + self.coordinates.B @ solution.z

    def errors(self, x, solution):
        """Return each member's relative error: in x, in the units of the columns, and in the fit.

        An answer near zero is measured against the size that its data suggest.
        """
        want, found = self.point(solution), []
        for member in self.judged:
            L, difference = self.L[:, member], (x - want)[member]
            rows, columns = L.any(axis=1), norm(L, axis=0)
            extent = np.maximum(abs(want), abs(self.anchor))[member]
            data = max(norm(self.C[rows]), norm(columns * extent)) or 1
            size = max(norm(extent), norm(self.C[rows]) / (norm(L) or np.inf)) or 1
            found.append(
                [
                    norm(difference) / size,
                    norm(columns * difference) / data,
                    norm(L @ difference) / data,
                ]
            )
        return np.array(found)

    def sensitivity(self, solution, eps, chosen):
        """Return the `errors` that rounding at this eps would cause, and the multiplier's."""
        program = self.moved(eps)
        other = self.solve(self.least_for(program, chosen), program)
        errors = np.full((len(self.judged), 3), np.inf)
        if not (other and solution.is_clear and other.is_clear):
            return errors, np.inf
        errors = self.errors(self.point(other), solution) + eps
        if program.cones:
            s = np.hypot(np.concatenate([c.s for c in solution.curves]), np.sqrt(self.least))
            condition = s.max() / s.min() if s.size and s.min() else np.inf
            errors += CONIC_ERROR * np.array([condition, condition, 1])
        if self.has_inequalities and not solution.is_unique:
            errors[:, :2] = np.inf
        change = abs(other.multiplier - solution.multiplier) / (solution.multiplier or EPS**8)
        return errors, np.inf if program.cones else change

    def cost(self, x, multiplier):
        return np.hypot(norm(self.C - self.L @ x), np.sqrt(multiplier) * norm(x - self.anchor))
