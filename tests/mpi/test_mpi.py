"""Runs cases.py on 1, 2 and 3 ranks of this machine."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest


def launch(ranks, *arguments):
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    done = subprocess.run(
        [mpiexec, "-n", str(ranks), sys.executable, *arguments],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "MPIEXEC_TIMEOUT": "300"},
        capture_output=True,
        text=True,
        timeout=320,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "ranks", [pytest.param(1, marks=pytest.mark.slow), 2, pytest.param(3, marks=pytest.mark.slow)]
)
def test_ranks_agree_with_the_serial_answers(ranks):
    output = launch(
        ranks,
        "-m",
        "pytest",
        "-xq",
        "-p",
        "no:cacheprovider",
        "--timeout=120",
        "--timeout-method=thread",
        "tests/mpi/cases.py",
    )
    assert output.count(" passed") == ranks


def test_the_documented_examples():
    """They start MPI, so they stay out of this process."""
    assert "converged      True" in launch(2, "examples/distributed.py")
    code = "import doctest, opsolve.mpi; print(doctest.testmod(opsolve.mpi.operators))"
    assert "failed=0, attempted=9" in launch(1, "-c", code)
