"""A constrained answer is judged by what the user asked for."""

import numpy as np
import pytest
from numpy.linalg import norm
from scipy.optimize import nnls

from opsolve import ConvergenceWarning, Fixed, Status, Symmetric, Unknown, solve


@pytest.mark.parametrize("structure", [Fixed((0, 1), 5), Symmetric() & Fixed((1, 0), 5)])
def test_a_bound_conflicts_with_a_fixed_entry(structure):
    X = Unknown((2, 2), structure)
    with pytest.warns(ConvergenceWarning, match="the structure"):
        result = solve(X == np.eye(2), subject_to=X[0] <= 1)
    assert result.status is Status.INFEASIBLE


def test_constants_that_differ_by_a_rounding_do_not_conflict():
    x = Unknown(2)
    result = solve(x == [1, 2], subject_to=np.hstack([x.sum(), 0.1 + 0.2]) == [1, 0.3])
    np.testing.assert_allclose(result.x, [0, 1], atol=1e-14)


def test_each_member_of_a_batch_is_right_in_single_precision(rng):
    times = np.geomspace(10, 2000, 60)[:, None]
    A = np.exp(-10.0 * np.arange(1, 33) / times).T.astype("f")
    peaks = [np.exp(-25 * np.log(times / rng.uniform(t, 2 * t, 30)) ** 2) for t in (15, 60)]
    Y = (A @ (30 * peaks[0] + 200 * peaks[1]) + rng.normal(0, 3, (32, 30))).astype("f")
    X = Unknown((60, 30))
    found = solve(A @ X == Y, subject_to=X >= 0).x
    for x, y in zip(found.T, Y.T, strict=True):
        want = nnls(A.astype(float), y.astype(float), maxiter=10**4)[0]
        assert norm(x - want) < 1e-2 * norm(want)


@pytest.mark.parametrize("bounded", [False, True])
def test_a_large_member_does_not_hide_a_small_one(rng, bounded):
    A, units = rng.normal(size=(90, 60)), np.geomspace(1, 1e-12, 7)
    Y, X = rng.normal(size=(90, 7)), Unknown((60, 7))
    want = np.transpose([nnls(A, y)[0] if bounded else np.linalg.lstsq(A, y)[0] for y in Y.T])
    keywords = {"subject_to": X >= 0} if bounded else {"method": "lsqr"}
    found = solve(A @ X == Y * units, **keywords).x / units
    assert (norm(found - want, axis=0) < 1e-7 * norm(want, axis=0)).all()


def test_small_violations_do_not_add_up_along_a_chain(rng):
    """A convex curve is a line plus hinges with weights that are not negative."""
    t = np.linspace(-1, 1, 800)
    y = (290 + t * t + rng.normal(0, 0.1, 800)).astype("f")
    Q, hinges = np.linalg.qr(np.vander(t, 2))[0], np.maximum(t[:, None] - t[1:-1], 0)
    hinges -= Q @ (Q.T @ hinges)
    want = Q @ (Q.T @ y.astype(float))
    want += hinges @ nnls(hinges, y - want, maxiter=10**5)[0]
    x = Unknown(800)
    found = solve(x == y, subject_to=np.diff(x, 2) >= 0).x
    assert norm(found - want) < 2e-3 * norm(want - 290)


def test_shares_that_lie_on_a_vertex(rng):
    t = np.linspace(0, 1, 100)[:, None]
    spectra = (1.1 + np.sin(t * [3, 5, 7, 8] + [0, 4, 1, 2])) * [1, 0.7, 0.5, 0.03]
    shares = rng.dirichlet(np.full(4, 0.2), 1500).T
    Y = spectra @ shares * rng.uniform(0.6, 1.4, 1500) + rng.normal(0, 0.002, (100, 1500))
    purest, X = shares.argmax(axis=1), Unknown((4, 1500))
    found = solve(Y[:, purest] @ X == Y, subject_to=[X >= 0, X.sum(axis=0) == 1]).x
    np.testing.assert_allclose(found[:, purest], np.eye(4), atol=1e-8)
