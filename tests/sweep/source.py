"""Random numbers for one problem: its field, its precision and its conditioning."""

import numpy as np
import scipy.sparse
from oracle import matrix, random


class Source:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.dtype = np.dtype(self.pick(*"dddDDffF"))
        self.complex = self.dtype.kind == "c"
        self.single = self.dtype.char in "fF"
        #: Every array that the user would hand over, none of which may change.
        self.inputs = []

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def chance(self, probability):
        return self.rng.random() < probability

    def decades(self, low, high, shape=None):
        return 10 ** self.rng.uniform(low, high, shape)

    def digits(self, most):
        """Draw the digits that conditioning may cost, at most half as many in single precision."""
        return self.rng.uniform(0, most / 2 if self.single else most)


class Factors(Source):
    """The pieces of which the families build their equations."""

    def __init__(self, seed):
        super().__init__(seed)
        self.conditioning = self.pick("easy", "easy", "hard", "blur")
        self.is_deficient = self.chance(0.25)
        self.n = self.integer(8, 10) if self.chance(0.1) else self.integer(4, 7)

    def integer(self, low, high):
        return int(self.rng.integers(low, high + 1))

    def given(self, A):
        """Round an array to the working precision, and keep it real if it is."""
        A = np.asarray(A)
        self.inputs.append(A.astype(self.dtype if A.dtype.kind == "c" else self.dtype.char.lower()))
        return self.inputs[-1]

    def field(self):
        return complex if self.complex and self.chance(0.7) else float

    def array(self, *shape):
        return self.given(random(self.rng, shape, self.field()))

    def factor(self, m, n):
        size = self.pick(1, 1, 3, 0.3)
        if self.conditioning == "blur":
            distances = np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, n)
            turn = 1j * self.rng.normal() if self.field() is complex else 0
            blur = np.exp(turn * distances - (distances / self.decades(-0.7, 0.7)) ** 2)
            return self.given(size * blur / np.linalg.norm(blur, 2))
        rank = self.integer(1, min(m, n)) if self.is_deficient and self.chance(0.7) else None
        condition = 5 if self.conditioning == "easy" else 10 ** self.digits(6)
        return self.given(
            size * matrix(self.rng, m, n, self.field(), rank=rank, condition=condition)
        )

    def shifted(self, n, shift):
        return self.given(self.factor(n, n) + shift * np.eye(n))

    def rows(self):
        return self.n + self.pick(-2, 0, 0, 3, 5)

    def hermitian(self, n):
        M = self.factor(n, n)
        return self.given(M @ M.conj().T)

    def sparse(self, m, n):
        diagonal = 3 if self.conditioning == "easy" else self.pick(1, 2)
        M = np.triu(np.tril(self.array(m, n), 1), -1) + diagonal * np.eye(m, n)
        M[:, 0] = M[:, 1] if self.is_deficient else M[:, 0]
        self.inputs.append(scipy.sparse.csr_array(self.given(M)))
        return self.inputs[-1]

    def differences(self, n):
        return scipy.sparse.csr_array(self.given(np.diff(np.eye(n), axis=0) / 3))

    def weights(self, *shape):
        mask = self.rng.random(shape) < 0.8
        uneven, by_rows = mask * self.rng.uniform(0.5, 2, shape), 1 + self.array(shape[0], 1) ** 2
        return self.pick(mask, self.given(uneven), self.given(by_rows))
