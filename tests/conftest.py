import os

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("EXAMPLES", "150")),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=[float, complex])
def dtype(request):
    return request.param


@pytest.fixture(params=["auto", "direct", "lsqr", "lsmr", "gltr", "lstr"])
def method(request):
    return request.param


@pytest.fixture
def no_dense(monkeypatch):
    """Take the dense method away, as a large problem would."""
    monkeypatch.setattr("opsolve.solvers.choice.SMALL_ENTRIES", -1)
    monkeypatch.setattr("opsolve.solvers.choice.LARGE_ENTRIES", -1)
