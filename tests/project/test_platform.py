"""What a solve does to its process, and what it needs of the system."""

import ast
import io
from pathlib import Path

import numpy as np
import pytest

import opsolve as ops
from opsolve import Unknown

SOURCES = sorted(Path(ops.__file__).parent.rglob("*.py"))


def code_of(path):
    """List the nodes of a file, without its docstrings."""
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    prose = {node.value for node in nodes if isinstance(node, ast.Expr)}
    return [node for node in nodes if not (isinstance(node, ast.Constant) and node in prose)]


def test_every_string_that_can_be_printed_is_ascii():
    assert not [
        (path.name, node.value)
        for path in SOURCES
        for node in code_of(path)
        if isinstance(node, ast.Constant) and not str(node.value).isascii()
    ]


@pytest.mark.parametrize("encoding", ["cp1252", "cp437"])
def test_printing_in_a_windows_code_page(monkeypatch, encoding):
    monkeypatch.setattr("sys.stderr", stream := io.TextIOWrapper(io.BytesIO(), encoding))
    A, X = np.tri(2), Unknown((2, 2), name="X")
    result = ops.solve(A @ X == A, maxiter=9, progress=True)
    print(result, A @ X, (A @ X + X.T).operator(), file=stream, flush=True)
    shown = stream.buffer.getvalue().decode(encoding)
    assert "%|" in shown and "<X -> A X + X.T: (2, 2) -> (2, 2), float64>" in shown
