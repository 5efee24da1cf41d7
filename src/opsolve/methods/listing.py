"""The list of methods. A new one is one file, and one line here."""

from __future__ import annotations

from functools import partial

from . import (
    assembled,
    blocks,
    circulant,
    dense,
    diagonals,
    dominant,
    eigen,
    elimination,
    entrywise,
    joined,
    parts,
    pencil,
    product,
    rows,
    shifted,
    square,
    two_unknowns,
)
from .offers import Method

#: In the order in which they are asked. Each also serves on a part of a problem, and under rows.
_BASIC: dict[str, Method] = {
    "product": product.offer,
    "eigen": eigen.offer,
    "square": square.offer,
    "dense": dense.offer,
    "pencil": pencil.offer,
    "two_unknowns": two_unknowns.offer,
    "elimination": elimination.offer,
    "shifted": shifted.offer,
    "joined": joined.offer,
    "blocks": blocks.offer,
    "entrywise": entrywise.offer,
    "diagonals": diagonals.offer,
    "assembled": assembled.offer,
    "dominant": dominant.offer,
    "circulant": circulant.offer,
}
METHODS = _BASIC | {
    "parts": partial(parts.offer, _BASIC.values()),
    "rows": partial(rows.offer, _BASIC.values()),
}
#: All that `forcing` can name: those, the short path for a tiny matrix, and plain Krylov steps.
NAMES = (*METHODS, "tiny", "lsqr")
