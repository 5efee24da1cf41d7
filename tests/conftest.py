import contextlib
import os

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from opsolve._forcing import forcing
from opsolve.methods.table import NAMES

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
def only():
    """Return a function that leaves the plan only the methods of some names, and plain steps."""
    with contextlib.ExitStack() as stack:
        yield lambda *names: stack.enter_context(forcing(*names, "lsqr"))


@pytest.fixture
def no_dense():
    """Take the dense method away, as a large problem would."""
    with forcing(*set(NAMES) - {"dense"}):
        yield
