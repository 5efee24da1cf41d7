import contextlib
import os

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from opsolve.methods import dense
from opsolve.methods.listing import METHODS
from opsolve.solvers.plan import Policy, following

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
    """Return a function that leaves the plan only the methods of some modules, and plain steps."""
    with contextlib.ExitStack() as stack:

        def narrow(*modules):
            policy = Policy([module.offer for module in modules], has_trials=False)
            stack.enter_context(following(policy))

        yield narrow


@pytest.fixture
def no_dense():
    """Take the dense method away, as a large problem would."""
    with following(Policy([method for method in METHODS if method is not dense.offer])):
        yield
