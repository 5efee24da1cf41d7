"""Random shapes, ranks, dtypes, structures and expressions, against the dense oracle."""

import operator
from functools import reduce

import numpy as np
import oracle
import pytest
import scipy.sparse
from catalogue import matrix_free, structures
from hypothesis import assume, given
from hypothesis import strategies as st
from oracle import assert_close, flat, matrix, random

import opsolve as ops

seeds, sizes = st.integers(0, 2**32), st.integers(1, 5)
dtypes = st.sampled_from([np.float64, np.complex128, np.float32, np.complex64])
names = st.lists(
    st.sampled_from(list(structures(2, float, np.random.default_rng(0)))), max_size=3, unique=True
)
methods = st.sampled_from(["auto", "direct", "lsqr", "lsmr", "gltr", "lstr"])


def factor(rng, m, n, dtype):
    return matrix(rng, m, n, dtype, rank=rng.integers(1, min(m, n) + 1), condition=3)


def compare(result, expected, dtype, *, floor=1):
    assume(expected.condition < 1 / np.finfo(dtype).eps ** 0.2)
    assert result.converged and flat(result.x).dtype == dtype
    tolerance = 10 * np.finfo(dtype).eps ** (2 / 3) * expected.condition**2
    assert_close(result.x, expected.x, tolerance, floor)


@given(
    seeds, sizes, sizes, sizes, dtypes, names, methods, st.booleans(), st.booleans(), st.booleans()
)
def test_structured_problems(seed, m, n, q, dtype, chosen, method, shifted, damped, bounded):
    rng = np.random.default_rng(seed)
    A, B, C = factor(rng, m, n, dtype), factor(rng, n, q, dtype), random(rng, (m, q), dtype)
    known = structures(n, dtype, rng)
    structure = reduce(operator.and_, [known[name][0] for name in chosen]) if chosen else None
    equations = [known[name][1] for name in chosen]
    keywords = {
        "near": random(rng, (n, n), dtype) if shifted else None,
        "damp": 0.3 * damped,
        "radius": rng.uniform(0.1, 8) if bounded and method not in ("lsqr", "lsmr") else None,
    }
    op = ops.Sandwich(A, B)
    dtype = np.promote_types(dtype, float) if "corner" in chosen else dtype
    try:
        M = np.kron(A.astype(np.promote_types(dtype, float)), B.T)
        expected = oracle.solve(M, C, (n, n), equations, **keywords)
    except oracle.InfeasibleError:
        with pytest.raises(ValueError, match=r"contradicts|too small"):
            ops.lstsq(op, C, structure=structure, method=method, **keywords)
        return
    assume(expected.condition < 1e3)  # rounding to single precision can raise the rank
    result = ops.lstsq(op, C, structure=structure, method=method, **keywords)
    compare(result, expected, dtype)
    assert not any(equation(result.x).any() for equation in equations)


def random_step(rng, shape, dtype):
    """Return a random affine function, which applies to an expression or an array alike."""
    (m, n), k = shape, rng.integers(1, 5)
    A, B = factor(rng, k, m, dtype), factor(rng, n, k, dtype)
    W, rows = random(rng, shape, dtype), rng.integers(m, size=k)
    free, c = ops.asoperator(matrix_free(A)), W.flat[0].item()
    choices = [
        lambda E: A @ E,
        lambda E: E @ B,
        lambda E: scipy.sparse.csr_array(A) @ E @ scipy.sparse.coo_matrix(B),
        lambda E: free @ E,
        lambda E: ops.Sandwich(A, B).apply(E),
        lambda E: E.T,
        lambda E: E.conj(),
        lambda E: c * E,
        lambda E: W * E,
        lambda E: W - E / 2,
        lambda E: E[rows, ::-1],
        lambda E: (E @ B[:, 0])[:, None],
        lambda E: E + E[::-1] + 1,
    ]
    return choices[rng.integers(len(choices))]


@given(seeds, st.integers(1, 3), st.integers(1, 2), st.sampled_from([float, complex]), methods)
def test_expressions(seed, unknown_count, equation_count, dtype, method):
    rng = np.random.default_rng(seed)
    shapes = [(int(n), int(n + rng.integers(2))) for n in rng.integers(1, 4, unknown_count)]
    unknowns, constraints = [], []
    for j, (m, n) in enumerate(shapes):
        known = list(structures(m, dtype, rng).values())
        structure, equation = known[rng.integers(len(known))] if m == n else (None, np.zeros_like)
        unknowns.append(ops.Unknown((m, n), structure))
        constraints.append(lambda Xs, j=j, equation=equation: equation(Xs[j]))

    def random_side(shape):
        chains = []
        for start in shapes:
            chain, value = [], np.zeros(start)
            for _ in range(rng.integers(4)):
                chain.append(random_step(rng, value.shape, dtype))
                value = chain[-1](value)
            P, Q = (
                factor(rng, shape[0], len(value), dtype),
                factor(rng, value.shape[1], shape[1], dtype),
            )
            chains.append([*chain, lambda E, P=P, Q=Q: P @ E @ Q])
        return lambda Xs: sum(
            reduce(lambda E, f: f(E), chain, X) for chain, X in zip(chains, Xs, strict=True)
        )

    sides = [
        (random_side(shape), random_side(shape), random(rng, shape, dtype))
        for shape in rng.integers(1, 5, (equation_count, 2))
    ]
    near = [random(rng, shape, dtype) for shape in shapes]
    expected = oracle.solve(
        lambda Xs: [left(Xs) - right(Xs) for left, right, _ in sides],
        [C for *_, C in sides],
        shapes,
        constraints,
        near=near,
    )
    equations = [left(unknowns) == right(unknowns) + C for left, right, C in sides]
    result = ops.solve(equations, near=dict(zip(unknowns, near, strict=True)), method=method)
    compare(result, expected, np.dtype(dtype))
    assert_close([result[X] for X in unknowns], result.x, 0)
