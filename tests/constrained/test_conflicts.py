"""No point is feasible only because it is huge."""

import numpy as np
import pytest
from oracle import assert_close

from opsolve import ConvergenceWarning, Status, Unknown, solve


@pytest.mark.parametrize("seed", range(4, 12))
def test_a_slight_conflict_where_the_point_can_run_off(seed):
    rng, n = np.random.default_rng(seed), 80
    A, b = rng.normal(size=(n // 2, n)), 10 * rng.normal(size=n // 2)
    G, E = np.round(2 * rng.normal(size=(3, n))), np.round(rng.normal(size=(n // 5, n)))
    G[2], x = -G[0] - G[1], Unknown(n)
    with pytest.warns(ConvergenceWarning, match="These conflict"):
        result = solve(A @ x == b, subject_to=[G @ x <= [1, 2, -3.0001], E @ x == 1])
    assert result.status is Status.INFEASIBLE


@pytest.mark.parametrize("relation", ["==", "<="])
@pytest.mark.parametrize("gap", [0, 1e-4])
def test_an_answer_that_the_equations_make_huge(relation, gap):
    x, target = Unknown(3), np.array([1e13, 1e13, 0])
    rows = np.array([[1.0, -1, 1], [-1, 1, -1]]) @ x
    constraint = rows == [1, -1 - gap] if relation == "==" else rows <= [1, -1 - gap]
    if gap:
        with pytest.warns(ConvergenceWarning):
            assert solve(x == target, subject_to=constraint).status is Status.INFEASIBLE
    else:
        assert_close(solve(x == target, subject_to=constraint).x, target, 1e-12)
