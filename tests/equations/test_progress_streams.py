"""No solve fails for the sake of its progress bar."""

import contextlib
import io
import os
import subprocess
import sys

import pytest

from opsolve import Unknown, gltr, solve


class Broken(io.StringIO):
    def write(self, text):
        raise BrokenPipeError


@pytest.mark.parametrize("state", ["missing", "closed", "broken"])
def test_a_stream_that_cannot_be_written(state):
    stream = {"missing": None, "closed": io.StringIO(), "broken": Broken()}[state]
    if state == "closed":
        stream.close()
    with contextlib.redirect_stderr(stream):
        assert solve(Unknown(1) == 1, progress=True).converged


def test_a_disabled_tqdm():
    code = "import opsolve; print(opsolve.lstsq([[1]], [1], progress=True).converged)"
    environment = os.environ | {"TQDM_DISABLE": "1"}
    assert subprocess.check_output([sys.executable, "-c", code], env=environment).strip() == b"True"


def test_a_second_pass_is_a_phase_of_its_own(rng, monkeypatch):
    monkeypatch.setattr("opsolve.krylov.basis.BUDGET", 0)
    result = gltr(rng.standard_normal((9, 6)), rng.standard_normal(9), 0.01, progress=True)
    assert "second pass" in result.explain()
