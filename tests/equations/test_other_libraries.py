"""A term that goes to another library's function gets an error that says what to write."""

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.ndimage
import scipy.optimize
import scipy.signal
import scipy.sparse
from oracle import assert_close

from opsolve import LinearMap, Parameter, Unknown, solve


@pytest.mark.parametrize(
    "function",
    [
        lambda X: scipy.ndimage.gaussian_filter(X, 1),
        lambda X: scipy.ndimage.convolve(X, np.ones((3, 3))),
        lambda X: scipy.signal.fftconvolve(X, np.ones((3, 3))),
        lambda X: scipy.linalg.solve(np.eye(4), X),
        lambda X: np.asarray(X, float),
        scipy.fft.dctn,
        np.sort,
    ],
)
def test_the_error_shows_the_call(function):
    X = Unknown((4, 4), name="X")
    for term in (X, Parameter((4, 4)) @ X):
        with pytest.raises(TypeError, match=r"X.*LinearMap\(function, .*\)\.apply\(X\)"):
            function(term)


def test_that_call_works(rng):
    X, image = Unknown((4, 4)), rng.random((4, 4))
    dct, inverse = (lambda Z, f=f: f(Z, norm="ortho") for f in (scipy.fft.dctn, scipy.fft.idctn))
    assert_close(solve(LinearMap(dct, inverse, X.shape, (4, 4)).apply(X) == dct(image)).x, image)


def test_a_function_that_scipy_calls_may_use_terms():
    x, S = Unknown(2), scipy.sparse.eye_array(2)

    def misfit(c):
        return solve(S @ x == [c, c]).x.sum() - x.ndim

    assert scipy.optimize.brentq(misfit, 0, 1) == pytest.approx(0.5)
