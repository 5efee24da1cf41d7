"""What the problems share. Each returns two calls: opsolve's, and a specialist's."""

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla


def complex_normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def conditioned(rng, m, n, condition):
    """Return a matrix with random singular vectors, and singular values from 1 to 1 / condition."""
    U, V = (np.linalg.qr(rng.normal(size=(rows, min(m, n))))[0] for rows in (m, n))
    return U * np.geomspace(1, 1 / condition, min(m, n)) @ V.T


def differences(n, order=1):
    D = sp.eye_array(n, format="csr")
    for _ in range(order):
        D = D[1:] - D[:-1]
    return D


def rod(n):
    """The Laplacian on a line with fixed ends."""
    D = differences(n + 2)[:, 1:-1]
    return (D.T @ D).tocsr()


def plate(n):
    return sp.kronsum(rod(n), rod(n), "csr")


def matrix_cg(product, B, precondition=np.asarray):
    """Run SciPy's conjugate gradients on matrices."""

    def flat(function):
        return sla.LinearOperator(
            (B.size, B.size), lambda x: function(x.reshape(B.shape)).ravel(), dtype=B.dtype
        )

    return sla.cg(flat(product), B.ravel(), M=flat(precondition), rtol=1e-12)[0]


def in_basis(V, W, divisors, F):
    """Return V ((Vᴴ F W) / divisors) Wᴴ."""
    return V @ (V.conj().T @ F @ W / divisors) @ W.conj().T


def diagonal_of(M, V):
    return np.einsum("ij,ij->j", V.conj(), M @ V).real


def along_axes(X, *matrices):
    """Apply one matrix along each axis of a tensor."""
    for M in matrices:
        X = np.tensordot(X, M, (0, 1))
    return X
