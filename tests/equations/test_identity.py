"""An unknown stays itself through pickles, and its subclasses are free."""

import copy
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from oracle import assert_close

from opsolve import Diagonal, Unknown, solve

C = np.array([[1.0, -2], [-3, 4]])


def sent(value):
    return pickle.loads(pickle.dumps(value))


class Field(Unknown):
    def __init__(self, n, label, unit, **options):
        super().__init__((n, n), name=label, **options)
        self.unit = unit


def test_relations_that_are_pickled_apart_share_their_unknown():
    X = Unknown((2, 2))
    pickles = [pickle.dumps(each) for each in (X == C, np.stack([np.eye(2)] * 2) @ X >= 0)]
    del X
    equation, bound = map(pickle.loads, pickles)
    assert_close(solve(equation, subject_to=bound).x, np.maximum(C, 0))


def test_another_process_answers_for_our_unknowns_and_makes_its_own():
    x, y = Unknown(1), Unknown(1)
    code = (
        "import pickle, sys, opsolve; equations = pickle.load(sys.stdin.buffer);"
        "pickle.dump(opsolve.solve([opsolve.Unknown(1) == 3, *equations]), sys.stdout.buffer)"
    )
    task = pickle.dumps([y == 2, x == 1])
    result = pickle.loads(subprocess.check_output([sys.executable, "-c", code], input=task))
    assert_close(np.ravel(result.x), [1, 2, 3])
    assert_close(result[x + 2 * y], [5])


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_unknowns_that_are_made_after_a_fork_are_distinct():
    code = """
import os, pickle, opsolve
before, (source, sink) = opsolve.Unknown(1), os.pipe()
is_child = not os.fork()
after = opsolve.Unknown(1)
if is_child:
    os.write(sink, pickle.dumps((before, after)))
    os._exit(0)
os.wait()
print(*(a is b for a, b in zip(pickle.loads(os.read(source, 2**16)), (before, after))))
"""
    assert subprocess.check_output([sys.executable, "-c", code]).split() == [b"True", b"False"]


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_is_another_unknown(duplicate):
    x = Unknown(1)
    y = duplicate(x)
    assert sent(y) is y
    assert_close(np.ravel(solve([y == 2, x == 1]).x), [1, 2])


def test_a_deep_copy_of_equations_keeps_the_order_of_their_unknowns():
    x, y = Unknown(1), Unknown(1)
    assert_close(np.ravel(solve(copy.deepcopy([y == 2, x + y == 3])).x), [1, 2])


def test_loading_leaves_a_living_unknown_as_it_is():
    X = Field(2, "K", "mm")
    old, X.unit = pickle.dumps(X), "m"
    assert pickle.loads(old).unit == "m"


def test_a_subclass_has_its_own_arguments_and_any_storage():
    assert_close(solve(Field(2, "K", "mm") == C).x, C)
    S = pickle.loads(pickle.dumps(Field(2, "K", "mm", structure=Diagonal(), storage="sparse")))
    assert (isinstance(S, Field), S.unit, S.storage) == (True, "mm", "sparse")
    assert_close(solve(S == C).x.toarray(), np.diag([1, 4]))


def test_a_subclass_may_use_names_that_came_later():
    class Grid(Unknown):
        def __init__(self, n, storage):
            self.storage, self.size, self.ndim, self.real = storage, n * n, 2, True
            super().__init__((n, n))

        def _set_up(self, mesh):
            raise NotImplementedError

    X = Grid(2, storage="lowrank")
    assert (X.storage, X.real) == ("lowrank", True)
    assert_close(solve(C @ X == C).x, np.eye(2))
