"""The list of methods. A new one is one file, and one line here."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

from ..direct import assembled as assembled_inverse
from ..direct import (
    dense,
    diagonal,
    eigen,
    elimination,
    parts,
    product,
    shifted,
    square,
    two_unknowns,
)
from ..direct.offers import Method
from ..preconditioners import (
    assembled,
    blocks,
    compression,
    diagonals,
    dominant,
    entrywise,
    nearest,
    pencil,
    rows,
    squared,
)

#: Those that give a `Factorization` of any part of a form.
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
    nearest.offer,
    dominant.offer,
    compression.offer,
)
