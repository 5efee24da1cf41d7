"""Real, orthonormal coordinates of a case's unknowns within their structures: x = offset + B z."""

import numpy as np
import scipy.sparse as sp
from oracle import flat
from scipy.linalg import null_space
from scipy.sparse.csgraph import connected_components


class Coordinates:
    def __init__(self, shapes, structures, is_complex):
        self._shapes, self._is_complex = shapes, is_complex
        self._ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
        length = self._ends[-1] * (1 + is_complex)
        self.offset, self.B = np.zeros(length), np.eye(length)
        equations = [(j, f) for j, (_, own) in enumerate(structures) for f in own]
        if equations:
            self._impose(lambda Xs: [f(Xs[j]) for j, f in equations])

    @classmethod
    def of(cls, case):
        return cls(case.shapes, case.structures, case.dtype.kind == "c")

    def _impose(self, function):
        """Take each group of tied entries by itself, so that no coordinate mixes unlike units."""
        constant = self.real(function(self.unknowns(self.offset)))
        size = abs(constant).max(initial=0) or 1.0
        E = self.matrix(function, size)[0].round(9)
        links = sp.csr_array(abs(E))
        labels, columns = connected_components(links.T @ links)[1], []
        for label in np.unique(labels):
            at = np.flatnonzero(labels == label)
            rows = np.flatnonzero(E[:, at].any(axis=1))
            own = E[np.ix_(rows, at)]
            if constant[rows].any():
                self.offset[at] = np.linalg.lstsq(own, -constant[rows])[0]
            for vector in (null_space(own) if rows.size else np.ones((1, 1))).T:
                columns.append(np.zeros(len(labels)))
                columns[-1][at] = vector
        self.B = np.reshape(columns, (-1, len(labels))).T

    def real(self, value):
        v = flat(value).astype(complex)
        return np.concatenate([v.real, v.imag]) if self._is_complex else v.real

    def unknowns(self, x):
        x = x[: self._ends[-1]] + 1j * x[self._ends[-1] :] if self._is_complex else x
        return [
            p.reshape(s) for p, s in zip(np.split(x, self._ends[:-1]), self._shapes, strict=True)
        ]

    def matrix(self, function, step=1.0):
        """Return the matrix on z of a function's linear part, and its constant."""
        constant = self.real(function(self.unknowns(0 * self.offset)))
        columns = [self.real(function(self.unknowns(step * v))) - constant for v in self.B.T]
        return np.reshape(columns, (-1, len(constant))).T / step if constant.size else np.zeros(
            (0, self.B.shape[1])
        ), constant

    def project(self, x):
        return self.offset + self.B @ (x @ self.B)

    def nearest(self, Xs):
        return self.unknowns(self.project(self.real(Xs)))

    def pinned(self):
        """Return, for each unknown, the mask of the entries whose real part cannot move."""
        return [X.real == 0 for X in self.unknowns(abs(self.B).sum(axis=1))]
