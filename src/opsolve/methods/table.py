"""The planner's table of methods. A new one is one file, and one row here."""

from __future__ import annotations

from functools import partial

from . import (
    assembled,
    block_gram,
    bordering,
    circulant,
    dense,
    dominant,
    eigen,
    elimination,
    entrywise_gram,
    fast_diagonalisation,
    joined,
    parts,
    product,
    shifted,
    sylvester,
    toeplitz_gram,
    two_unknowns,
)
from .candidates import Method

#: In the order in which they are asked. Each also serves on a part of a problem, and under rows.
_BASIC: dict[str, Method] = {
    "product": product.match,
    "eigen": eigen.match,
    "sylvester": sylvester.match,
    "dense": dense.match,
    "fast_diagonalisation": fast_diagonalisation.match,
    "two_unknowns": two_unknowns.match,
    "elimination": elimination.match,
    "shifted": shifted.match,
    "joined": joined.match,
    "block_gram": block_gram.match,
    "entrywise_gram": entrywise_gram.match,
    "toeplitz_gram": toeplitz_gram.match,
    "assembled": assembled.match,
    "dominant": dominant.match,
    "circulant": circulant.match,
}
METHODS = _BASIC | {
    "parts": partial(parts.match, _BASIC.values()),
    "bordering": partial(bordering.match, _BASIC.values()),
}
#: All that `forcing` can name: those, the short path for a tiny matrix, and plain Krylov steps.
NAMES = (*METHODS, "tiny", "lsqr")
