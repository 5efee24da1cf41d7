"""The three papers' examples, for the demo, the tests and the benchmarks.

papers.json holds the printed data and answers of

- A.-b. Xu and Z. Peng (2013), doi:10.1155/2013/781276, Example 17;
- S. Karimi (2015), "Global least squares solution of matrix equation Σ AⱼXⱼBⱼ = E", Example 1;
- M. Wang and Y. Feng (2009), "Iterative algorithms for the least-squares symmetric solution of
  AXB = C with a submatrix constraint", Example 1.

The multipliers there, Wang and Feng's entry x₅₅, and the least norms below are not printed. They
come from a dense SVD.
"""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from scipy.linalg import block_diag, hankel, hilbert, pascal, toeplitz


def _record(fields):
    def is_matrix(value):
        return isinstance(value, list) and isinstance(value[0], list)

    return SimpleNamespace(**{k: np.array(v) if is_matrix(v) else v for k, v in fields.items()})


_printed = json.loads(Path(__file__).with_suffix(".json").read_text(), object_hook=_record)
XU_PENG = _printed.xu_peng_example_17
KARIMI = _printed.karimi_example_1
WANG_FENG = _printed.wang_feng_example_1

KARIMI_2_NORM, KARIMI_3_NORM = 134.85327004, 10.19742403


def karimi_2(n=100):
    """Return the pairs of factors and the right side of the complex Example 2."""
    k = np.arange(1, n + 1)
    A = toeplitz(1 / k + 1j, 1 / k + 1j)
    B = -hilbert(n) - 1j
    C = (2 + 2j) * np.eye(n) + np.diag(-1 / k[:-1] + 1j, -1) + np.diag(1 / k[:-1] + 1j, 1)
    return _with_ones([(A, B), (C, np.triu(A))])


def karimi_3():
    """Return the pairs of factors and the right side of Example 3, with three unknowns."""
    magic = [[16, 2, 3, 13], [5, 11, 10, 8], [9, 7, 6, 12], [4, 14, 15, 1]]
    A = np.block([[hilbert(4), np.zeros((4, 3))], [np.eye(4), np.ones((4, 3))]])
    B = block_diag(np.ones((5, 5)), pascal(4))
    C = np.vstack([magic, np.ones((4, 4))])
    D = block_diag(hankel([1, 2, 3, 4]), np.zeros((5, 5)))
    E = block_diag(np.ones((5, 2)), np.eye(3))
    F = np.hstack([toeplitz([1, 2, 3, 4, 5]), np.ones((5, 4))])
    return _with_ones([(A, B), (C, D), (E, F)])


def _with_ones(pairs):
    return pairs, sum(A @ np.ones((A.shape[1], len(B))) @ B for A, B in pairs)


def blurred(name="camera", sigma=0.01, noise=1e-3, n=256):
    """Return Xu and Peng's Example 18: the blur A, a photograph F, data G, the noise's norm."""
    from skimage import data, transform

    F = transform.resize(getattr(data, name)(), (n, n), anti_aliasing=True)
    A = toeplitz(np.exp(-0.5 * (np.arange(n) / n / sigma) ** 2)) / (n * sigma * np.sqrt(2 * np.pi))
    A[A < 1e-30] = 0  # products of smaller numbers are subnormal, and slow in every solver
    exact = A @ F @ A.T
    E = np.random.default_rng(0).standard_normal((n, n))
    E *= noise * np.linalg.norm(exact) / np.linalg.norm(E)
    return A, F, exact + E, np.linalg.norm(E)
