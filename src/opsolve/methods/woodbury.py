"""Square coefficients that are sparse plus low rank, by Woodbury's identity."""

from __future__ import annotations

from typing import Any

from ..forms import costs
from ..forms.form import Form
from ..forms.read_terms import OpaqueError
from ..forms.sizes import Measure
from ..forms.terms import Term
from ..forms.updates import as_updated
from ..inverses.base import Factorization
from ..inverses.deflation import deflated
from ..inverses.factorize import analyse, if_regular
from ..inverses.woodbury import invert
from ..krylov.maps import as_map
from ..operators.factors import Implicit
from ..operators.kronecker import kronecker
from .candidates import Candidate, Goal

#: The solves of an answer cost about this many steps.
_STEPS = 20
#: It stores this many arrays of the size of U, for the solve and for its adjoint.
_COPIES = 6


def match(form: Form, goal: Goal) -> Candidate | None:
    """Accept one undamped product on a free unknown, if some factor holds a `LowRank`."""
    if form.whole is None or form.whole.basis or goal.is_damped:
        return None
    terms = form.plain_terms if form.equations else [Term(1, (Implicit(form.whole.op),))]
    if len(terms) != 1 or terms[0].dims != terms[0].dimsd:
        return None
    scale, factors, *_ = terms[0]
    if not any(isinstance(F, Implicit) and F.op._ours for F in factors):
        return None
    try:
        parts = [as_updated(kronecker([F])) for F in factors]
    except OpaqueError:
        return None
    routes, thin = [analyse(S) for S, _ in parts], sum(L.U.size for _, L in parts)
    cost = sum(route.cost for route in routes) + _STEPS * costs.step(form)
    memory = sum(route.memory for route in routes) + _COPIES * thin

    def build() -> Factorization | None:
        inverses: Any = list(map(invert, parts, routes))
        if not (scale and all(inverses)):
            return None
        op, F = kronecker(factors, scale), Implicit(kronecker(inverses, 1 / scale))
        near, sizes = Factorization("direct-woodbury", F.right, F.H.right), Measure()(op)
        if found := if_regular(F, op, sizes.rows, form.eps):
            return near._replace(inverse_norm=found.inverse_norm)
        return deflated(near, as_map(op), sizes, form.eps)

    return Candidate("Woodbury's identity", cost, memory, build, "the sum may be singular")
