"""A map that shows only its products, and the budget of products for probing it."""

from __future__ import annotations

import math
import time
from functools import partial
from typing import NamedTuple

import numpy as np

from .._arrays import Array, DType, Function
from .._shapes import MatrixShape, Shape
from ..krylov.space import SERIAL


class TooCostlyError(Exception):
    """A probe has found something, but to go on it would need more products than are allowed."""

    def __init__(self, products: float) -> None:
        self.products = products


class Probe(NamedTuple):
    """A map between flat vectors, with the shapes in which they are read."""

    forward: Function
    adjoint: Function
    dims: Shape
    dimsd: Shape
    #: The dtype of the vectors that the map is given, and the precision of its results.
    dtype: DType
    eps: float
    #: The most products that any one stage may take.
    max_products: float
    #: How many such maps have to be found on that budget.
    share: int = 1

    @property
    def shape(self) -> MatrixShape:
        """The shape of the map's matrix."""
        return math.prod(self.dimsd), math.prod(self.dims)

    def afford(self, products: float) -> None:
        """Raise unless this many are allowed."""
        if products * self.share > self.max_products:
            raise TooCostlyError(products * self.share)

    def until(self, deadline: float) -> Probe:
        """Return a probe whose products end at this reading of `time.monotonic`."""

        def timely(product: Function, v: Array) -> Array:
            if time.monotonic() >= deadline:
                raise TooCostlyError(self.max_products)
            return product(v)

        forward, adjoint = (partial(timely, each) for each in (self.forward, self.adjoint))
        return self._replace(forward=forward, adjoint=adjoint)

    def random(self, length: int, seed: int) -> Array:
        """Return real numbers between 1 and 2 with random signs, so that none is hidden."""
        v = SERIAL.random(length, float, 40 + seed)
        return (np.copysign(1, v) + 2 * v).astype(self.dtype)

    def unit(self, length: int, place: int) -> Array:
        """Return a column of the identity."""
        return np.eye(1, length, place, self.dtype)[0]
