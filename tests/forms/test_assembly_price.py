"""The price of assembling must know of a product that fills the matrix."""

import numpy as np
import pytest

from opsolve import Unknown, solve
from opsolve.forms.assembly import Assembly

N = 3000
U, b = np.random.default_rng(0).standard_normal((N, 3)) / N**0.5, np.arange(N) % 7


@pytest.mark.parametrize(
    "full", [lambda x: U @ (U.T @ x), lambda x: x.mean(), lambda x: U[:, 0] * (U[:, 1] @ x)]
)
def test_a_tall_factor_after_a_wide_one_is_not_multiplied_out(full, monkeypatch):
    def side(x):
        return 4 * x + np.roll(x, 1) - full(x)

    monkeypatch.delattr(Assembly, "matrix")
    assert side(solve(side(Unknown(N)) == b).x) == pytest.approx(b, abs=1e-7)
