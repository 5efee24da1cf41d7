"""Equations that one basis for each axis makes diagonal, or nearly. They are like `identities`."""

import numpy as np
import scipy.linalg
import scipy.ndimage

from .identities import FREE, SYMMETRIES


def filters_and_differences(s):
    def axis(n):
        if s.chance(0.5):
            kernel = s.pick([1, 2, 1], [1, 1, 1], [1, 4, 6, 4, 1], [1, 6, 1])
            blur = scipy.ndimage.convolve1d(np.eye(n), np.divide(kernel, sum(kernel)), axis=0)
            return s.given(blur), s.given(np.diff(np.eye(n), axis=0))
        blur = scipy.linalg.circulant(s.pick(s.array(n), np.ones(n)))
        return s.given(blur), s.given(np.roll(np.eye(n), 1, 0) - np.eye(n))

    (A, D), (B, E), G = axis(s.n), axis(s.n), s.factor(s.rows(), s.n)
    c = float(s.decades(-3, 1))
    sides = s.pick(
        lambda X: [A @ X @ B.T, c * (D @ X), c * (X @ E.T)],
        lambda X: [A @ X @ A.conj().T, c * (D @ X), c * (X @ D.T)],
        lambda X: [G @ X @ B.T, c * (X @ E.T), X @ B.T],
        lambda X: [D @ X @ B.T, A @ X @ E.T],
    )
    return [(s.n, s.n)], sides, s.pick(FREE, FREE, FREE, FREE, *SYMMETRIES)


def uniform_grid(s):
    def second_differences(n):
        unit = np.eye(n)
        D = s.pick(
            np.diff(unit, axis=0), np.roll(unit, 1, 0) - unit, np.diff(np.eye(n + 2, n, -1), axis=0)
        )
        return s.given(float(s.decades(-2, 2)) * D.T @ D)

    S, T, A = second_differences(s.n), second_differences(s.n), s.sparse(40, 40)
    R, c = s.given(np.diag(s.decades(-2, 2, 40))), s.pick(0, 1, -1) * float(s.decades(-3, 0))
    return s.pick(
        ([(s.n, s.n)], lambda X: [S @ X + X @ T + c * X], FREE),
        ([(s.n, s.n)], lambda X: [S @ X + X @ S], s.pick(FREE, *SYMMETRIES)),
        ([(s.n, s.n)], lambda X: [X + S @ X @ T], FREE),
        ([(40, s.n)], lambda X: [A @ X + R @ X @ T], FREE),
    )


def weighted_rows(s):
    w, v = s.decades(-2, 2, (2, s.n, 1))
    mass = s.hermitian(s.n) + np.eye(s.n)
    A, M, B = (s.given(each) for each in (w * s.hermitian(s.n), w * mass, v * s.hermitian(s.n)))
    R = s.given(np.diag(s.decades(-1, 1, s.n)))
    sides = s.pick(
        lambda X: [A @ X + X @ B.T],
        lambda X: [A @ X + X @ A.conj().T],
        lambda X: [A @ X - X @ A],
        lambda X: [A @ X + R @ X @ B.T],
        lambda X: [X @ A.T + B @ X @ M.T],
    )
    return [(s.n, s.n)], sides, s.pick(FREE, FREE, FREE, FREE, *SYMMETRIES[::2])


def further_terms(s):
    K, T, M = s.hermitian(s.n), s.hermitian(s.n), s.given(s.hermitian(s.n) + np.eye(s.n))
    c = float(s.decades(-3, 0))
    sides = s.pick(
        lambda X: [K @ X + X @ K + c * (T @ X @ T)],
        lambda X: [K @ X @ M + M @ X @ K - c * (T @ X @ T)],
    )
    return [(s.n, s.n)], sides, s.pick(FREE, FREE, *SYMMETRIES[::2])


def many_frames(s):
    pairs = [(s.factor(s.n - 1, s.n), s.factor(2, 3)) for _ in range(s.integer(3, 5))]
    return [(s.n, 3)], lambda X: [A @ X @ B.T for A, B in pairs], FREE


FAMILIES = {
    filters_and_differences: ["fast_diagonalisation"],
    weighted_rows: ["sylvester"],
    further_terms: ["dominant"],
    many_frames: ["fast_diagonalisation"],
}
GRIDS = {uniform_grid: ["eigen", "sylvester", "shifted"]}
