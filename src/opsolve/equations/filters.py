"""NumPy's functions that mix the entries along an axis. Each becomes a factor on that axis."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from .._arrays import as_finite
from ..operators.axes import Along, Cumulative, Fourier, padding
from ..operators.factors import Implicit, from_matrix
from . import moving
from .dispatch import VOCABULARY
from .expression import Expression
from .words import not_linear

#: A gradient reaches two entries each way at most, so a comb with this period separates them.
_PERIOD = 5
#: The columns of the identity that a function is run on at once.
_COLUMNS = 256
#: A convolution whose matrix has more than this share of nonzeros is stored dense.
_DENSE_SHARE = 0.3


def _by_matrix(a: Expression, axis: int, matrix: Any, name: str) -> Expression:
    return a._through(Along(a.shape, {axis: matrix}, name), f"{name}({a._text})")


def cumsum(
    a: Expression, axis: int | None = None, dtype: None = None, out: None = None
) -> Expression:
    """Return the running sums."""
    a, axis = (a.ravel(), 0) if axis is None else (a, normalize_axis_index(axis, a.ndim))
    return a._along(axis, Implicit(Cumulative(a.shape[axis])), f"cumsum({a._text})")


def gradient(f: Expression, *spacings: Any, axis: Any = None, edge_order: Any = 1) -> Any:
    """Return the central differences along one axis, or a tuple of them."""
    axes = range(f.ndim) if axis is None else normalize_axis_tuple(axis, f.ndim)
    if len(spacings) == 1 and not np.ndim(spacings[0]):
        spacings *= len(axes)
    if len(spacings) not in (0, len(axes)):
        raise TypeError(
            f"gradient has {len(spacings)} spacings; expected one, or one for each axis"
        )
    found = []
    for k, own in enumerate(axes):
        n, rows = f.shape[own], np.arange(f.shape[own])[:, None]
        combs = 1.0 * (rows % _PERIOD == np.arange(_PERIOD))
        steps = (as_finite(each, "a spacing in gradient") for each in spacings[k : k + 1])
        values = np.gradient(combs, *steps, axis=0, edge_order=edge_order)
        columns = rows + (np.arange(_PERIOD) - rows + _PERIOD // 2) % _PERIOD - _PERIOD // 2
        entries = values[values != 0], (np.nonzero(values)[0], columns[values != 0])
        found.append(_by_matrix(f, own, scipy.sparse.csr_array(entries, (n, n)), "gradient"))
    return found[0] if len(found) == 1 else tuple(found)


def convolve(a: Any, v: Any, mode: str = "full") -> Expression:
    """Convolve an expression with a constant, in either order."""
    if isinstance(a, Expression) and isinstance(v, Expression):
        not_linear(f"convolve({a._text}, {v._text})")
    x, other = (a, v) if isinstance(a, Expression) else (v, a)
    x, kernel = x if x.ndim else x.reshape(1), np.atleast_1d(as_finite(other, "the kernel"))
    if x.ndim > 1 or kernel.ndim > 1 or not (x.size and kernel.size):
        raise ValueError(
            f"convolve has the shapes {x.shape} and {kernel.shape}; expected two vectors that are "
            "not empty. For more axes, put scipy.signal.convolve in a LinearMap"
        )
    short, long = sorted((x.size, len(kernel)))
    lengths = {"full": long + short - 1, "same": long, "valid": long - short + 1}
    if mode not in lengths:
        raise ValueError(f"mode is {mode!r}; expected 'full', 'same' or 'valid'")
    height, length, taps = lengths["full"], lengths[mode], np.flatnonzero(kernel)
    if len(taps) > _DENSE_SHARE * height:
        M = scipy.linalg.convolution_matrix(kernel, x.size)
    else:
        diagonals = np.repeat(kernel[taps, None], x.size, axis=1), -taps
        M = scipy.sparse.dia_array(diagonals, (height, x.size)).tocsr()
    middle = M[(height - length) // 2 :][:length]
    return x._along(0, from_matrix(middle), f"convolve({x._text})")


def pad(array: Expression, pad_width: Any, mode: Any = "constant", **options: Any) -> Expression:
    """Lengthen the axes, by any mode that is linear."""
    if mode in ("maximum", "minimum", "median", "empty") or callable(mode):
        not_linear(f"pad({array._text}, mode={mode!r})")
    values = np.asarray(options.get("constant_values", options.get("end_values", 0)))
    constant = np.pad(
        np.zeros(array.shape, np.result_type(float, values)), pad_width, mode, **options
    )
    marker = np.pad(np.ones((1,) * array.ndim, bool), pad_width)  # NumPy reads the widths
    widths = [[k, n - k - 1] for k, n in zip(np.argwhere(marker)[0], marker.shape, strict=True)]
    options.pop("end_values", None)  # they are in the constant
    lengths = options.pop("stat_length", None)
    for axis, width in enumerate(widths):
        if lengths is not None:
            options["stat_length"] = np.broadcast_to(lengths, (array.ndim, 2))[axis]
        if any(width):
            array = _padded(array, axis, width, mode, options)
    return (array + constant)._named(array._text) if constant.any() else array


def _padded(a: Expression, axis: int, width: list[int], mode: Any, options: Any) -> Expression:
    n = a.shape[axis]
    if mode == "constant":
        return a._through(padding(a.shape, axis, width[0], n + sum(width)), f"pad({a._text})")
    if mode not in ("mean", "linear_ramp") and options.get("reflect_type") != "odd":
        return moving.along(a, axis, np.pad, width, mode)

    def columns(start: int) -> Any:
        unit_vectors = np.eye(n, min(_COLUMNS, n - start), -start)
        return scipy.sparse.csc_array(np.pad(unit_vectors, [width, [0, 0]], mode, **options))

    return _by_matrix(
        a, axis, scipy.sparse.hstack(list(map(columns, range(0, n, _COLUMNS)))), "pad"
    )


def _transform(
    is_inverse: bool,
    a: Expression,
    n: int | None = None,
    axis: int = -1,
    norm: Any = None,
    out: None = None,
) -> Expression:
    axis = normalize_axis_index(axis, a.ndim)
    op = Fourier(a.shape[axis], n, norm, is_inverse=is_inverse)
    return a._along(axis, Implicit(op), op._formula(a._text))


def _transforms(is_inverse: bool, usual: Any) -> Callable[..., Expression]:
    def transform(
        a: Expression, s: Any = None, axes: Any = usual, norm: Any = None, out: None = None
    ) -> Expression:
        axes = range(-(a.ndim if s is None else len(s)), 0) if axes is None else axes
        for axis, n in reversed(
            list(zip(axes, [None] * len(axes) if s is None else s, strict=True))
        ):
            a = _transform(is_inverse, a, None if n == -1 else n, axis, norm)
        return a

    return transform


VOCABULARY |= {
    np.cumsum: cumsum,
    np.gradient: gradient,
    np.convolve: convolve,
    np.pad: pad,
    np.fft.fft: partial(_transform, False),
    np.fft.ifft: partial(_transform, True),
    np.fft.fft2: _transforms(False, (-2, -1)),
    np.fft.ifft2: _transforms(True, (-2, -1)),
    np.fft.fftn: _transforms(False, None),
    np.fft.ifftn: _transforms(True, None),
}
