"""Everyday fits from finance, statistics, radio, geodesy, imaging and control."""

import numpy as np
import piqp
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from scipy.interpolate import BSpline
from scipy.optimize import nnls
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from opsolve import Pattern, Real, Unknown, solve

from .common import complex_normal, differences, matrix_cg


def incidence(i, j, n):
    eye = sp.eye_array(n, format="csr")
    return eye[i] - eye[j]


def positive(G, B):
    return la.cho_solve(la.cho_factor(G), B)


def by_piqp(solver, **problem):
    for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
        setattr(solver.settings, name, 1e-12)
    solver.setup(**problem)
    solver.solve()
    return solver.result.x


def dynamic_modes(rng, states=400, snapshots=3000):
    Z, A = rng.normal(size=(states, snapshots + 1)).cumsum(axis=1), Unknown((states, states))
    return (
        lambda: solve(A @ Z[:, :-1] == Z[:, 1:]),
        lambda: la.lstsq(Z[:, :-1].T, Z[:, 1:].T, lapack_driver="gelsy")[0].T,
    )


def beams_with_nulls(rng, sensors=256, snapshots=2000, beams=40):
    S = complex_normal(rng, snapshots, sensors)
    C = np.exp(1j * np.pi * np.outer(np.linspace(-0.9, 0.9, beams), np.arange(sensors)))
    W = Unknown((sensors, beams))

    def specialist():
        Y = positive(S.conj().T @ S, C.conj().T)
        return Y @ np.linalg.inv(C @ Y)

    return lambda: solve(S @ W == 0, subject_to=C @ W == np.eye(beams)), specialist


def linear_phase_filter(rng, taps=401, frequencies=4000):
    w = np.linspace(0, np.pi, frequencies)
    gain, weights = 1.0 * (w < 1), np.where(abs(w - 1) < 0.02, 0.01, 1 + 9 * (w > 1))
    F, h = np.exp(-1j * np.outer(w, np.arange(taps) - taps // 2)), Unknown(taps, Real())

    def specialist():
        A = weights[:, None] * F.real[:, taps // 2 :]
        half = positive(A.T @ A, weights * gain @ A)
        return np.r_[half[:0:-1] / 2, half[0], half[1:] / 2]

    return lambda: solve(weights * (F @ h) == weights * gain, subject_to=h == h[::-1]), specialist


def ratings_from_games(rng, players=20_000, games=200_000):
    i = rng.integers(players, size=games)
    j, margins = (i + rng.integers(1, players, games)) % players, rng.normal(size=games)
    r = Unknown(players)

    def specialist():
        B = incidence(i, j, players)
        L = (B.T @ B).tocsr()
        found = sla.cg(L, B.T @ margins, M=sp.diags_array(1 / L.diagonal()), rtol=1e-11)[0]
        return found - found.mean()

    return lambda: solve(r[i] - r[j] == margins, subject_to=r.sum() == 0), specialist


def reconciled_forecasts(rng, items=8000, horizons=28):
    levels = [np.arange(items) // size for size in (items, 400, 20)] + [np.arange(items) % 20]
    S = sp.vstack([sp.eye_array(k.max() + 1, format="csr")[k].T for k in levels], "csr")
    totals, bottom = (rng.normal(size=(n, horizons)) for n in S.shape)
    w, X = 1 / np.sqrt(S.sum(axis=1))[:, None], Unknown(bottom.shape)

    def specialist():
        G = (S @ S.T).toarray() + np.diag(1 / w[:, 0] ** 2)
        return bottom + S.T @ positive(G, totals - S @ bottom)

    return lambda: solve([X == bottom, w * (S @ X) == w * totals]), specialist


def index_tracking(rng, days=1000, stocks=500):
    R = 0.01 * (
        rng.normal(size=(days, 5)) @ rng.normal(size=(5, stocks)) + rng.normal(size=(days, stocks))
    )
    index, w = R[:, :100].mean(axis=1) + 1e-3 * rng.normal(size=days), Unknown(stocks)

    def specialist():
        bounds = {"x_l": np.zeros(stocks), "x_u": np.full(stocks, 0.012)}
        budget = {"A": np.ones((1, stocks), order="F"), "b": np.ones(1)}
        G = np.asfortranarray(R.T @ R)
        return by_piqp(piqp.DenseSolver(), P=1e3 * G, c=-1e3 * index @ R, **budget, **bounds)

    return lambda: solve(R @ w == index, subject_to=[w >= 0, w <= 0.012, w.sum() == 1]), specialist


def antenna_gains(rng, antennas=128, channels=512):
    i, j = np.triu_indices(antennas, 1)
    logs, G = rng.normal(size=(len(i), channels)), Unknown((antennas, channels))

    def specialist():
        B = abs(incidence(i, j, antennas))
        return positive((B.T @ B).toarray(), B.T @ logs)

    return lambda: solve(G[i] + G[j] == logs), specialist


def camera_response(rng, pixels=5000, exposures=8):
    times = np.linspace(-3, 3, exposures)
    Z = (255 / (1 + np.exp(-rng.normal(size=(pixels, 1)) - times))).round().astype(int)
    w, g, E = np.minimum(Z, 255 - Z) + 1.0, Unknown(256), Unknown((pixels, 1))

    def specialist():
        rows = incidence(Z.ravel(), 256 + np.repeat(np.arange(pixels), exposures), 256 + pixels)
        A = (sp.diags_array(w.ravel()) @ rows).tocsc()
        N, c = (A.T @ A).tocsr(), A.T @ (w * times).ravel()
        B, d, D = N[:256, 256:], N.diagonal()[256:], differences(256, 2)
        schur = (N[:256, :256] + 1e4 * D.T @ D - B / d @ B.T).toarray()
        free, curve = np.arange(256) != 128, np.zeros(256)
        curve[free] = positive(schur[free][:, free], (c[:256] - B @ (c[256:] / d))[free])
        return np.r_[curve, (c[256:] - B.T @ curve) / d]

    def ours():
        fit = w * (g[Z] - E) == w * times
        return solve(fit, penalty=np.diff(g, 2), damp=100, subject_to=g[128] == 0)

    return ours, specialist


def ground_motion_from_radar(rng, dates=40, pixels=5000):
    pairs = np.array([(k + gap, k) for gap in (1, 2, 3, 4) for k in range(dates - gap)])
    A = incidence(*pairs.T, dates).toarray()[:, 1:]
    lost = (rng.random((len(A), pixels)) < 0.2) & (np.arange(len(A)) >= dates)[:, None]
    phases, X = np.ma.masked_array(rng.normal(size=lost.shape), lost), Unknown((dates - 1, pixels))

    def specialist():
        G = ~lost.T @ (A[:, :, None] * A[:, None]).reshape(len(A), -1)
        c = phases.filled(0).T @ A
        return np.linalg.solve(G.reshape(pixels, dates - 1, -1), c[..., None])[..., 0].T

    return lambda: solve(A @ X == phases), specialist


def label_propagation(rng, points=10_000, classes=10):
    cloud = rng.normal(size=(points, 6))
    j = KDTree(cloud).query(cloud, 8)[1][:, 1:].ravel()
    B, known = incidence(np.repeat(np.arange(points), 7), j, points), points // 20
    labels, F = np.eye(classes)[rng.integers(classes, size=known)], Unknown((points, classes))

    def specialist():
        L = (B.T @ B).tocsr()
        inner, pull = L[known:, known:], -L[known:, :known] @ labels
        d = inner.diagonal()[:, None]
        return np.r_[labels.ravel(), matrix_cg(inner.dot, pull, lambda R: R / d)]

    return lambda: solve(B @ F == 0, subject_to=F[:known] == labels), specialist


def kernel_ridge(rng, points=2000, outputs=20):
    cloud, Y = rng.normal(size=(points, 4)), rng.normal(size=(points, outputs))
    K, W = np.exp(-cdist(cloud, cloud, "sqeuclidean") / 4), Unknown(Y.shape)
    return lambda: solve(K @ W + 0.01 * W == Y), lambda: positive(K + 0.01 * np.eye(points), Y)


def restricted_autoregression(rng, series=150, lags=3, times=2000):
    Y = rng.normal(size=(times + lags, series))
    past = np.hstack([Y[k : k + times] for k in range(lags)])
    allowed = rng.random((series * lags, series)) < 0.1
    B = Unknown(allowed.shape, Pattern(allowed))

    def specialist():
        G, C, found = past.T @ past, past.T @ Y[lags:], np.zeros(allowed.shape)
        for k, at in enumerate(allowed.T):
            found[at, k] = np.linalg.solve(G[np.ix_(at, at)], C[at, k])
        return found

    return lambda: solve(past @ B == Y[lags:]), specialist


def trend_and_drifting_season(rng, n=20_000, period=12):
    y, trend, season = rng.normal(size=n).cumsum(), Unknown(n), Unknown(n)

    def specialist():
        D, eye = differences(n, 2), sp.eye_array(n)
        S = sp.diags_array(np.ones(period), offsets=range(period), shape=(n - period + 1, n))
        N = sp.block_array([[eye + 1600 * D.T @ D, eye], [eye, eye + 9 * S.T @ S]], format="csr")
        order = np.arange(2 * n).reshape(2, n).T.ravel()
        N = N[order][:, order]
        band = [np.pad(N.diagonal(k), (0, k)) for k in range(2 * period)]
        return la.solveh_banded(band, np.repeat(y, 2), lower=True).reshape(n, 2).T

    def ours():
        sums = np.convolve(season, np.ones(period), "valid")
        return solve([trend + season == y, 40 * np.diff(trend, 2) == 0, 3 * sums == 0])

    return ours, specialist


def gravity_field(rng, data=8000, degree=30):
    degrees = np.repeat(np.arange(1, degree + 1), 2 * np.arange(1, degree + 1) + 1)
    A = rng.normal(size=(data, len(degrees))) * 0.85**degrees
    y, sigma, c = rng.normal(size=data), rng.uniform(0.5, 2, data), Unknown(len(degrees))

    def specialist():
        B = A / sigma[:, None]
        return positive(B.T @ B + np.diag(1e-6 * degrees**4), y / sigma @ B)

    return lambda: solve(A @ c / sigma == y / sigma, penalty=degrees**2 * c, damp=1e-3), specialist


def least_jerk_through_waypoints(rng, samples=6000, every=20):
    at = np.arange(0, samples + 1, every)
    waypoints, P = rng.normal(size=(len(at), 3)).cumsum(axis=0), Unknown((samples + 1, 3))

    def specialist():
        D, free = differences(samples + 1, 3), np.arange(samples + 1) % every > 0
        N, path = (D.T @ D).tocsr()[free], np.zeros((samples + 1, 3))
        path[at] = waypoints
        path[free] = sla.splu(N[:, free].tocsc(), "NATURAL").solve(-N[:, at] @ waypoints)
        return path

    return lambda: solve(np.diff(P, 3, axis=0) == 0, subject_to=P[at] == waypoints), specialist


def survey_weights(rng, people=30_000, totals=25):
    A = np.vstack([np.ones(people), rng.random((totals - 1, people)) < 0.3])
    d, w = rng.uniform(50, 150, people), Unknown(people)
    census = A @ d * rng.uniform(0.9, 1.1, totals)

    def specialist():  # Newton's method on the multipliers
        y = np.zeros(totals)
        while True:
            ratios = np.clip(1 + y @ A, 0.5, 1.6)
            if abs(miss := census - A @ (d * ratios)).max() < 1e-12 * census[0]:
                return d * ratios
            y += np.linalg.solve(A * (d * (ratios > 0.5) * (ratios < 1.6)) @ A.T, miss)

    def ours():
        return solve(w / d**0.5 == d**0.5, subject_to=[A @ w == census, w >= 0.5 * d, w <= 1.6 * d])

    return ours, specialist


def regulator_equations(rng, states=300, inputs=10, signals=12):
    A, B = rng.normal(size=(states, states)) / states**0.5, rng.normal(size=(states, inputs))
    C, S = rng.normal(size=(inputs, states)), rng.normal(size=(signals, signals))
    S, E, F = S - S.T, rng.normal(size=(states, signals)), rng.normal(size=(inputs, signals))
    X, U = Unknown(E.shape), Unknown(F.shape)

    def specialist():
        w, V = np.linalg.eig(S)
        M = np.block([[A, B], [C, np.zeros((inputs, inputs))]])
        J, right = np.diag(np.arange(len(M)) < states), -np.vstack([E, F]) @ V
        columns = [np.linalg.solve(M - s * J, c) for s, c in zip(w, right.T, strict=True)]
        return (np.transpose(columns) @ V.conj().T).real

    return lambda: solve([X @ S == A @ X + B @ U + E, C @ X + F == 0]), specialist


def factor_of_a_tensor(rng, n=120, rank=20):
    T, (B, C), A = rng.normal(size=(n, n, n)), rng.random((2, n, rank)), Unknown((n, rank))

    def specialist():
        columns = (B[:, None] * C).reshape(-1, rank)
        return positive(B.T @ B * (C.T @ C), (T.reshape(n, -1) @ columns).T).T

    return lambda: solve(np.einsum("ir,jr,kr->ijk", A, B, C) == T), specialist


def unit_hydrograph(rng, hours=20_000, length=200):
    rain = rng.exponential(size=hours) * (rng.random(hours) < 0.1)
    t, u = np.arange(length), Unknown(length)
    flow = np.convolve(rain, t * np.exp(-t / 10) / 100) + 0.05 * rng.normal(size=hours + length - 1)

    def specialist():
        lagged = np.correlate(np.pad(rain, (0, length - 1)), rain)
        R = la.cholesky(la.toeplitz(lagged))
        return nnls(R, la.solve_triangular(R, np.correlate(flow, rain), trans="T"))[0]

    return lambda: solve(np.convolve(rain, u) == flow, subject_to=u >= 0), specialist


def monotone_growth_curve(rng, children=50_000, count=60):
    ages, knots = rng.random(children), (np.arange(count + 4) - 3) / (count - 3)
    B, c = BSpline.design_matrix(ages, knots, 3), Unknown(count)
    heights = np.minimum(ages, 0.7) + 0.1 * rng.normal(size=children)

    def specialist():
        D, sums = differences(count, 2), np.tri(count)
        R = la.cholesky((B.T @ B + D.T @ D).toarray())
        return (
            sums @ (nnls(R @ sums, la.solve_triangular(R, B.T @ (heights + 9), trans="T"))[0]) - 9
        )

    def ours():
        return solve(B @ c == heights, penalty=np.diff(c, 2), damp=1, subject_to=np.diff(c) >= 0)

    return ours, specialist
