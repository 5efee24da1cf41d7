"""The gradient of a solve in its parameters, by the implicit function theorem.

With e = L x − c, the answer makes Lᴴ e + λ (x − near) + Gᴴ y zero within the structure. Let w and
ν solve the linearised conditions for the gradient g in x. The gradient in a parameter is then minus
that of

    ⟨L w, e⟩ + λ ⟨w, x − near⟩ + ⟨G w, y⟩ + ⟨ν, the constraints' values⟩,

where x, w, y and ν are held fixed. A null space adds the turning of that space. A penalty is more
rows of L, with the weight √λ.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .. import _shapes
from .._arrays import Array
from ..equations.costs import Applied
from ..equations.joining import assemble
from ..equations.relations import Equation
from ..equations.unknown import Unknown
from ..krylov.space import SERIAL, norm
from ..operators.composite import total
from ..parameters.deferred import Deferred, Parameter, parameters_in, sample_of
from ..parameters.statement import Solution, Statement
from ..problems.damping import DampingRule
from ..problems.problem import cast
from ..solvers.report import warn
from ..solvers.result import AccuracyWarning
from .linearised import Linearised
from .reverse import pulled_back
from .terms import recorded_terms

#: A norm above this part of the radius lies on it.
_ON_THE_RADIUS = 1 - 1e-6
#: A multiplier may exceed damp² by this part, with no help from the radius.
_ROUNDING = 1e-14


def check(statement: Statement, keywords: Mapping[str, Any]) -> None:
    """Refuse what has no gradient here."""
    reasons = {
        "damp is a rule; expected a number or a Parameter": isinstance(
            keywords["damp"], DampingRule
        ),
        "a preconditioner is given; expected none": keywords["preconditioner"] is not None,
        **{
            f"{X.name} has storage={X._storage!r}; expected dense storage": X._storage != "dense"
            for X in statement.unknowns
        },
    }
    for reason in filter(reasons.get, reasons):
        raise ValueError(
            f"the values are tensors, so the solve must be differentiable, but {reason}"
        )


def gradients(
    statement: Statement,
    keywords: Mapping[str, Any],
    solution: Solution,
    G: Array,
    wanted: Sequence[Parameter],
) -> dict[Parameter, Array]:
    """Return a stack of gradients in each wanted parameter, given rows that are gradients in x."""
    if not solution.result.converged:
        warn("The solve did not converge, so its gradient is NaN.", AccuracyWarning)
    scales = abs(G).max(axis=1, keepdims=True, initial=0)
    is_valid = np.isfinite(scales[:, 0]) & solution.result.converged
    found = {p: np.full((len(G), p.size), np.nan, solution.values[p].dtype) for p in wanted}
    if not is_valid.any():
        return found
    if math.isinf(solution.result.multiplier):
        raise ValueError("radius leaves X no room, so there is no gradient; expected a larger one")
    scales = np.where(scales > 0, scales, 1)[is_valid]
    with np.errstate(all="ignore"):  # the pass is linear in g, so only its result can overflow
        units = _Pass(statement, keywords, solution, frozenset(wanted)).run(G[is_valid] / scales)
        for p, rows in found.items():
            if not np.isfinite(units[p]).all():
                warn(
                    f"{p.name} makes a factor or a bound 0, so it has no gradient.", AccuracyWarning
                )
            rows[is_valid] = cast(scales * units[p].reshape(len(scales), -1), rows.dtype)
    return found


def _paired(terms: Sequence[Any], v: Array) -> list[tuple[Any, Array]]:
    """Pair each term with its part of a vector, or of each in a stack."""
    pairs = zip(terms, _shapes.slices(term.size for term in terms), strict=True)
    return [(term, v[..., at].reshape(v.shape[:-1] + term.shape)) for term, at in pairs]


class _Pass:
    def __init__(
        self,
        statement: Statement,
        keywords: Mapping[str, Any],
        solution: Solution,
        wanted: frozenset[Parameter],
    ) -> None:
        self._statement, self._keywords = statement, keywords
        self._solution, self._wanted = solution, wanted
        self._problem, self._result = solution.problem, solution.result
        self._wants_coefficients = not wanted.isdisjoint(statement.coefficients)
        self._linearised = Linearised(solution)
        #: Each term and each bound on a norm, with its place among the relations.
        places = (k for k, each in enumerate(self._problem.relations) if isinstance(each, Applied))
        self._terms = list(zip(places, recorded_terms(statement), strict=True))
        self._x = self._flat(self._result._values)

    def _flat(self, values: Mapping[Unknown, Any] | None) -> Array:
        given = [(values or {}).get(X) for X in self._problem.unknowns]
        pairs = zip(self._problem.unknowns, given, strict=True)
        return np.concatenate([np.zeros(X.size) if v is None else np.ravel(v) for X, v in pairs])

    def _by_unknown(self, v: Array) -> dict[Unknown, Array]:
        return dict(_paired(self._problem.unknowns, v))

    def run(self, G: Array) -> dict[Parameter, Array]:
        """Take all the rows at once if only L w counts, since the solve's adjoint gives that."""
        linearised = self._linearised
        is_linear = not self._problem.relations and self._solution.keywords["radius"] is None
        in_equations = self._wanted.isdisjoint(parameters_in(self._keywords))
        needs_w = self._wants_coefficients and not (linearised.is_met and linearised.is_unique)
        if is_linear and in_equations and not needs_w:
            return self._pulled(self._seeds(-linearised.K.adjoint(G), []), self._x, len(G))
        rows = list(map(self._of_row, G))
        return {p: np.array([row[p] for row in rows]) for p in self._wanted}

    def _of_row(self, g: Array) -> dict[Parameter, Array]:
        result, given, linearised = self._result, self._solution.keywords, self._linearised
        multiplier, damp = result.multiplier, float(given["damp"] or 0)
        # Unless it is damping that draws x to near, x0 breaks ties in its place.
        towards_near = 0.0 if self._problem.penalty else multiplier
        is_by_x0 = given["x0"] is not None and not towards_near
        centres = (self._keywords["near"] or {}) | (self._keywords["x0"] if is_by_x0 else {})
        offset = self._x - self._flat((given["near"] or {}) | (given["x0"] if is_by_x0 else {}))
        penalty, normal = self._penalty(offset)
        if not multiplier and norm(penalty) > _ON_THE_RADIUS * (given["radius"] or math.inf):
            warn("Only the radius breaks a tie, so the gradient may be far off.", AccuracyWarning)

        of_radius = 0.0
        if multiplier > damp**2 * (1 + _ROUNDING):  # the radius is one more active row
            along = linearised.response(normal).w
            of_radius = SERIAL.inner(g, along) / SERIAL.inner(normal, along)
        response = linearised.response(g - of_radius * normal if of_radius else g)
        if not linearised.is_accurate:
            warn(
                "The active constraints nearly repeat each other, so the gradient may be far off.",
                AccuracyWarning,
            )
        null = self._null_part(g)
        of_centre = 0 * offset if null is None else null
        if not self._problem.penalty:
            of_centre = of_centre + multiplier * response.w + of_radius * offset
        seeds = [
            *self._seeds(-response.of_equations, [-v for v in response.of_constraints]),
            *_paired(self._statement.penalty or [], -of_radius * penalty),
            *((centre, self._by_unknown(of_centre)[X]) for X, centre in centres.items()),
            (self._keywords["damp"], np.array(-2 * damp * SERIAL.inner(response.w, normal))),
            (self._keywords["radius"], np.array(of_radius * norm(penalty))),
        ]
        for k, recorded in self._terms:
            term, G = linearised.constraints[k][:2]
            a = G._forward(response.w).conj() * result._duals[term, "y"]
            b = response.of_constraints[k].conj() * np.ravel(result[term.difference])
            seeds += recorded.of_factors(self._solution.values, term, a, b)
        parts = [self._pulled(seeds, self._x)]
        if self._wants_coefficients and not linearised.is_met:
            y = [result._duals[each, "y"] for each in self._problem.relations]
            parts.append(self._of_products(-response.w, linearised.residual, y))
        if self._wants_coefficients and null is not None:
            parts.append(self._of_products(null, *linearised.combination(offset)))
        return {p: total(part[p] for part in parts) for p in self._wanted}

    def _penalty(self, offset: Array) -> tuple[Array, Array]:
        """Return what damp and radius measure, and the gradient of half its squared norm."""
        if not (terms := [each.difference for each in self._problem.penalty]):
            return offset, offset
        value = np.concatenate([self._result[term] for term in terms], None)
        return value, cast(assemble(terms, self._problem.unknowns)._backward(value), offset.dtype)

    def _null_part(self, g: Array) -> Array | None:
        """Return the part of g in the null space, and warn if that leaves no gradient."""
        linearised, relations = self._linearised, self._problem.relations
        if linearised.is_unique:
            return None
        if (probe := linearised.null_part(SERIAL.random(len(g), self._x.dtype, 23))) is None:
            return None
        if not all(isinstance(each, Equation) for each in relations):
            warn(
                "There are several minimisers under the inequalities, so the answer has no "
                "gradient. Add damp, which makes it unique.",
                AccuracyWarning,
            )
        elif self._wants_coefficients and (zero := linearised.unreachable()):
            # At a constant rank, no change in L takes a null vector out of the range.
            across = self._of_products(probe, *zero)
            size = math.hypot(*map(norm, (zero[0], *zero[1])))
            w, e, *y = (
                SERIAL.random(len(v), v.dtype, 24 + k)
                for k, v in enumerate((probe, zero[0], *zero[1]))
            )
            typical = self._of_products(w, e, y)
            allowed = (
                linearised.noise * norm(probe) / norm(w) * size / math.hypot(*map(norm, (e, *y)))
            )
            for p in self._wanted:
                if norm(np.ravel(across[p])) > allowed * norm(np.ravel(typical[p])):
                    warn(f"The rank changes with {p.name}, which has no gradient.", AccuracyWarning)
        return linearised.null_part(g)

    def _seeds(
        self, of_equations: Array, of_constraints: Sequence[Array]
    ) -> list[tuple[Any, Array]]:
        """Pair both sides of each relation with the gradient in its value."""
        statement, problem = self._statement, self._problem
        places = _shapes.slices(each.difference.size for each in problem.equations)
        given = [
            *(statement.equations or [None]),  # a cost alone gets an idle equation
            *(r for r in statement.relations if sample_of(r).difference.size),
        ]
        of_penalty = math.sqrt(self._result.multiplier) * of_equations[..., places[-1].stop :]
        seeds = _paired(statement.penalty or [], of_penalty)
        for term, v in zip(
            given, [*(of_equations[..., at] for at in places), *of_constraints], strict=False
        ):
            if isinstance(term, Deferred) and not isinstance(term._sample, Applied):
                left, right = term._args
                v = v.reshape(v.shape[:-1] + term._sample.difference.shape)
                if (is_known := getattr(term._sample, "_is_known", None)) is not None:
                    v = v * is_known
                # An array on the left leaves the comparison to the expression on the right.
                is_turned = not getattr(left, "_has_unknowns", hasattr(left, "_linear"))
                if term._function in (operator.rshift, operator.lshift):
                    is_turned = term._function is operator.lshift
                seeds += [(left, -v if is_turned else v), (right, v if is_turned else -v)]
        for k, recorded in self._terms:
            seeds += recorded.of_argument(self._solution.values, of_constraints[k])
        return seeds

    def _pulled(
        self, seeds: Sequence[tuple[Any, Array]], x: Array, *stack: int
    ) -> dict[Parameter, Array]:
        return pulled_back(seeds, self._solution.values, self._by_unknown(x), self._wanted, stack)

    def _of_products(
        self, w: Array, of_equations: Array, of_constraints: Sequence[Array]
    ) -> dict[Parameter, Array]:
        """Return the gradient of ⟨L w, ·⟩ + ⟨G w, ·⟩. Constants cancel, so w gets the size of x."""
        seeds, scale = (
            self._seeds(of_equations, of_constraints),
            (norm(self._x) or 1) / (norm(w) or 1),
        )
        at_w, at_zero = self._pulled(seeds, scale * w), self._pulled(seeds, 0 * w)
        return {p: (at_w[p] - at_zero[p]) / scale for p in self._wanted}
