"""Standard errors: the covariance, times the noise that the residual shows."""

from __future__ import annotations

import math
import pickle
from typing import Any

import numpy as np

from .._arrays import Array, quietly, real_dtype
from .._memory import machine_bytes
from ..accuracy.point import TrialPoint
from ..accuracy.unequal_noise import warning_of
from ..operators.base import Operator
from .covariance import Covariance

#: Fewer degrees of freedom than this are the rounding errors of none.
_NO_FREEDOM = 1e-3
#: The arrays of its size that computing a covariance matrix takes.
_COPIES = 3


class Uncertainty:
    """The standard errors of one answer, and the covariance that they come from."""

    def __init__(self, point: TrialPoint, covariance: Covariance) -> None:
        freedom = point.problem.real_data - covariance.fitted()
        if freedom < _NO_FREEDOM:
            raise ValueError(
                "standard_errors=True was given, but the fit is exact, so nothing tells the "
                "noise; expected more data than unknowns"
            )
        self._covariance: Covariance | None = covariance
        self._noise, self._dtype = point.misfit / math.sqrt(freedom), real_dtype(point.x.dtype)
        #: Those of the unknowns' entries.
        self.errors = self._errors(covariance.of_entries)
        #: What to say if the noise is plainly not the same everywhere.
        self.warning = warning_of(point, covariance.simulated_residual)

    def __getstate__(self) -> dict[str, Any]:
        """Let a result be pickled, even if its operators cannot."""
        try:
            pickle.dumps(self._covariance)
        except (pickle.PicklingError, AttributeError, TypeError):
            return vars(self) | {"_covariance": None}
        return vars(self)

    def _checked(self) -> Covariance:
        if self._covariance is None:
            raise ValueError(
                "this result was pickled, and its operators could not be; expected the original. "
                "Ask for the standard errors in the process that solves"
            )
        return self._covariance

    def _errors(self, variances: Array) -> Array:
        errors = np.where(variances < np.inf, self._noise * np.sqrt(variances), np.inf)
        return errors.astype(self._dtype)

    @quietly()
    def errors_of(self, op: Operator) -> Array:
        """Return the standard errors of an operator's value."""
        return self._errors(self._checked().variances(op))

    @quietly()
    def covariance_of(self, op: Operator) -> Array:
        """Return the covariance of its entries."""
        C = self._checked().matrix(op)
        np.multiply(C, self._noise**2, out=C, where=np.isfinite(C))
        return C.astype(
            np.result_type(self._dtype, 1j) if C.dtype.kind == "c" else self._dtype, copy=False
        )

    def check_room(self, name: str, entries: int) -> None:
        """Refuse a covariance matrix of this order, if it is too large to store."""
        if _COPIES * (size := 8 * entries * entries) > machine_bytes():
            raise MemoryError(
                f"the covariance of {name} is a {entries:,}x{entries:,} matrix of "
                f"{size / 2**30:.3g} GiB, too large for this machine; expected fewer entries. "
                "For the square roots of its diagonal, use standard_errors_of"
            )
