"""Runs mpi_cases.py on 1, 2 and 3 ranks of this machine."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_ranks_agree_with_the_serial_answers(ranks):
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    root = Path(__file__).parents[1]
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-xq",
        "-p",
        "no:cacheprovider",
        "tests/mpi_cases.py",
    ]
    if ranks == 1:  # the examples start MPI, so they stay out of the parent process
        command.append("src/opsolve/mpi/operators.py")
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "MPIEXEC_TIMEOUT": "900"}
    done = subprocess.run(
        [mpiexec, "-n", str(ranks), *command],
        cwd=root,
        env=environment,
        capture_output=True,
        text=True,
        timeout=960,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count(" passed") == ranks
