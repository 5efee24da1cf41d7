"""Finding out what another library's operator really does, since its attributes may not say."""

from __future__ import annotations

import contextlib
import math
import threading
import warnings
from typing import Any, NamedTuple, cast

import numpy as np

from .._arrays import Array, DType, Function, double_dtype, epsilon, quietly, real_dtype
from ..krylov.space import SERIAL, frobenius, norm
from .base import Traits

_SINGLE = epsilon(np.float32)


class Behaviour(NamedTuple):
    """What a few products have shown."""

    dtype: DType
    clinear: bool = True
    traits: Traits = Traits()
    #: Whether it refuses arrays in double precision.
    insists_on_single: bool = False


class _OnOneThread(type):
    """The type of a warning category that stands for ComplexWarning, but only on its thread."""

    thread: int | None

    def __subclasscheck__(cls, category: type) -> bool:
        is_ours = threading.get_ident() == cls.thread
        return is_ours and issubclass(category, np.exceptions.ComplexWarning)


def attempt(function: Function, x: Array) -> Array | None:
    """Return the product, or None if the operator raises or warns of such an argument.

    Only NumPy's warning tells real code that drops an imaginary part from code that conjugates.
    ``catch_warnings`` would swap the filters of all threads, so this adds one that no other sees.
    """
    category: Any = _OnOneThread("InAProbe", (Warning,), {"thread": threading.get_ident()})
    warnings.simplefilter("error", category)
    try:
        return function(x)
    except Exception:
        return None
    finally:
        category.thread, filters = None, cast(list[Any], warnings.filters)
        with contextlib.suppress(ValueError):  # another thread may have swapped the list
            filters.remove(("error", None, category, None, 0))


def agree(found: Array | None, wanted: Array, tolerance: float) -> bool:
    """Tell whether two results are the same. What is not finite is left for the solve to report."""
    if found is None or found.shape != wanted.shape:
        return False
    return not frobenius(found - wanted) > tolerance * frobenius(wanted)


@quietly()
def probe(op: Any, declared: DType) -> Behaviour:
    """Apply the two maps to a few random vectors. An error in the first products is the user's."""
    forward, adjoint = map(_on_a_copy, (op.matvec, op.rmatvec))
    (m, n), clinear = op.shape, getattr(op, "clinear", True)
    wide = double_dtype(declared)
    insists = declared != wide and attempt(adjoint, SERIAL.random(m, wide, 30)) is None
    dtype = declared if insists else wide
    # A map that is linear over the reals only may refuse complex numbers on one side.
    Ly = adjoint(SERIAL.random(m, dtype if clinear else real_dtype(dtype), 30))
    x = SERIAL.random(n, dtype if clinear else real_dtype(dtype), 31)
    Lx = forward(x)
    for first in (Ly, Lx):
        if first.dtype.kind in "biu" and first.size:
            raise TruncationError(first.dtype)
    is_complex = np.result_type(declared, Lx, Ly).kind == "c"
    is_single = insists or max(map(epsilon, (Lx.dtype, Ly.dtype))) >= _SINGLE
    if not is_single:  # it may still round to single precision inside
        defect = norm(forward(0.7 * x) / 0.7 - Lx)
        is_single = 1e-9 * norm(Lx) < defect < 1e-4 * norm(Lx)
    noise = _SINGLE if is_single else 0.0

    both, tolerance = np.promote_types(dtype, np.complex64), math.sqrt(max(noise, epsilon(dtype)))
    sides = [(forward, SERIAL.random(n, both, 32)), (adjoint, SERIAL.random(m, both, 33))]
    images = [attempt(function, v) for function, v in sides]
    if not is_complex:
        # Real code that drops or refuses an imaginary part is applied part by part. Code that
        # does something else with it, such as conjugating, has to be given the whole.
        for (function, v), image in zip(sides, images, strict=True):
            if clinear and image is not None and np.iscomplexobj(image) and image.imag.any():
                by_parts = function(v.real.copy()) + 1j * function(v.imag.copy())
                clinear = agree(image, by_parts, tolerance)
        return Behaviour(declared, clinear, Traits(noise=noise), insists)
    for (function, v), image in zip(sides, images, strict=True):
        clinear = (
            clinear
            and image is not None
            and agree(attempt(function, 1j * v), 1j * image, tolerance)
        )
    real_output, real_input = (
        not clinear and not np.iscomplexobj(first if image is None else image)
        for image, first in zip(images, (Lx, Ly), strict=True)
    )
    dtype = np.promote_types(declared, np.complex64)
    return Behaviour(dtype, clinear, Traits(False, real_input, real_output, noise=noise), insists)


def _on_a_copy(product: Function) -> Function:
    """Return a product that cannot change its argument."""
    return lambda x: np.asarray(product(x.copy())).ravel()


class TruncationError(Exception):
    """The operator writes its results as integers."""
