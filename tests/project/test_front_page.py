"""The table of jobs is the same in the README and the manual, and each of its lines runs."""

import re
from pathlib import Path

import numpy as np
import pytest
from oracle import random

import opsolve as ops

ROOT = Path(__file__).parents[2]
JOBS = re.findall(r"\(tutorials/(\w+)\.py\) \| `(.*)` \|", (ROOT / "README.md").read_text("utf-8"))


def names(rng, n=6):
    matrices = [
        "B",
        "C",
        "D",
        "E",
        "blurred",
        "spectra",
        "pixels",
        "estimate",
        "modes",
        "model",
        "heights",
    ]
    found = {name: random(rng, (n, n)) for name in matrices}
    X = ops.Unknown((n, n))
    return found | {
        "np": np,
        **vars(ops),
        "A": random(rng, (n, n)) - 5 * np.eye(n),
        "X": X,
        "Y": ops.Unknown((n, n)),
        "K": ops.Unknown((n, n), ops.Symmetric()),
        "Z": ops.Unknown((n, n), storage="lowrank"),
        "offset": ops.Unknown((1, n)),
        "loads": random(rng, (20, n)),
        "readings": random(rng, (20, n)),
        "eigenvalues": rng.random(n),
        "bends": [np.diff(X, 2, axis=axis) for axis in (0, 1)],
        "data": [(P + P.T, rng.random()) for P in random(rng, (30, n, n))],
    }


def test_there_are_ten_jobs():
    assert len(JOBS) == 10


@pytest.mark.parametrize(("tutorial", "line"), JOBS)
def test_a_job(rng, tutorial, line):
    assert eval(line, names(rng)).converged
    assert (ROOT / "tutorials" / f"{tutorial}.py").exists()
    assert f"<tutorials/{tutorial}>`\n     - ``{line}``" in (ROOT / "docs/index.rst").read_text(
        "utf-8"
    )
