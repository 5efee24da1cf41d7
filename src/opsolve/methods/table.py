"""The planner's table of methods. A new one is one file, and one row here."""

from __future__ import annotations

from functools import partial

from . import (
    assembled,
    bordering,
    circulant,
    dense,
    dominant,
    eigen,
    elimination,
    fast_diagonalisation,
    joined,
    normal_equations,
    product,
    shifted,
    sylvester,
    two_unknowns,
    woodbury,
)
from .candidates import Method, in_problem_order
from .identities import compress, real, rewriting, split

#: In the order in which they are asked. An identity hands simpler problems to this same table.
METHODS: dict[str, Method] = {}


def _after(identity: Method) -> Method:
    return partial(rewriting.match, identity, METHODS.values())


METHODS |= {
    "product": in_problem_order(product.match),
    "eigen": in_problem_order(eigen.match),
    "sylvester": in_problem_order(sylvester.match),
    "dense": dense.match,
    "fast_diagonalisation": in_problem_order(fast_diagonalisation.match),
    "two_unknowns": in_problem_order(two_unknowns.match),
    "elimination": in_problem_order(elimination.match),
    "shifted": in_problem_order(shifted.match),
    "joined": joined.match,
    "real": in_problem_order(_after(real.rewrite)),
    "compress": in_problem_order(_after(compress.rewrite)),
    "parts": _after(split.by_unknowns),
    "slices": _after(split.by_slices),
    "normal_equations": in_problem_order(normal_equations.match),
    "assembled": in_problem_order(assembled.match),
    "woodbury": in_problem_order(woodbury.match),
    "dominant": in_problem_order(dominant.match),
    "circulant": circulant.match,
}
METHODS["bordering"] = partial(bordering.match, list(METHODS.values()))
#: All that `forcing` can name: those, and plain Krylov steps.
NAMES = (*METHODS, "lsqr")
