"""The list of methods. A new one is one file, and one line here."""

from __future__ import annotations

from collections.abc import Sequence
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
    squared,
    two_unknowns,
)
from .offers import Method

#: In the order in which they are asked. Each also serves on a part of a problem, and under rows.
_BASIC: Sequence[Method] = (
    product.offer,
    eigen.offer,
    square.offer,
    dense.offer,
    pencil.offer,
    two_unknowns.offer,
    elimination.offer,
    shifted.offer,
    joined.offer,
    blocks.offer,
    entrywise.offer,
    diagonals.offer,
    assembled.offer,
    squared.offer,
    dominant.offer,
    circulant.offer,
)
METHODS: Sequence[Method] = (*_BASIC, partial(parts.offer, _BASIC), partial(rows.offer, _BASIC))
