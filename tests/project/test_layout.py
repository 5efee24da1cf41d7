"""Imports run downwards only, and the public names are the documented ones."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import opsolve

ROOT = Path(opsolve.__file__).parent
LAYERS = [
    "_forcing",
    "_trace",
    "_memory",
    "_arrays",
    "_shapes",
    "krylov",
    "operators",
    "structures",
    "forms",
    "recognition",
    "inverses",
    "methods",
    "problems",
    "accuracy",
    "solvers",
    "constrained",
    "fitting",
    "nonsmooth",
    "lowrank",
    "equations",
    "parameters",
]
AT_THE_SIDE = ["autodiff", "mpi", "plotting", "testing"]


@pytest.mark.parametrize(
    "path", sorted(ROOT.rglob("*.py")), ids=lambda path: str(path.relative_to(ROOT))
)
def test_imports_run_downwards(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    layer, package = parts[0], ".".join(["opsolve", *parts[:-1]])
    allowed = LAYERS[: LAYERS.index(layer)] if layer in LAYERS else LAYERS
    assert layer in [*LAYERS, *AT_THE_SIDE, "__init__"]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            base = (
                resolve_name("." * node.level + (node.module or ""), package) + "."
                if isinstance(node, ast.ImportFrom)
                else ""
            )
            for name in (f"{base}{alias.name}".split(".") for alias in node.names):
                assert name[0] != "opsolve" or name[1] in [*allowed, layer]


@pytest.mark.parametrize("package", ["equations", "operators"])
def test_no_function_imports_what_builds_on_its_class(package):
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in (ROOT / package).glob("*.py"))
    functions = (f for tree in trees for f in ast.walk(tree) if isinstance(f, ast.FunctionDef))
    assert not [f.name for f in functions for n in ast.walk(f) if isinstance(n, ast.ImportFrom)]


def test_importing_and_solving_load_neither_mpi_nor_the_side_modules():
    # PyLops itself imports JAX and PyTorch where they are installed.
    code = (
        "import sys, pylops; before = set(sys.modules); import opsolve; "
        "opsolve.lstsq([[1]], [1]); print(*set(sys.modules) - before)"
    )
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {
        "jax",
        "torch",
        "mpi4py",
        "pylops_mpi",
        *(f"opsolve.{name}" for name in AT_THE_SIDE),
    }


@pytest.mark.parametrize("name", opsolve.__all__)
def test_every_public_name_has_an_example_and_a_page(name):
    assert ">>>" in getattr(opsolve, name).__doc__
    assert f"   {name}\n" in (Path(__file__).parents[2] / "docs/api.rst").read_text(
        encoding="utf-8"
    )
