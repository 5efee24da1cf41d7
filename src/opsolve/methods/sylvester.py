"""The classical square equations: Sylvester, Lyapunov, Stein and the rest, on any number of axes.

An inverse is handed out only once the equation is known to be regular. The tests for that run from
the cheapest up, and the later ones are blind to units. If all fail, a small null space is deflated.
"""

from __future__ import annotations

import math

import numpy as np

from .._arrays import max_norm
from ..forms import costs
from ..forms.form import Form
from ..forms.sizes import Measure
from ..forms.terms import Term
from ..inverses.base import Factorization
from ..inverses.deflation import deflated
from ..inverses.regularity import CLEARLY_REGULAR, random_right_side, survives_rounding, unit_noise
from ..inverses.wrappers import keeps_structure, within
from ..krylov.space import SERIAL, Map, norm
from ..operators.factors import Dense, Factor
from . import eigen, schur, smith
from .candidates import Candidate, Goal
from .pencils import most_coefficients, pencils, square_terms
from .standard_form import standardize

#: The roundings by which `_sensitivity` moves the coefficients. With only one or two, a pivot
#: that is pure rounding error would too often come out the same again.
_MOVE = 64
#: That changes the solution of a regular equation by less than this part.
_LARGEST_CHANGE = 0.02
#: A neighbour for deflation is moved this much further, lest LAPACK take its pivots for zeros.
_FURTHER = 30
#: Eigenvectors up to this condition may stand in for Schur vectors.
_EIGENVECTORS = 1e6


def match(form: Form, goal: Goal) -> Candidate | None:
    """Accept such an equation, undamped. With a structure, only a solution that has it will do."""
    terms = square_terms(form)
    if goal.is_damped or not terms or not may_keep_structure(form):
        return None
    dims = terms[0].dims
    return Candidate(
        "Sylvester solver",
        cost(terms),
        sum(10 * n * n for n in dims),
        lambda: (found := invert(form)) and within(found, form),
        "the equation may be singular",
    )


def may_keep_structure(form: Form) -> bool:
    """Tell whether the free solution has a fair chance to lie in the structure."""
    variable = form.unknowns[0]
    return variable.basis is None or variable.outline.sign != 0 or variable.outline.has_other_ties


def cost(terms: list[Term]) -> float:
    """Return the cost of inverting, and of a few solves."""
    dims = terms[0].dims
    reduction = costs.EIGH if eigen.has_hermitian_pencil(terms) else costs.SCHUR
    return reduction * sum(n**3 for n in dims) + 8 * costs.rotation(dims) + 100 * costs.CALL


def invert(form: Form) -> Factorization | None:
    """Return the inverse on the free unknown, unless it may have a large null space."""
    memo, terms, eps = form.of_factors, form.terms, form.eps
    if eigen.has_hermitian_pencil(terms) and not form.has_noise:
        found = eigen.invert(memo, terms, eps * _cancellation(terms), math.inf)
        if found := found and (found if found.unique else _deflated(found, form)):
            return found
    standard = standardize(memo, terms, eps)
    norm_eps = eps * standard.condition
    if most_coefficients(standard.terms) < 2:
        found = smith.invert(standard.terms, summed_eps := norm_eps * _cancellation(terms))
        if not found and len(terms[0].dims) > 2:  # on a tensor triangular solves are slow
            found = eigen.invert(memo, standard.terms, summed_eps, _EIGENVECTORS)
        if found and found.unique:
            return standard.undo(found)
    found, rows = standard.undo(schur.invert(memo, standard.terms)), form.sizes.rows(None)
    # Gaps between eigenvalues say nothing about a nonnormal equation. But for G of unit variance
    # ‖L⁻¹ G‖ is about ‖L⁻¹‖_F, and misses ‖L⁻¹‖₂ by a factor t only with a probability near 1/t.
    inverse_norm = norm(found.solve(unit_noise(len(rows), form.double_dtype)))
    is_clearly_regular = 0 < inverse_norm * rows.max() * norm_eps < CLEARLY_REGULAR
    found = found._replace(inverse_norm=inverse_norm)
    if is_clearly_regular or survives_rounding(found.solve, form):
        return found
    if (change := _sensitivity(found, form)) is None:
        return _deflated(_moved(terms, _FURTHER * eps, 0), form)
    return found._replace(sensitivity=change)


def _sensitivity(inverse: Factorization, form: Form) -> float | None:
    """Return the relative change in a solution for one rounding, or None if L may be singular.

    This is the costly test, which moves the coefficients and inverts again. They tie the entries
    of L to each other, so that it may be far better determined than `survives_rounding` can see.
    """
    G = random_right_side(form)
    Y, worst = inverse.solve(G), 0.0
    for seed in range(2):
        change = norm(_moved(form.terms, form.eps, seed).solve(G) - Y) / (norm(Y) or math.nan)
        if not change < _LARGEST_CHANGE:
            return None
        worst = max(worst, change)
    return worst / _MOVE


def _deflated(neighbour: Factorization, form: Form) -> Factorization | None:
    """Take out a small null space. Of the structures, only a symmetry that L keeps can have it."""
    suits = form.is_free or (form.unknowns[0].outline.sign > 0 and keeps_structure(form))
    if form.has_noise or not suits:
        return None
    return deflated(
        neighbour, Map(form.apply, form.operator._backward, SERIAL), form.sizes, form.eps
    )


def unchecked(terms: list[Term], eps: float) -> Factorization:
    """Return the inverse, which is nonsense if the equation is singular."""
    standard = standardize({}, terms, eps)
    return standard.undo(schur.invert({}, standard.terms))


def _cancellation(terms: list[Term]) -> float:
    """Return by how much the summands of a factor exceed it, at most."""
    sums = [F for term in terms for F in term.factors if F.is_sum]
    return max([1.0, *(F.abs_sum.max() / max_norm(F.dense()) for F in sums)])


def _moved(terms: list[Term], eps: float, seed: int) -> Factorization:
    rng = np.random.default_rng(seed)

    def moved(F: Factor) -> Factor:
        return Dense(F.dense() + _MOVE * eps * Measure().dense(F) * rng.uniform(-1, 1, F.shape))

    for axis, pencil in enumerate(pencils(terms)):
        new = {F: moved(F) for F in pencil if not F.is_identity}
        terms = [t.with_factor(axis, new.get(F := t.factors[axis], F)) for t in terms]
    return unchecked(terms, eps)
