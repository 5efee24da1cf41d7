import itertools

import numpy as np
import oracle
import pytest
from catalogue import involution
from oracle import assert_close, matrix, random

import opsolve as ops
from opsolve import Fixed, Hermitian, Reflexive, Sandwich, Symmetric, Toeplitz, lstsq


@pytest.mark.parametrize(
    ("structure", "shape", "message"),
    [
        (Symmetric() & Fixed((0, 1), 1) & Fixed((1, 0), 2), (2, 2), r"entry \((0, 1|1, 0)\)"),
        (Symmetric() & Fixed(..., [[1e20, 1], [2, 0]]), (2, 2), "contradicts"),
        (ops.SkewSymmetric() & Fixed((1, 1), 1), (2, 2), r"entry \(1, 1\)"),
        (Hermitian() & Fixed((0, 0), 1j), (2, 2), r"imaginary part of entry \(0, 0\)"),
        (ops.Diagonal() & Fixed((0, 1), 1e-30), (2, 2), r"entry \(0, 1\)"),
        (Symmetric(), (2, 3), "square"),
        (Toeplitz(), (4,), "asoperator"),
        (ops.Pattern(np.eye(2)), (3, 3), "mask has shape"),
        (Fixed((5, 0), 1), (2, 2), "where"),
        (Fixed(np.s_[:2, :2], np.eye(3)), (3, 3), "values has shape"),
        (Reflexive(np.eye(2), np.eye(2)) & Toeplitz(), (2, 2), "not supported"),
        (Reflexive(np.eye(2), -np.eye(2)) & Symmetric(), (2, 2), "not supported"),
        (Reflexive(np.eye(2), np.eye(2)), (3, 3), "orders of R and S"),
    ],
)
def test_errors(structure, shape, message):
    with pytest.raises(ValueError, match=message):
        structure.parametrize(shape)


def test_reflexive_needs_involutions():
    with pytest.raises(ValueError, match=r"S misses.*involution"):
        Reflexive(np.eye(2), [[0, 1], [-1, 0]])


def test_a_block_that_is_symmetric_to_rounding_is_no_contradiction(rng):
    Q = random(rng, (6, 6))
    X0 = Q * random(rng, 6) @ Q.T
    assert (X0 != X0.T).any()
    _, offset = (Symmetric() & Fixed(np.s_[:6, :6], X0)).parametrize((7, 7))
    assert (offset == offset.T).all()
    assert_close(offset[:6, :6], X0, 1e-15)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("mirror", [None, Symmetric(), Hermitian()])
def test_reflexive(rng, dtype, sign, mirror, method):
    n, p = (4, 4) if mirror else (4, 3)
    R = involution(rng, n, float if isinstance(mirror, Symmetric) else dtype)
    S = R if mirror else involution(rng, p, dtype)
    A, B, C = matrix(rng, 2, n, dtype), matrix(rng, p, 2, dtype), random(rng, (2, 2), dtype)
    structure, equations = Reflexive(R, S, sign), [lambda X: X - sign * R @ X @ S]
    if mirror:
        structure &= mirror
        equations.append(lambda X: X - (X.conj() if isinstance(mirror, Hermitian) else X).T)
    near = random(rng, (n, p), dtype)
    X = lstsq(Sandwich(A, B), C, structure=structure, near=near, method=method).x
    assert_close(X, oracle.solve(np.kron(A, B.T), C, (n, p), equations, near=near).x)
    assert not any(equation(X).any() for equation in equations[1:])


def test_the_radius_counts_the_fixed_entries():
    op, structure = Sandwich(np.eye(2), np.eye(2)), Fixed(np.s_[0, :], [3, 4])
    with pytest.raises(ValueError, match=r"radius is 4\.9.*at least 5"):
        lstsq(op, np.ones((2, 2)), structure=structure, radius=4.9)
    result = lstsq(op, np.ones((2, 2)), structure=structure, radius=5)
    assert result.converged and result.x.tolist() == [[3, 4], [0, 0]]


def test_oblong_and_tensor_unknowns():
    assert [
        s.parametrize((3, 5))[0].shape[1] for s in (Toeplitz(), ops.Hankel(), ops.Diagonal())
    ] == [7, 7, 3]
    basis, offset = (Fixed(np.s_[0], 2j) & ops.Pattern(np.ones((2, 3, 4)))).parametrize((2, 3, 4))
    assert basis.shape == (24, 12) and (offset[0] == 2j).all()


def test_a_large_structure():
    X0 = np.ones((10, 10))
    basis, offset = (Symmetric() & Toeplitz() & Fixed(np.s_[:10, :10], X0)).parametrize(
        (2000, 2000)
    )
    assert basis.shape[1] == 1990 and offset[1999, 1990] == 1 and offset[1999, 1989] == 0


def test_a_sparse_pattern_has_the_coordinates_of_its_fixed_zeros(rng, dtype):
    ties = [Symmetric(), ops.SkewHermitian(), Toeplitz(), ops.Circulant(), ops.Real()]
    pins = [Fixed((1, 1), 0), Fixed(np.s_[:1, :2], [[2, 0]]), Fixed(np.s_[[0, 0], :1], [[0], [2]])]

    def outcome(structure):
        try:
            basis, offset = structure.parametrize((4, 4), dtype)
        except ValueError as error:
            return str(error).split(":")[0]
        return basis.matrix.toarray().tolist(), offset.tolist()

    for density, tie, pin in itertools.product((0, 0.1, 0.2, 0.3), ties, pins):
        mask = rng.random((4, 4)) < density
        mask |= mask.T
        assert outcome(ops.Pattern(mask) & tie & pin) == outcome(Fixed(~mask, 0) & tie & pin)
