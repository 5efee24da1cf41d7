"""What a solve does to its process, and what it needs of the system."""

import ast
import io
import sys
import threading
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from queue import SimpleQueue
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import assert_close
from scipy.sparse.linalg import LinearOperator

import opsolve as ops
from opsolve import Parameter, Unknown, _memory
from opsolve.inverses import sparse_lu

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


@pytest.mark.parametrize("limited", ["", "/batch", "/batch/job:7"])
@pytest.mark.parametrize(
    ("controllers", "pattern", "unlimited"),
    [
        ("0:", "/sys/fs/cgroup{}/memory.max", "max"),
        ("4:memory", "/sys/fs/cgroup/memory{}/memory.limit_in_bytes", 2**63 - 4096),
        ("4:cpu,memory", "/sys/fs/cgroup/memory{}/memory.limit_in_bytes", 2**63 - 4096),
    ],
)
def test_the_limit_of_the_own_control_group_or_an_ancestor(
    monkeypatch, controllers, pattern, unlimited, limited
):
    limits = {"/batch": unlimited, "/batch/job:7": 2**29, "/other": 2**20, limited: 2**28}
    files = {pattern.format(group): limit for group, limit in limits.items()}
    files["/proc/self/cgroup"] = f"5:pids:/other\n{controllers}:/batch/job:7"

    def read(path, **keywords):
        if path.as_posix() not in files:
            raise FileNotFoundError(path)
        return f"{files[path.as_posix()]}\n"

    monkeypatch.setattr(Path, "read_text", read)
    assert _memory.machine_bytes() == 2**28


def test_the_memory_is_found_without_sysconf(monkeypatch):
    psutil = SimpleNamespace(virtual_memory=lambda: SimpleNamespace(total=2**28))
    monkeypatch.delattr("os.sysconf", raising=False)
    monkeypatch.setitem(sys.modules, "psutil", psutil)
    monkeypatch.setitem(sys.modules, "resource", None)
    assert _memory.machine_bytes() == 2**28


@pytest.mark.parametrize(
    ("state", "culprit"),
    [
        (lambda X, C: Parameter((3000, 3000), "P") + 1, "name='P'"),
        (lambda X, C: ops.solve(np.kron(X, C) == 1), "6,250,000 rows"),
        (lambda X, C: ops.solve(X == 1, subject_to=np.kron(C, X) >= 0), "6,250,000 rows"),
        (lambda X, C: ops.solve(X == 1, penalty=np.tile(X, (50, 50)), damp=1), "6,250,000 rows"),
        (lambda X, C: np.kron(X + 1, C), "the constant in"),
        (lambda X, C: np.tile(X, 50_000), "tile"),
    ],
)
def test_a_term_beyond_the_limit_is_refused_before_it_is_stored(monkeypatch, state, culprit):
    monkeypatch.setattr(_memory, "machine_bytes", lambda: 2**25)
    with pytest.raises(MemoryError, match=f"{culprit}.* needs at least .*storage="):
        state(Unknown((50, 50), name="X"), np.ones((50, 50)))


#: No address space holds this many numbers.
HUGE = 2**55


@pytest.mark.parametrize(
    "state",
    [
        lambda: np.repeat(Unknown(2), HUGE),
        lambda: np.pad(Unknown(2), HUGE),
        lambda: np.broadcast_to(Unknown(2), (HUGE, 2)),
        lambda: np.tile(Parameter(2), HUGE),
        lambda: Unknown(HUGE).sum(),
        lambda: Unknown((2, HUGE))[np.array([[0], [1]])],
    ],
)
def test_an_array_that_numpy_cannot_allocate_is_refused_in_our_words(state):
    with pytest.raises(MemoryError, match=r"more memory than this machine has.*storage="):
        state()


def here(function):
    return function()


def on_a_thread_that_ends(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


@pytest.mark.parametrize("make", [here, on_a_thread_that_ends])
@pytest.mark.parametrize("drop", [here, on_a_thread_that_ends])
def test_superlus_factors_are_freed_by_the_thread_that_made_them(monkeypatch, make, drop):
    splu, by_its_maker, M = sparse_lu.splu, SimpleQueue(), 2 * sp.eye_array(3)

    class Watched:
        def __init__(self, *arguments, **options):
            self.solve, maker = splu(*arguments, **options).solve, threading.current_thread()
            weakref.finalize(self, lambda: by_its_maker.put(threading.current_thread() is maker))

    with monkeypatch.context() as patch:
        patch.setattr(sparse_lu, "splu", Watched)
        solves = make(lambda: [sparse_lu.general(M)])
    assert (solves[0](np.ones((3, 1))) == 0.5).all() and by_its_maker.empty()
    drop(solves.clear)
    sparse_lu.general(M)
    assert by_its_maker.get(timeout=60)


def test_superlus_errors_reach_the_thread_that_asked():
    assert on_a_thread_that_ends(lambda: sparse_lu.general(sp.csr_array(np.ones((2, 2))))) is None


def test_no_code_swaps_the_warning_filters():
    names = {"catch_warnings", "resetwarnings"}
    assert not [
        path.name
        for path in SOURCES
        for node in code_of(path)
        if names & {getattr(node, "attr", None), getattr(node, "id", None)}
    ]


@pytest.mark.parametrize("action", ["always", "ignore"])
def test_probing_real_code_leaves_the_filters_and_other_threads_alone(action):
    def product(v):
        if np.iscomplexobj(v):
            assert on_a_thread_that_ends(lambda: v.astype(float)).shape == v.shape
            probes.append(v)
        return v + v.astype(float)

    with warnings.catch_warnings(record=True, action=action) as caught:
        filters, probes, b = list(warnings.filters), [], np.array([2 + 2j, 4j])
        assert_close(ops.lstsq(LinearOperator((2, 2), product, product, dtype=float), b).x, b / 2)
        assert warnings.filters == filters
        b.astype(float)
    assert probes and len(caught) == (len(probes) + 1 if action == "always" else 0)
    assert all("imaginary part" in str(each.message) for each in caught)
