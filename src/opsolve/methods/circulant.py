"""A convolution, with any penalties and weights beside it, preconditioned by the FFT or the DCT.

Away from the edges, LᴴL is then a convolution too, or near one. An impulse gives its kernel. The
transform diagonalises a model of it that is periodic, or reflected at the edges.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import scipy.fft

from .._arrays import EPS, Array, Function, double_dtype, max_norm
from .._shapes import Shape, is_tuple
from ..forms import costs
from ..forms.form import Form
from ..inverses.base import Preconditioner, Shifted
from ..inverses.matrices import by_parts
from ..krylov.space import SERIAL, frobenius
from ..operators.factors import Sparse
from .candidates import Candidate, Goal

#: Where the impulses stand along each axis. Their mean evens out any weights.
_PLACES = (0.5, 0.45, 0.56, 0.41)
#: Kernels at two places that differ by more than this belong to no convolution. If they differ by
#: less than the second figure, no more are taken.
_UNLIKE, _SAME = 0.7, 1e-6
#: Eigenvalues within this factor of each other leave a preconditioner nothing to gain.
_FLAT = 10
#: A stored matrix is tried if it has at least this many entries in a row.
_WIDE = 20
#: The products that building it takes.
_PRODUCTS = 8
#: The shift, beside the largest eigenvalue, at which undamped models are compared.
_SHIFT = 1e-8


def match(form: Form, goal: Goal) -> Candidate | None:
    """Accept one unknown under an opaque operator, or under a wide stencil."""
    if form.whole is None or is_tuple(dims := form.whole.op.input_shape) or not dims:
        return None
    factors = [F for term in form.terms for F in term.factors]
    is_hidden = not form.equations or any(F.is_implicit for F in factors)
    is_wide = any(
        isinstance(F, Sparse) and F.shape[1] == math.prod(dims) and F.cost >= _WIDE * F.shape[0]
        for F in factors
    )
    if not ((is_hidden or is_wide) and form.whole.op.clinear and min(form.lengths)):
        return None
    step = costs.step(form) + 10 * costs.PASS * math.prod(dims)
    return Candidate(
        "Fourier transform",
        _PRODUCTS * step,
        2 ** len(dims) * 4 * math.prod(dims),
        partial(_build, form, dims),
        "the operator is not near a convolution, or needs no help",
        step=step,
    )


def _build(form: Form, dims: Shape) -> Preconditioner | None:
    assert form.whole
    (op, basis), dtype = form.whole, double_dtype(form.whole.op.dtype)

    def normal(x: Array) -> Array:
        return op._backward(op._forward(x))

    if (kernel := _kernel(normal, dims, dtype)) is None:
        return None
    models = _models(kernel)
    x = SERIAL.random(math.prod(dims), dtype, 16)
    image = normal(x)

    def shifted(shift: float) -> Function:
        """Take the model that comes closest to the inverse, in the norm that the steps feel."""
        trial_shift = shift or _SHIFT * max_norm(kernel)

        def miss(model: Shifted) -> float:
            g = image + trial_shift * x
            error = x - model(trial_shift)(g)
            return abs(np.vdot(error, normal(error) + trial_shift * error))

        apply = min(models, key=miss)(shift)
        return apply if basis is None else lambda g: basis._backward(apply(basis._forward(g)))

    return Preconditioner(shifted)


def _kernel(normal: Function, dims: Shape, dtype: np.dtype) -> Array | None:
    """Return the mean response to an impulse, with that at the origin."""
    kernels, axes = list[Array](), range(len(dims))
    for share in _PLACES:
        impulse, place = np.zeros(dims, dtype), tuple(int(share * n) for n in dims)
        impulse[place] = 1
        kernels.append(np.roll(normal(impulse.ravel()).reshape(dims), np.negative(place), axes))
        first, last = (each / (frobenius(each) or 1) for each in (kernels[0], kernels[-1]))
        if not frobenius(first - last) < _UNLIKE or not first.any():
            return None
        if len(kernels) == 1:
            symbol = _symbol(kernels[0], dims)
            if symbol.max() < _FLAT * symbol.min():
                return None
        elif max_norm(kernels[0] - kernels[-1]) < _SAME * max_norm(kernels[0]):
            break
    return np.asarray(np.mean(kernels, axis=0))


def _symbol(kernel: Array, shape: Shape) -> Array:
    """Return the eigenvalues of the periodic model on a shape that is at least as large."""
    padded = np.zeros(shape, kernel.dtype)
    offsets = (np.fft.fftfreq(n, 1 / n).round().astype(np.intp) for n in kernel.shape)
    padded[np.ix_(*offsets)] = kernel
    symbol = scipy.fft.fftn(padded).real
    # A kernel that the edges have cut short gives negative ones, and none is known any better.
    return np.maximum(symbol, max(-symbol.min(), 8 * EPS * symbol.max()))


def _models(kernel: Array) -> list[Shifted]:
    """Return the periodic model, and for a real kernel the reflected one too."""
    dims = kernel.shape

    def model(symbol: Array, there: Function, back: Function) -> Shifted:
        def shifted(shift: float) -> Function:
            def apply(g: Array) -> Array:
                return back(there(g.reshape(dims)) / divisors).ravel()

            divisors = symbol + shift
            return apply if kernel.dtype.kind == "c" else by_parts(apply)

        return shifted

    periodic = _symbol(kernel, dims)
    if kernel.dtype.kind == "c":
        return [model(periodic, scipy.fft.fftn, scipy.fft.ifftn)]
    even = _symbol(kernel, tuple(2 * n for n in dims))
    for axis, n in enumerate(dims):  # the cosines see only the even part
        even = (even.take(range(n), axis) + even.take(range(0, -n, -1), axis)) / 2
    half = periodic[..., : dims[-1] // 2 + 1]
    return [
        model(half, scipy.fft.rfftn, partial(scipy.fft.irfftn, s=dims)),
        model(even, scipy.fft.dctn, scipy.fft.idctn),
    ]
