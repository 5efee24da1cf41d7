"""Plants: problems from engineering, in their own units, too large for the dense oracle.

Each has a unique minimiser. A kind draws its data in double precision, and passes them to a form.
The form rounds them to the working precision, and gives three ways to solve for the rounded data:
opsolve, the reference, and the call that a SciPy user would make.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from oracle import precise as exact
from scipy.optimize import brentq

import opsolve as ops

from .source import Source

KINDS = {}


class Problem(NamedTuple):
    """``solve`` passes its keywords to opsolve. The other two return one array for each unknown."""

    inputs: list
    solve: Callable[..., ops.Result]
    reference: Callable[[], list]
    standard: Callable[[], list]
    kind: str = ""
    dtype: Any = None


class Quantities(Source):
    """Random numbers for one plant, in its field and in proportion to its precision."""

    @property
    def imaginary(self):
        return 1j if self.complex else 0

    def integer(self, low, high):
        """Draw from low to high inclusive, favouring the small."""
        return int(low * ((high + 1) / low) ** self.rng.random())

    def order(self):
        return self.integer(100, 200) if self.chance(0.08) else self.integer(10, 60)

    def units(self, n, most=5):
        reach = self.rng.uniform(0, most)
        return self.decades(-reach, reach, n)

    def normal(self, *shape):
        return self.rng.standard_normal(shape) + self.imaginary * self.rng.standard_normal(shape)

    def phases(self, n):
        return np.exp(2 * np.pi * self.imaginary * self.rng.random(n))

    def conditioned(self, m, n, condition):
        U, V = (np.linalg.qr(self.normal(rows, n))[0] for rows in (m, n))
        return U * np.geomspace(1, 1 / condition, n) @ V

    def measured(self, signal):
        """Leave the signal consistent, or add noise in proportion to its typical entry."""
        level = self.pick(0, 1e-6, 1e-3, 1e-1) * np.median(abs(signal))
        return signal + level * self.normal(*signal.shape)

    def rounded(self, *arrays):
        return [np.asarray(A).astype(self.dtype) for A in arrays]

    def number(self, value):
        return float(np.finfo(self.dtype).dtype.type(value))


def kind(function):
    KINDS[function.__name__] = function
    return function


def kind_of(seed):
    return list(KINDS)[seed % len(KINDS)]


def draw(seed):
    source, name = Quantities(seed), kind_of(seed)
    return KINDS[name](source)._replace(kind=name, dtype=source.dtype)


# The forms


def square_system(s, A, b):
    A, b = s.rounded(A, b)
    sparse = s.chance(0.5)
    A = sp.csr_array(A) if sparse else A
    return Problem(
        [A, b],
        lambda **keywords: ops.lstsq(A, b, **keywords),
        lambda: [exact.square_system(A, b)],
        lambda: [sla.spsolve(A, b) if sparse else la.solve(A, b)],
    )


def least_squares(s, A, b, damp=0):
    (A, b), damp = s.rounded(A, b), s.number(damp)
    return Problem(
        [A, b],
        lambda **keywords: ops.lstsq(A, b, damp=damp, **keywords),
        lambda: [exact.damped(A, b, damp)],
        lambda: [la.lstsq(*exact.stacked(A, b, damp))[0]],
    )


def bounded(s, A, b, radius):
    (A, b), radius = s.rounded(A, b), s.number(radius)

    def standard():
        U, sigma, VH = la.svd(A, full_matrices=False)
        beta, sigma = exact.double(U.conj().T @ b), exact.double(sigma)

        def coefficients(log_damp):
            return sigma * beta / (sigma**2 + np.exp(2 * log_damp))

        def excess(log_damp):
            return la.norm(coefficients(log_damp)) - radius

        root = brentq(excess, -100, 100) if excess(-100) > 0 else -100
        return [VH.conj().T @ coefficients(root)]

    return Problem(
        [A, b],
        lambda **keywords: ops.lstsq(A, b, radius=radius, **keywords),
        lambda: [exact.bounded(A, b, radius)],
        standard,
    )


def iterative(s, A, b, *, method, opaque):
    A, b = s.rounded(A, b)
    AH = A.conj().T

    def operator(read):
        return sla.LinearOperator(
            A.shape, lambda x: A @ read(x), lambda y: AH @ read(y), dtype=s.dtype
        )

    def solve(**keywords):
        op = operator(np.asarray) if opaque else A
        return ops.lstsq(op, b, **{"method": method, **keywords})

    def standard():
        # SciPy would widen its vectors. The tolerance is opsolve's default.
        op, tol = operator(lambda x: x.astype(s.dtype)), np.finfo(s.dtype).eps ** (2 / 3)
        return [sla.lsqr(op, b, atol=tol, btol=tol, conlim=0, iter_lim=2000)[0]]

    return Problem([A, b], solve, lambda: [exact.damped(A, b, 0)], standard)


def product(s, A, B, C):
    A, B, C = s.rounded(A, B, C)
    X = ops.Unknown((A.shape[1], len(B)))
    return Problem(
        [A, B, C],
        lambda **keywords: ops.solve(A @ X @ B == C, **keywords),
        lambda: [exact.product(A, B, C)],
        lambda: [la.lstsq(B.T, la.lstsq(A, C)[0].T)[0].T],
    )


def sylvester(s, A, B, C):
    A, B, C = s.rounded(A, B, C)
    X = ops.Unknown(C.shape)
    return Problem(
        [A, B, C],
        lambda **keywords: ops.solve(A @ X + X @ B == C, **keywords),
        lambda: [exact.sylvester(A, B, C)],
        lambda: [la.solve_sylvester(A, B, C)],
    )


def covariance(s, B):
    """Return B Bᴴ, exactly Hermitian, and an unknown that is sometimes declared so too."""
    Q = B @ B.conj().T
    structure = ops.Hermitian() if s.complex else ops.Symmetric()
    X = ops.Unknown(Q.shape, structure) if s.chance(0.25) else ops.Unknown(Q.shape)
    return (Q + Q.conj().T) / 2, X


def lyapunov(s, A, B):
    Q, X = covariance(s, B)
    phases = s.phases(len(A))
    A, Q = s.rounded(phases[:, None] * A / phases, Q)
    return Problem(
        [A, Q],
        lambda **keywords: ops.solve(A @ X + X @ A.conj().T == -Q, **keywords),
        lambda: [exact.sylvester(A, A.conj().T, -Q)],
        lambda: [la.solve_continuous_lyapunov(A, -Q)],
    )


def generalised_lyapunov(s, A, E, B):
    Q, X = covariance(s, B)
    A, E, Q = s.rounded(A, E, Q)

    def standard():
        G = la.inv(E)
        return [la.solve_continuous_lyapunov(G @ A, -G @ Q @ G.conj().T)]

    return Problem(
        [A, E, Q],
        lambda **keywords: ops.solve(A @ X @ E.conj().T + E @ X @ A.conj().T == -Q, **keywords),
        lambda: [exact.generalised_lyapunov(A, E, -Q)],
        standard,
    )


def stein(s, A, B):
    Q, X = covariance(s, B)
    A, Q = s.rounded(A, Q)

    def standard():
        if not s.single:
            return [la.solve_discrete_lyapunov(A, Q)]
        # The same bilinear transform, which SciPy would carry out in double precision.
        I = np.eye(len(A), dtype=s.dtype)
        G = la.inv(A + I)
        return [la.solve_continuous_lyapunov(G @ (A - I), -2 * G @ Q @ G.conj().T)]

    return Problem(
        [A, Q],
        lambda **keywords: ops.solve(X - A @ X @ A.conj().T == Q, **keywords),
        lambda: [exact.stein(A, Q)],
        standard,
    )


class Block(NamedTuple):
    """An unknown matrix, which may be symmetric, banded or both."""

    shape: tuple
    symmetric: bool = False
    band: int | None = None

    def unknown(self):
        structure = ops.Symmetric() if self.symmetric else None
        if self.band is not None:
            banded = ops.Banded(self.band, self.band)
            structure = structure & banded if self.symmetric else banded
        return ops.Unknown(self.shape, structure)

    def free_entries(self):
        i, j = np.indices(self.shape).reshape(2, -1)
        free = i <= j if self.symmetric else np.full(len(i), True)
        if self.band is not None:
            free &= abs(i - j) <= self.band
        return i[free], j[free]

    def columns(self, A, B):
        """Return the matrix that takes the free entries of X to A X B, flattened."""
        i, j = self.free_entries()
        K = A[:, None, i] * B.T[None, :, j]
        if self.symmetric:
            K = K + (i != j) * A[:, None, j] * B.T[None, :, i]
        return K.reshape(-1, len(i))

    def filled(self, values):
        (i, j), X = self.free_entries(), np.zeros(self.shape, values.dtype)
        X[i, j] = values
        if self.symmetric:
            X[j, i] = values
        return X


def equations(s, blocks, *listed):
    """State W ∘ Σ A Xₖ B ≈ W ∘ C for each (terms, C, W) listed. A term is (A, k, B)."""
    rounded = []
    for terms, C, W in listed:
        W = s.number(W) if np.isscalar(W) else W
        terms = [(*s.rounded(A), k, *s.rounded(B)) for A, k, B in terms]
        rounded.append((terms, *s.rounded(W * C), W))
    inputs = [M for terms, _, _ in rounded for A, _, B in terms for M in (A, B)]
    inputs += [M for _, C, W in rounded for M in (C, W)]
    ends = np.cumsum([0] + [len(block.free_entries()[0]) for block in blocks])

    def solve(**keywords):
        unknowns, stated = [block.unknown() for block in blocks], []
        for terms, C, W in rounded:
            first, *others = (A @ unknowns[k] @ B for A, k, B in terms)
            total = sum(others, first)
            stated.append((total if np.all(W == 1) else W * total) == C)
        return ops.solve(stated, **keywords)

    def kronecker(widen):
        matrices, sides = [], []
        for terms, C, W in rounded:
            side = widen(C).ravel()
            K = np.zeros((C.size, ends[-1]), side.dtype)
            for A, k, B in terms:
                K[:, ends[k] : ends[k + 1]] += blocks[k].columns(widen(A), widen(B))
            K *= np.reshape(W, (-1, 1))
            matrices.append(K)
            sides.append(side)
        return np.vstack(matrices), np.concatenate(sides)

    def split(x):
        return [block.filled(x[ends[k] : ends[k + 1]]) for k, block in enumerate(blocks)]

    return Problem(
        inputs,
        solve,
        lambda: exact.least_squares(*kronecker(exact.extended), split),
        lambda: split(la.lstsq(*kronecker(np.asarray))[0]),
    )


# Circuits


def chain(links):
    """Return the stiffness or conductance matrix of a chain, with both end links grounded."""
    return np.diag(links[:-1] + links[1:]) - np.diag(links[1:-1], 1) - np.diag(links[1:-1], -1)


@kind
def rlc_ladder(s):
    n = s.order() // 2
    farads, henries = (s.decades(*span) * s.units(n, 1) for span in [(-12, -6), (-9, -2)])
    impedance = np.sqrt(np.median(henries) / np.median(farads))
    ohms, siemens = (s.decades(-3, 0) * s.units(n, 1) * impedance**k for k in (1, -1))
    G, storage = np.eye(n) - np.eye(n, k=1), np.r_[farads, henries]
    carrier = s.imaginary / np.sqrt(farads[0] * henries[0])
    A = np.block([[-np.diag(siemens), G], [-G.T, -np.diag(ohms)]]) - carrier * np.diag(storage)
    return generalised_lyapunov(s, A, np.diag(storage), np.eye(2 * n)[:, [n]])


@kind
def nodal_analysis(s):
    """A network with one voltage source, whose current is the last unknown."""
    n, spread = s.order(), s.digits(10) / 2
    shortcuts = [s.rng.choice(n, 2, replace=False) for _ in range(n // 2)]
    branches = [(i, i + 1) for i in range(n - 1)] + shortcuts
    nodes = np.eye(n)
    incidence = np.vstack([*(nodes[i] - nodes[j] for i, j in branches), nodes[::4]])
    siemens = s.decades(-9, 0) * s.decades(-spread, spread, len(incidence))
    admittances = siemens * np.exp(s.imaginary * s.rng.uniform(-1.5, 1.5, len(incidence)))
    source = np.eye(n, 1)
    A = np.block([[incidence.T * admittances @ incidence, source], [source.T, np.zeros((1, 1))]])
    return square_system(s, A, np.r_[np.median(siemens) * s.normal(n), 5])


# Beams and springs


def cantilever(s, n):
    """Return the stiffness and mass of a beam, in metres and radians, from MEMS to a bridge."""
    length = s.decades(-4, 2)
    h, side, n = length / (n // 2), length / 50, n // 2 * 2
    rigidity, density = 2.1e11 * side**4 / 12, 7850 * side**2
    S = np.outer([1, h, 1, h], [1, h, 1, h])
    k = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    m = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    K, M = np.zeros((2, n + 2, n + 2))
    for first in range(0, n, 2):
        element = np.s_[first : first + 4, first : first + 4]
        K[element] += rigidity / h**3 * S * k
        M[element] += density * h / 420 * S * m
    return K[2:, 2:], M[2:, 2:]


def vibration(s, K, M, force):
    """The covariance of positions and velocities, under Rayleigh damping and a random force."""
    n, F = len(K), la.solve(M, K)
    slowest, fastest = np.sqrt(la.eigvalsh(K, M)[[0, -1]])
    D = s.decades(-3, -1) * (slowest * np.eye(n) + F / np.sqrt(slowest * fastest))
    A = np.block([[np.zeros((n, n)), np.eye(n)], [-F, -D]])
    return lyapunov(s, A, np.r_[np.zeros(n), la.solve(M, force)][:, None])


@kind
def beam_vibration(s):
    K, M = cantilever(s, s.integer(6, 30))
    return vibration(s, K, M, np.eye(len(K))[-2])


@kind
def spring_vibration(s):
    n = s.order() // 2
    K, M = chain(s.decades(0, 8) * s.units(n + 1, 1)), np.diag(s.decades(-3, 3) * s.units(n, 1))
    return vibration(s, K, M, np.eye(n)[-1])


@kind
def beam_deflection(s):
    K, _ = cantilever(s, s.integer(10, 30) if s.single else s.order())
    load = np.resize([1, 0], len(K)) * (1 + 0.3 * s.normal(len(K)))
    return square_system(s, K * (1 + 0.02 * s.imaginary), load)


@kind
def penalty_boundary(s):
    n = s.order()
    springs = s.decades(0, 9) * s.units(n + 1, 1) * (1 + 0.05 * s.imaginary)
    load = 1e-5 * np.median(abs(springs)) * s.normal(n)
    springs[[0, -1]] *= s.decades(4, 14)
    load[[0, -1]] += springs[[0, -1]] * [2e-3, 1e-2]
    return square_system(s, chain(springs), load)


# Heat


def conduction(s, n, digits):
    """Return the conductances of a wall of five layers, with contrasts up to 10^digits."""
    return chain(400 * s.decades(-digits, 0, 5)[np.arange(n + 1) * 5 // (n + 1)])


@kind
def layered_wall(s):
    n = s.order()
    K = conduction(s, n, s.digits(9)) * (n / s.decades(-3, 0)) ** 2
    K = K + s.imaginary * abs(K.diagonal()).min() / n * np.eye(n)  # a periodic load
    return square_system(s, K, s.decades(2, 6) * (1 + s.normal(n)))


@kind
def heated_plate(s):
    """Conduction alone is Hermitian. Cells of unequal heat capacity make it not so."""
    unequal = s.chance(0.5)

    def direction(n):
        K, phases = conduction(s, n, s.digits(8)) * (n / s.decades(-3, 0)) ** 2, s.phases(n)
        K = phases[:, None] * K / phases
        K = (K + K.conj().T) / 2
        return K / (1e6 * s.units((n, 1), 2)) if unequal else K

    m = s.order()
    n = s.integer(100, 200) if m >= 100 else s.integer(10, 60)
    return sylvester(s, direction(m), direction(n).T, 1e4 * (1 + s.normal(m, n)))


@kind
def cooled_plate(s):
    """Three terms: conduction along each axis, and a loss through the face."""
    m, n = s.integer(10, 40), s.integer(10, 40)
    A, B = conduction(s, m, s.digits(6)), conduction(s, n, s.digits(6))
    D, E = np.diag(s.decades(-3, 1) * s.units(m, 2) * (1 + s.imaginary)), np.diag(s.units(n, 2))
    A, B, D, E, C = s.rounded(A, B, D, E, 1e3 * (1 + s.normal(m, n)))
    X = ops.Unknown((m, n))

    def kronecker(widen):
        pairs = [(A, np.eye(n, dtype=s.dtype)), (np.eye(m, dtype=s.dtype), B), (D, E)]
        return sum(sp.kron(sp.csr_array(widen(P)), sp.csr_array(widen(R.T))) for P, R in pairs)

    return Problem(
        [A, B, D, E, C],
        lambda **keywords: ops.solve(A @ X + X @ B + D @ X @ E == C, **keywords),
        lambda: [exact.square_system(kronecker(exact.extended), C.ravel()).reshape(m, n)],
        lambda: [sla.spsolve(kronecker(np.asarray).tocsc(), C.ravel()).reshape(m, n)],
    )


# Dynamics


@kind
def amplifier_cascade(s):
    n = s.order()
    rates, gain = s.decades(0, 6) * s.units(n, 0.5), s.decades(0, 5 if s.single else 10) ** (1 / n)
    return lyapunov(s, rates[:, None] * (gain * np.eye(n, k=-1) - np.eye(n)), np.eye(n))


@kind
def decay_chain(s):
    """The steady state of a chain of nuclides, with half-lives from microseconds to aeons."""
    n = s.order()
    rates = s.units(n, 10)
    A = (np.eye(n) - 0.7 * np.eye(n, k=-1) - 0.3 * np.eye(n, k=-2)) * rates
    return square_system(s, A, np.eye(n)[0] * 1e6 + s.normal(n))


@kind
def plant_in_mixed_units(s):
    """A well-damped system, whose states are in pascals, metres, kelvins and so on."""
    # Large orders in mild units are what reaches Smith's iteration.
    n, reach = (s.integer(100, 130), 1.5) if s.chance(0.25) else (s.integer(10, 60), 5)
    A, units = s.normal(n, n) / np.sqrt(2 * n) - 1.5 * np.eye(n), s.units((n, 1), reach)
    A, B = units * A / units.T, units * s.normal(n, 3)
    return stein(s, A / 3, B) if s.chance(0.4) else lyapunov(s, s.decades(-3, 4) * A, B)


def companion(s, poles):
    """Return the companion matrix of the poles and their mirror images, turned if complex."""
    poles = np.r_[poles, poles.conj()] * np.exp(0.02 * s.imaginary)
    return la.companion(np.poly(poles) if s.complex else np.poly(poles).real)


@kind
def autoregression(s):
    pairs = s.integer(5, 20)
    angles = np.pi * s.rng.uniform(0.75, 1) * (np.arange(pairs) + s.rng.random(pairs)) / pairs
    radii = 1 - s.decades(-1 - s.digits(4), -0.7, pairs)
    return stein(s, companion(s, radii * np.exp(1j * angles)), np.eye(2 * pairs, 1))


@kind
def analogue_filter(s):
    pairs = s.integer(5, 8)
    cutoff = s.decades(-1, 1 if s.single else 4)
    poles = cutoff * np.exp(0.5j * np.pi * (1 + (np.arange(pairs) + 0.5) / pairs))
    return lyapunov(s, companion(s, poles), np.eye(2 * pairs, 1))


# Regressions


def survey(s, m, n):
    """Return an intercept and features in mixed units, and coefficients that all matter."""
    A = s.normal(m, n) + s.decades(-1, 1.5, n)
    A[:, 0], A[:, 1] = 1, np.arange(m) % 3 == 0
    units = np.r_[1, 1, s.units(n - 2, 7)]
    return A * units, s.normal(n) / units


@kind
def mixed_regression(s):
    n = s.order()
    A, x = survey(s, n * s.integer(2, 40 if n < 60 else 4), n)
    x = x[:, None] * s.normal(n, 3) if s.chance(0.4) else x
    return least_squares(s, A, s.measured(A @ x))


@kind
def timestamps(s):
    """A trend and harmonics, against Unix time or, in single precision, the calendar year."""
    m, harmonics = s.integer(100, 2000), np.arange(1, s.integer(4, 10) + 1)
    start, span = (2000, s.decades(0.5, 2)) if s.single else (1.7e9, s.decades(4, 8))
    tick, u = 1 if s.single else s.pick(1, 1e3, 1e9), np.sort(s.rng.random(m))
    angles = 6 * np.pi * np.outer(u, harmonics)
    waves = np.c_[np.cos(angles), np.sin(angles)] * s.phases(2 * len(harmonics))
    b = 5 + 20 * u + waves @ s.normal(waves.shape[1])
    return least_squares(s, np.c_[np.ones(m), tick * (start + span * u), waves], s.measured(b))


@kind
def ridge_regression(s):
    n = s.integer(10, 60)
    A, x = survey(s, n * s.integer(2, 30), n)
    return least_squares(s, A, s.measured(A @ x), damp=s.decades(-6, 2))


@kind
def bounded_regression(s):
    n = s.integer(10, 30)
    A, x = survey(s, n * s.integer(2, 6), n)
    return bounded(s, A, s.measured(A @ x), s.decades(-2, 0.5) * la.norm(x))


def surface(s, points, terms):
    """Return monomial bases along two axes, in their own units, and heights on the grid."""
    u, v = (np.linspace(s.pick(-1, 0), 1, s.integer(*points)) for _ in range(2))
    A, B = (np.vander(s.decades(-1, 1.5) * t, s.integer(*terms)) for t in (u, v))
    phase = np.add.outer(3 * u, 2 * v) + 0.4
    return A, B.T, s.measured(np.sin(phase) + s.imaginary * np.cos(phase))


@kind
def polynomial_surface(s):
    return product(s, *surface(s, (20, 100), (4, 5 if s.single else 8)))


@kind
def surface_with_holes(s):
    A, B, Z = surface(s, (20, 45), (4, 5 if s.single else 7))
    known = s.rng.random(Z.shape) > 0.3
    return equations(s, [Block((A.shape[1], len(B)))], ([(A, 0, B)], Z, known))


# Weights


@kind
def weighted_rows(s):
    n = s.order()
    A, weights = s.normal(2 * n, n), np.ones(2 * n)
    heavy = s.rng.choice(2 * n, s.integer(1, n - 1), replace=False)
    weights[heavy] = s.decades(2, 12, s.pick(None, len(heavy)))
    return least_squares(s, weights[:, None] * A, weights * s.measured(A @ s.normal(n)))


@kind
def weighted_equations(s):
    """A fit, and a heavy second equation that prescribes the sums of the rows."""
    n, p = s.integer(10, 18), s.integer(6, 14)
    A, B, X, ones = s.normal(n + 8, n), s.normal(p, p + 6), s.normal(n, p), np.ones((p, 1))
    fit = [(A, 0, B)], s.measured(A @ X @ B), 1
    sums = [(np.eye(n), 0, ones)], X @ ones, s.decades(2, 12)
    return equations(s, [Block((n, p))], fit, sums)


# Several unknowns, structures and sums


def motion(s, n, samples):
    """Return the accelerations, velocities and positions of n masses, and the forces on them."""
    frequency, mass = s.decades(0, 4), s.decades(-2, 3)
    a, v, x = (1e-3 * frequency**k * s.normal(n, samples) for k in (2, 1, 0))
    M, K = np.diag(mass * s.units(n, 0.5)), mass * frequency**2 * chain(s.units(n + 1, 0.5))
    return [a, v, x], s.measured(M @ a + 0.05 / frequency * K @ v + K @ x)


@kind
def identification(s):
    n = s.integer(10, 30)
    records, F = motion(s, n, n * s.integer(4, 8))
    a, v, x, F = s.rounded(*records, F)
    M, C, K = (ops.Unknown((n, n)) for _ in range(3))

    def split(solution):
        return np.hsplit(solution.T, 3)

    return Problem(
        [a, v, x, F],
        lambda **keywords: ops.solve(M @ a + C @ v + K @ x == F, **keywords),
        lambda: exact.least_squares(np.vstack([a, v, x]).T, F.T, split),
        lambda: split(la.lstsq(np.vstack([a, v, x]).T, F.T)[0]),
    )


@kind
def structured_identification(s):
    n = s.integer(10, 24)
    records, F = motion(s, n, s.integer(20, 50))
    blocks = [Block((n, n), band=0), *[Block((n, n), symmetric=True, band=1)] * 2]
    return equations(s, blocks, ([(np.eye(n), k, B) for k, B in enumerate(records)], F, 1))


def structured_fit(s, block):
    n = block.shape[0]
    units = s.units(n, 3)
    A = s.conditioned(n + 4, n, 10 ** s.digits(3)) * units
    B = A.T if s.chance(0.5) else units[:, None] * s.normal(n, n + 2)
    X = block.filled(s.normal(len(block.free_entries()[0]))) / np.outer(units, units)
    return equations(s, [block], ([(A, 0, B)], s.measured(A @ X @ B), 1))


@kind
def symmetric_unknown(s):
    n = s.integer(10, 20)
    return structured_fit(s, Block((n, n), symmetric=True))


@kind
def banded_unknown(s):
    n = s.integer(10, 32)
    return structured_fit(s, Block((n, n), symmetric=s.chance(0.5), band=s.pick(1, 2)))


@kind
def three_terms(s):
    n, p, extra = s.integer(10, 17), s.integer(10, 15), s.pick(0, 3, 10)
    left, right = s.units(n, 3), s.units((p, 1), 3)
    terms = [
        (size * s.conditioned(n + extra, n, 5) * left, 0, right * s.conditioned(p + extra, p, 5).T)
        for size in (1, s.decades(-2, 0), s.decades(-4, -1))
    ]
    X = s.normal(n, p) / np.outer(left, right)
    return equations(
        s, [Block((n, p))], (terms, s.measured(sum(A @ X @ B for A, _, B in terms)), 1)
    )


@kind
def two_unknowns(s):
    m, q = s.integer(20, 30), s.integer(12, 24)
    blocks, terms, E = [], [], 0
    for k in range(2):
        n, p = s.integer(5, 10), s.integer(6, 10)
        left, right = s.decades(-4, 4) * s.units(n, 2), s.units((p, 1), 2)
        A, B = s.normal(m, n), s.normal(p, q)
        E = E + A @ s.normal(n, p) @ B
        blocks.append(Block((n, p)))
        terms.append((A * left, k, right * B))
    return equations(s, blocks, (terms, s.measured(E), 1))


# Iterations


def badly_scaled(s):
    """Return a moderately conditioned problem, in bad units for its unknowns or its rows."""
    n, scaled = s.order(), s.pick("columns", "columns", "rows", "both")
    m = 2 * n if scaled == "columns" else s.pick(n, 2 * n)
    A = s.conditioned(m, n, s.decades(0.3, 1.3 if s.single else 2))
    b = A @ s.normal(n)
    if scaled == "columns":
        return A * s.units(n), s.measured(b)
    # Each third of the rows is one physical quantity.
    rows = s.units(3)[np.arange(m) % 3]
    return rows[:, None] * A * (s.units(n, 3) if scaled == "both" else 1), rows * b


@kind
def matrix_free(s):
    return iterative(s, *badly_scaled(s), method="auto", opaque=True)


@kind
def named_krylov(s):
    return iterative(s, *badly_scaled(s), method=s.pick("lsqr", "lsmr"), opaque=s.chance(0.5))
