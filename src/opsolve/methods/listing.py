"""The list of methods. A new one is one file, and one line here."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

from . import assembled as assembled_inverse
from . import assembled_gram as assembled
from . import (
    blocks,
    dense,
    diagonal,
    diagonals,
    dominant,
    eigen,
    elimination,
    entrywise,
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

#: Those that give a `Inverse` of any part of a form.
FACTORIZING: Sequence[Method] = (
    product.offer,
    eigen.offer,
    square.offer,
    diagonal.offer,
    two_unknowns.offer,
    elimination.offer,
    shifted.offer,
    assembled_inverse.offer,
)
METHODS: Sequence[Method] = (
    *FACTORIZING,
    partial(parts.offer, FACTORIZING),
    dense.offer,
    pencil.offer,
    blocks.offer,
    entrywise.offer,
    diagonals.offer,
    assembled.offer,
    squared.offer,
    rows.offer,
    dominant.offer,
)
