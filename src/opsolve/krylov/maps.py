"""Putting linear maps together."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arrays import Function
from .space import SERIAL, Map, Space


def as_map(op: Any, space: Space = SERIAL) -> Map:
    """Return an `Operator` as a recurrence sees it."""
    return Map(op._forward, op._backward, space)


def self_adjoint(product: Function, space: Space = SERIAL) -> Map:
    """Return a map that is its own adjoint."""
    return Map(product, product, space)


def compose(*maps: Map | None) -> Map:
    """Return the product of those maps that are present."""
    first, *rest = filter(None, maps)
    if not rest:
        return first
    inner = compose(*rest)
    return Map(
        lambda x: first.forward(inner.forward(x)),
        lambda y: inner.adjoint(first.adjoint(y)),
        first.space,
    )


def above(top: Map, height: int, bottom: Map) -> Map:
    """Stack two maps, of which the first has so many rows."""
    return Map(
        lambda z: np.concatenate([top.forward(z), bottom.forward(z)]),
        lambda u: top.adjoint(u[:height]) + bottom.adjoint(u[height:]),
        top.space,
    )
