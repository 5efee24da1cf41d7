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
from .._arrays import Array, Pair, or_one, quietly
from ..equations.costs import Applied
from ..equations.expression import Expression
from ..equations.joining import assemble
from ..equations.relations import Equation
from ..equations.unknown import Unknown
from ..krylov.space import SERIAL, norm
from ..operators.composite import total
from ..parameters.deferred import COMPARISONS, Deferred, Parameter, parameters_in, sample_of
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


def gradients(solution: Solution, G: Array, wanted: Sequence[Parameter]) -> dict[Parameter, Array]:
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
    scales = or_one(scales)[is_valid]
    with quietly():  # the pass is linear in g, so only its result can overflow
        unscaled = _Pass(solution, frozenset(wanted)).run(G[is_valid] / scales)
        for p, rows in found.items():
            if not np.isfinite(unscaled[p]).all():
                warn(
                    f"{p.name} makes a factor or a bound 0, so it has no gradient.", AccuracyWarning
                )
            rows[is_valid] = cast(scales * unscaled[p].reshape(len(scales), -1), rows.dtype)
    return found


class _Pass:
    """The backward pass from one solution. A *seed* pairs a term with the gradient in its value."""

    def __init__(self, solution: Solution, wanted: frozenset[Parameter]) -> None:
        self._solution, self._wanted, self._x = solution, wanted, solution.x
        self._result, self._problem, self._statement, self._written = solution[:4]
        self._wants_coefficients = not wanted.isdisjoint(self._statement.coefficients)
        self._linearised, problem = Linearised(solution), self._problem
        #: The equations, the penalty and the relations, and the place of each in a dual vector.
        self._rows = [*problem.equations, *problem.penalty, *problem.relations]
        self._places = _shapes.slices(each.difference.size for each in self._rows)
        #: The number of each term and of each bound on a norm among those, and how it was written.
        numbers = (k for k, each in enumerate(self._rows) if isinstance(each, Applied))
        self._terms = list(zip(numbers, recorded_terms(self._statement), strict=True))

    def _by_unknown(self, v: Array) -> dict[Unknown, Array]:
        unknowns = self._problem.unknowns
        parts = _shapes.unflatten(v, tuple(X.shape for X in unknowns))
        return dict(zip(unknowns, parts, strict=True))

    def run(self, G: Array) -> dict[Parameter, Array]:
        """Take all the rows at once if only L w counts, since the solve's adjoint gives that."""
        linearised = self._linearised
        is_linear = not self._problem.relations and self._written["radius"] is None
        in_equations = self._wanted.isdisjoint(parameters_in(self._written))
        needs_w = self._wants_coefficients and not (linearised.is_met and linearised.is_unique)
        if is_linear and in_equations and not needs_w:
            return self._pulled(self._seeds(-linearised.K.adjoint(G)), self._x, len(G))
        rows = list(map(self._of_row, G))
        return {p: np.array([row[p] for row in rows]) for p in self._wanted}

    def _of_row(self, g: Array) -> dict[Parameter, Array]:
        result, given, linearised = self._result, self._solution.keywords, self._linearised
        multiplier, damp = result.multiplier, float(given["damp"] or 0)
        # Unless it is damping that draws x to near, x0 breaks ties in its place.
        priors = ["near"] if multiplier and not self._problem.penalty else ["near", "x0"]
        centres, values = (
            {X: v for key in priors for X, v in (keywords[key] or {}).items()}
            for keywords in (self._written, given)
        )
        offset = self._x - np.concatenate(
            [
                np.zeros(X.size) if values.get(X) is None else values[X]
                for X in self._problem.unknowns
            ],
            None,
        )
        penalty, normal = self._penalty(offset)
        if not multiplier and norm(penalty) > _ON_THE_RADIUS * (given["radius"] or math.inf):
            warn("Only the radius breaks a tie, so the gradient may be far off.", AccuracyWarning)

        of_radius = 0.0
        if multiplier > damp**2 * (1 + _ROUNDING):  # the radius is one more active row
            along = linearised.response(normal)[0]
            of_radius = SERIAL.inner(g, along) / SERIAL.inner(normal, along)
        w, nu = linearised.response(g - of_radius * normal if of_radius else g)
        if not linearised.is_accurate:
            warn(
                "The active constraints nearly repeat each other, so the gradient may be far off.",
                AccuracyWarning,
            )
        null, of_rows = self._null_part(g), -nu
        of_centre = 0 * offset if null is None else null
        if self._problem.penalty:  # the radius measures those rows, which have the weight √λ
            start = self._places[len(self._problem.equations)].start
            of_rows[start : start + len(penalty)] -= (
                of_radius / math.sqrt(multiplier or 1) * penalty
            )
        else:
            of_centre = of_centre + multiplier * w + of_radius * offset
        seeds = [
            *self._seeds(of_rows),
            *((centre, self._by_unknown(of_centre)[X]) for X, centre in centres.items()),
            (self._written["damp"], np.array(-2 * damp * SERIAL.inner(w, normal))),
            (self._written["radius"], np.array(of_radius * norm(penalty))),
        ]
        for k, recorded in self._terms:
            term, G = linearised.constraints[k - len(self._rows)][:2]
            a = G._forward(w).conj() * result._duals[term, "y"]
            b = nu[self._places[k]].conj() * np.ravel(result[term.difference])
            seeds += recorded.of_factors(self._solution.values, term, a, b)
        parts = [self._pulled(seeds, self._x)]
        if self._wants_coefficients and not linearised.is_met:
            parts.append(self._of_products(-w, linearised.duals))
        if self._wants_coefficients and null is not None:
            parts.append(self._of_products(null, linearised.combination(offset)))
        return {p: total(part[p] for part in parts) for p in self._wanted}

    def _penalty(self, offset: Array) -> Pair:
        """Return what damp and radius measure, and the gradient of half its squared norm."""
        if not (terms := [each.difference for each in self._problem.penalty]):
            return offset, offset
        value = np.concatenate([self._result[term] for term in terms], None)
        return value, cast(assemble(terms, self._problem.unknowns)._backward(value), offset.dtype)

    def _null_part(self, g: Array) -> Array | None:
        """Return the part of g in the null space, and warn if that leaves no gradient."""
        linearised = self._linearised
        if linearised.is_unique:
            return None
        if (probe := linearised.null_part(SERIAL.random(len(g), self._x.dtype, 23))) is None:
            return None
        if not all(isinstance(each, Equation) for each in self._problem.relations):
            warn(
                "There are several minimisers under the inequalities, so the answer has no "
                "gradient. Add damp, which makes it unique.",
                AccuracyWarning,
            )
        elif self._wants_coefficients and (left := linearised.left_null_vector()) is not None:
            # At a constant rank, no change in L takes a null vector out of the range.
            w, y = (SERIAL.random_like(v, k) for k, v in enumerate((probe, left), 24))
            across, typical = self._of_products(probe, left), self._of_products(w, y)
            allowed = linearised.noise * norm(probe) / norm(w) * norm(left) / norm(y)
            for p in self._wanted:
                if norm(np.ravel(across[p])) > allowed * norm(np.ravel(typical[p])):
                    warn(f"The rank changes with {p.name}, which has no gradient.", AccuracyWarning)
        return linearised.null_part(g)

    def _seeds(self, y: Array) -> list[tuple[Any, Array]]:
        """Share a dual vector, or a stack of them, among the terms that the user wrote."""
        statement, seeds = self._statement, []
        written = [
            *(statement.equations or [None]),  # a cost alone gets an idle equation
            *(statement.penalty or []),
            *(each for each in statement.relations if sample_of(each).difference.size),
        ]
        for term, row, at in zip(written, self._rows, self._places, strict=False):
            if not isinstance(term, Deferred) or isinstance(row, Applied):
                continue
            v = _shapes.unflatten(y[..., at], row.difference.shape)
            if term._function not in COMPARISONS:  # a penalty
                seeds.append((term, math.sqrt(self._result.multiplier) * v))
                continue
            if (is_known := getattr(row, "_is_known", None)) is not None:
                v = v * is_known
            left, right = term._args
            # An array on the left leaves the comparison to the expression on the right.
            is_turned = not isinstance(sample_of(left), Expression)
            if term._function in (operator.rshift, operator.lshift):
                is_turned = term._function is operator.lshift
            seeds += [(right, v), (left, -v)] if is_turned else [(left, v), (right, -v)]
        for k, recorded in self._terms:
            seeds += recorded.of_argument(self._solution.values, y[self._places[k]])
        return seeds

    def _pulled(
        self, seeds: Sequence[tuple[Any, Array]], x: Array, *stack: int
    ) -> dict[Parameter, Array]:
        return pulled_back(seeds, self._solution.values, self._by_unknown(x), self._wanted, stack)

    def _of_products(self, w: Array, y: Array) -> dict[Parameter, Array]:
        """Return the gradient of ⟨(L w, G w), y⟩. Constants cancel, so w gets the size of x."""
        seeds, scale = self._seeds(y), (norm(self._x) or 1) / (norm(w) or 1)
        at_w, at_zero = self._pulled(seeds, scale * w), self._pulled(seeds, 0 * w)
        return {p: (at_w[p] - at_zero[p]) / scale for p in self._wanted}
