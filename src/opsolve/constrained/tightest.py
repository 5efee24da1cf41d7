"""Many bounds on multiples of single entries, as one box, and the way back for its multipliers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .sets import Box


class EntryBounds(NamedTuple):
    """Row k says that multiples[k] x[entries[k]] lies in entry k of the box."""

    entries: Array
    multiples: Array
    box: Box
    #: The length of x.
    length: int

    def _side(self, side: int) -> tuple[Array, Array]:
        """Return each row's upper bound on side · x, and the least for each entry."""
        own = np.where(side * self.multiples > 0, self.box.upper, self.box.lower)
        own, least = side * own / self.multiples, np.full(self.length, np.inf)
        np.minimum.at(least, self.entries, own)
        return own, least

    def tightest(self) -> Box:
        """Return the bounds on x."""
        return Box(-self._side(-1)[1], self._side(1)[1])

    def multipliers(self, y: Array) -> Array:
        """Give the multiplier of each entry to one row that has its tightest bound."""
        owners, found = np.full(self.length, -1), np.zeros(len(self.entries))
        for side in (-1, 1):
            own, least = self._side(side)
            tight = np.flatnonzero((own == least[self.entries]) & (side * y[self.entries] > 0))
            owners[self.entries[tight]] = tight
        found[owners[owners >= 0]] = y[owners >= 0]
        return found / self.multiples
