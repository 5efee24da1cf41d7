"""The list of methods. A new one is one file, and one line here."""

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
    "product": product.offer,
    "eigen": eigen.offer,
    "sylvester": sylvester.offer,
    "dense": dense.offer,
    "fast_diagonalisation": fast_diagonalisation.offer,
    "two_unknowns": two_unknowns.offer,
    "elimination": elimination.offer,
    "shifted": shifted.offer,
    "joined": joined.offer,
    "block_gram": block_gram.offer,
    "entrywise_gram": entrywise_gram.offer,
    "toeplitz_gram": toeplitz_gram.offer,
    "assembled": assembled.offer,
    "dominant": dominant.offer,
    "circulant": circulant.offer,
}
METHODS = _BASIC | {
    "parts": partial(parts.offer, _BASIC.values()),
    "bordering": partial(bordering.offer, _BASIC.values()),
}
#: All that `forcing` can name: those, the short path for a tiny matrix, and plain Krylov steps.
NAMES = (*METHODS, "tiny", "lsqr")
