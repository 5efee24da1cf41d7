"""Sparse quadratic programs, against PIQP called directly."""

import numpy as np
import piqp
import scipy.sparse as sp

from opsolve import Unknown, solve

from .common import differences, plate


def _both(R, d, E, e, G, h, lower=-np.inf, upper=np.inf):
    """Minimise ‖R x − d‖ with E x = e, G x ≤ h and bounds."""
    n, x = R.shape[1], Unknown(R.shape[1])
    E, G = (sp.csr_array((0, n)) if M is None else sp.csr_array(M) for M in (E, G))
    e, h, lower, upper = np.asarray(e), np.asarray(h), np.full(n, lower), np.full(n, upper)

    def specialist():
        solver = piqp.SparseSolver()
        for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
            setattr(solver.settings, name, 1e-12)
        solver.settings.eps_dual_inf = 1e-30  # by default it may call a sum of squares unbounded
        # PIQP would silently misread unsorted indices.
        P, A, C = (sp.csc_matrix(M).sorted_indices() for M in (R.T @ R, E, G))
        solver.setup(P, -(R.T @ d), A, e, C, None, h, lower, upper)
        solver.solve()
        return solver.result.x

    constraints = [E @ x == e, G @ x <= h, x >= lower, x <= upper]
    return lambda: solve(R @ x == d, subject_to=constraints), specialist


def concave_curve(rng, n=3000):
    y = rng.normal(np.sqrt(np.linspace(0, 1, n)), 0.05)
    return _both(sp.eye_array(n), y, None, [], differences(n, 2), np.zeros(n - 2))


def control_of_a_plate(rng, n=70):
    unit, target = sp.eye_array(n * n), rng.normal(1, 0.1, n * n)
    R, E = sp.block_diag([unit, 3 * unit]), sp.hstack([plate(n), -unit])
    return _both(R, np.pad(target, (0, n * n)), E, 0 * target, None, [], 0.0, 0.95)


def flows_with_capacities(rng, n=80):
    D, unit = differences(n), sp.eye_array(n)
    E = sp.vstack([sp.kron(D, unit), sp.kron(unit, D)]).T
    supply, resistance = E @ rng.uniform(-1, 1, E.shape[1]), rng.lognormal(size=E.shape[1])
    return _both(sp.diags_array(resistance), 0 * resistance, E, supply, None, [], -1.0, 1.0)


def shared_resources(rng, n=3000):
    bands = sp.diags_array(rng.random((4, n)).tolist(), offsets=[0, 1, 7, 50], shape=(n, n))
    G = bands.tocsr()[::2]
    return _both(sp.eye_array(n), rng.normal(1, 1, n), None, [], G, rng.random(n // 2), 0.0)


def polynomial_under_a_curve(rng, points=2000, degree=15):
    t = np.linspace(-1, 1, points)
    V = np.polynomial.chebyshev.chebvander(t, degree)
    return _both(sp.csr_array(V), abs(t), None, [], V, abs(t) + 0.005)
