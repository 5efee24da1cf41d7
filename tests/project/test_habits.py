"""What an editor, a type checker and a terminal see."""

import inspect
import io
import time
from pathlib import Path

import mypy.api
import numpy as np
import pytest

import opsolve as ops
from opsolve.solvers import progress

SCRIPT = """
import numpy as np
from opsolve import GCV, LowRank, Parameter, Sandwich, Symmetric, Unknown, prepare, solve

A = np.eye(3)
X = Unknown((3, 3), Symmetric())
result = solve(X @ A + X.T == A, subject_to=[X >> 0, X.trace() == 1], near={X: A}, rtol=1e-6)
error: float = result.error_estimate
value = result[X] + result[X.sum(axis=0)]
rank: int = LowRank(A, A).rank
solver = prepare(Sandwich(A, A))
converged: bool = solver(A, damp=GCV(), maxiter=10).converged
C = Parameter((3, 3), "C")
fit = prepare([X @ C == -C @ C.T, X == 2 * C], subject_to=X >> 0)
steps: int = fit({C: A}, rtol=1e-6).iterations
solve(X == A, dampp=1.0)  # type: ignore[call-arg]
solver(A, maxiter="ten")  # type: ignore[arg-type]
"""


def test_a_typed_script_passes_mypy_and_its_slips_do_not(tmp_path, monkeypatch):
    (tmp_path / "script.py").write_text(SCRIPT, encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    if (home := Path(ops.__file__).parents[1]).name == "src":
        monkeypatch.setenv("MYPYPATH", str(home))
    report, _, status = mypy.api.run(["--strict", "--follow-imports=silent", "script.py"])
    assert status == 0, report


def test_all_keywords_are_visible_and_documented():
    keywords = set(inspect.signature(ops.lstsq).parameters) - {"op", "rhs", "structure"}
    for function in (ops.solve, ops.prepare([[1.0]])):
        assert keywords <= set(inspect.signature(function).parameters)
    assert all(keyword in ops.solve.__doc__ for keyword in keywords)


def test_a_misspelt_keyword_names_the_function():
    with pytest.raises(TypeError, match=r"^solve\(\).*'dampp'"):
        ops.solve(ops.Unknown(1) == 1, dampp=1)
    with pytest.raises(TypeError, match=r"^prepare.*'dampp'"):
        ops.prepare([[1.0]])([1.0], dampp=1)


class Terminal(io.StringIO):
    def isatty(self):
        return True


def slowly(x):
    time.sleep(0.002)
    return x


@pytest.mark.parametrize(
    ("stream", "wish", "delay", "is_shown"),
    [
        (Terminal, None, 0.001, True),
        (Terminal, None, 100, False),
        (Terminal, False, 0.001, False),
        (io.StringIO, None, 0.001, False),
        (io.StringIO, True, 100, True),
    ],
)
def test_when_the_bar_appears(monkeypatch, stream, wish, delay, is_shown):
    monkeypatch.setattr(progress, "DELAY", delay)
    monkeypatch.setattr("sys.stderr", shown := stream())
    ops.lstsq(ops.LinearMap(slowly, slowly, 30, 30), np.ones(30), progress=wish)
    assert bool(shown.getvalue()) == is_shown
    assert not is_shown or "dense matrix" in shown.getvalue()
