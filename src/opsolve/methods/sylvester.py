"""The classical square equations: Sylvester, Lyapunov, Stein and the rest, on any number of axes.

An inverse is handed out only once the equation is known to be regular. The tests for that run from
the cheapest up, and the later ones are blind to units. If all fail, a small null space is deflated.
"""

from __future__ import annotations

import math

import numpy as np

from ..forms import costs
from ..forms.form import Form
from ..forms.sizes import Measure
from ..forms.terms import Term
from ..inverses.base import Factorization
from ..inverses.deflation import deflated
from ..inverses.regularity import MOVE, random_right_side, sensitivity, survives_rounding
from ..inverses.wrappers import keeps_structure, within
from ..krylov.space import SERIAL, Map
from ..operators.factors import Dense, Factor, Identity
from . import eigen, schur, smith
from .candidates import Candidate, Goal
from .pencils import most_coefficients, pencils, square_terms
from .standard_form import standardize

#: A neighbour for deflation is moved this much further, lest LAPACK take its pivots for zeros.
_FURTHER = 30


def match(form: Form, goal: Goal) -> Candidate | None:
    """Accept such an equation, undamped. With a structure, only a solution that has it will do."""
    terms = square_terms(form)
    if goal.is_damped or not terms or not may_keep_structure(form):
        return None
    dims = terms[0].dims
    return Candidate(
        "Schur forms",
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
    norm_eps = eps * standard.condition * _cancellation(terms)
    found = None
    if most_coefficients(standard.terms) < 2:
        found = smith.invert(standard.terms, norm_eps)
        if not found and len(terms[0].dims) > 2:  # then triangular solves are slow
            found = eigen.invert(memo, standard.terms, norm_eps, condition=1e6)
    if found and found.unique:
        return standard.undo(found)
    reduction = schur.Reduction(memo, standard.terms)
    # The test in the norm follows balancing, which would have turned rounding errors into data.
    if not form.has_noise and (found := reduction.clearly_regular(norm_eps)):
        return standard.undo(found)
    found = standard.undo(reduction.inverse)
    if survives_rounding(found.solve, form):
        return found
    change = sensitivity(
        found.solve, lambda seed: _moved(terms, eps, seed).solve, random_right_side(form)
    )
    if change is None:
        return _deflated(_moved(terms, _FURTHER * eps, 0), form)
    return found._replace(sensitivity=change)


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
    return standard.undo(schur.Reduction({}, standard.terms).inverse)


def _cancellation(terms: list[Term]) -> float:
    """Return by how much the summands of a factor exceed it, at most."""
    sums = [F for term in terms for F in term.factors if F.is_sum]
    return max([1.0, *(F.abs_sum.max() / abs(F.dense()).max() for F in sums)])


def _moved(terms: list[Term], eps: float, seed: int) -> Factorization:
    rng = np.random.default_rng(seed)

    def moved(F: Factor) -> Factor:
        return Dense(F.dense() + MOVE * eps * Measure().dense(F) * rng.uniform(-1, 1, F.shape))

    new = [
        {F: moved(F) for F in pencil if not isinstance(F, Identity)} for pencil in pencils(terms)
    ]
    factors = (tuple(n.get(F, F) for n, F in zip(new, t.factors, strict=True)) for t in terms)
    return unchecked([Term(t.scale, each) for t, each in zip(terms, factors, strict=True)], eps)
