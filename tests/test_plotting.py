import matplotlib.pyplot as plt
import numpy as np
import pytest

import opsolve as ops
from opsolve.plotting import plot_convergence, plot_structure


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def test_convergence_curves_are_the_histories(ax):
    results = [ops.lstsq([[1, 2], [3, 4], [5, 7]], [1, 0, 0], method=m) for m in ("lsqr", "lsmr")]
    assert plot_convergence(results, ax=ax) is ax
    for line, result in zip(ax.lines, results, strict=True):
        assert line.get_label() == result.method
        np.testing.assert_array_equal(line.get_ydata(), result.history.residual_norm)
    with pytest.raises(ValueError, match="quantity"):
        plot_convergence(results, quantity="error")


@pytest.mark.parametrize("dtype", [float, complex])
def test_each_entry_gets_its_kind(ax, dtype):
    plot_structure(
        ops.Hermitian() & ops.Banded(1, 1) & ops.Fixed((0, 0), 5), (3, 3), dtype=dtype, ax=ax
    )
    assert ax.images[0].get_array().tolist() == [[2, 1, 3], [1, 0, 1], [3, 1, 0]]
    assert [text.get_text() for text in ax.texts] == ["1", "1", "2", "2"]
