import os

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from opsolve.methods import dense
from opsolve.methods import listing as methods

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
    monkeypatch.setattr(methods, "METHODS", [m for m in methods.METHODS if m is not dense.offer])


@pytest.fixture
def only(monkeypatch):
    """Return a function that leaves only the methods of some modules, and plain steps."""
    monkeypatch.setattr("opsolve.solvers.plan._FEW_STEPS", np.inf)
    return lambda *modules: monkeypatch.setattr(methods, "METHODS", [m.offer for m in modules])
