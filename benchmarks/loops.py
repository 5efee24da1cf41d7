"""A problem that is solved many times, and gradients. On one BLAS thread."""

import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_limits
from timing import duration, error, race

from opsolve import Parameter, Unknown, prepare

one_thread = threadpool_limits.wrap(limits=1)


def report(label, rivals, peer, target, miss):
    """Race them. ``miss`` gives the relative error of a result."""
    times, results = race(rivals, 11, seconds=12)
    ratio, errors = times[peer] / times["opsolve"], {n: miss(results[n]) for n in ("opsolve", peer)}
    is_met = ratio >= target and errors["opsolve"] <= max(errors[peer], 1e-8)
    print(label, *(f"\n    {n} {duration(times[n])}, error {e:.0e}" for n, e in errors.items()))
    print(f"    {ratio:.2f} × as long (target ≥ {target}: {'met' if is_met else 'MISSED'})")
    return times


def against_differences(loss, values, rng, step=1e-5):
    """Return what measures a gradient's error, by central differences along a few directions."""
    directions = rng.standard_normal((4, *values.shape))
    slopes = [(loss(values + step * D) - loss(values - step * D)) / (2 * step) for D in directions]
    return lambda gradient: error([np.vdot(gradient, D) for D in directions], slopes)


@one_thread
def control(rng, ahead=25):
    import cvxpy

    K = 2 * np.eye(3) - np.eye(3, k=1) - np.eye(3, k=-1)
    M = np.zeros((9, 9))
    M[:3, 3:6], M[3:6] = np.eye(3), np.c_[-K, -0.02 * K, np.eye(3)]
    A, B = np.split(scipy.linalg.expm(0.2 * M)[:6], [6], axis=1)
    start, gusts = 3 * rng.standard_normal(6), 0.1 * rng.standard_normal((100, 6))

    def constraints(X, U, now):
        return [X[:, 1:] == A @ X[:, :-1] + B @ U, X[:, 0] == now, U >= -1, U <= 1]

    def run(control):
        state = start
        for gust in gusts:
            state = A @ state + B @ control(state) + gust
        return state

    def ours():
        X, U, now = Unknown((6, ahead + 1)), Unknown((3, ahead)), Parameter(6)
        solver = prepare([X == 0, 0.3 * U == 0], subject_to=constraints(X, U, now))
        return run(lambda state: solver({now: state})[U][:, 0])

    def cvxpys(**options):
        X, U, now = cvxpy.Variable((6, ahead + 1)), cvxpy.Variable((3, ahead)), cvxpy.Parameter(6)
        cost = cvxpy.sum_squares(X) + cvxpy.sum_squares(0.3 * U)
        problem = cvxpy.Problem(cvxpy.Minimize(cost), constraints(X, U, now))

        def control(state):
            now.value = state
            problem.solve(**options)
            return U.value[:, 0]

        return run(control)

    reference = cvxpys(solver="CLARABEL", tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
    rivals, miss = {"opsolve": ours, "CVXPY": cvxpys}, lambda state: error(state, reference)
    report("100 steps of predictive control", rivals, "CVXPY", 1.5, miss)


@one_thread
def lyapunov_gradient(rng, n=200):
    import jax
    import lineax

    jax.config.update("jax_enable_x64", True)
    value, B = rng.standard_normal((n, n)) / n**0.5 - 1.1 * np.eye(n), rng.standard_normal((n, 3))
    Q, A, X = -B @ B.T, Parameter((n, n)), Unknown((n, n))

    def ours():
        solver = prepare(A @ X + X @ A.T == Q)
        return np.asarray(jax.grad(lambda M: solver({A: M}).x.trace())(value))

    @jax.jit
    @jax.grad
    def by_gmres(M):
        op = lineax.FunctionLinearOperator(lambda Y: M @ Y + Y @ M.T, jax.numpy.asarray(Q))
        return lineax.linear_solve(op, Q, lineax.GMRES(1e-10, 1e-10)).value.trace()

    rivals = {
        "opsolve": ours,
        "Lineax": lambda: np.asarray(by_gmres(value)),
        "one solve": lambda: prepare(A @ X + X @ A.T == Q)({A: value}).x,
    }
    P, Y = map(scipy.linalg.solve_continuous_lyapunov, (value, value.T), (Q, np.eye(n)))
    label = "A Lyapunov equation and its gradient, n = 200"
    times = report(label, rivals, "Lineax", 15, lambda gradient: error(gradient, -2 * Y @ P))
    print(f"    {times['opsolve'] / times['one solve']:.1f} × one solve (target ≤ 3)")


@one_thread
def layer_gradients(rng):
    for is_cone in (False, True):
        layers(rng.standard_normal((2, 50, 30)), is_cone, rng)


def layers(values, is_cone, rng):
    import cvxpy
    import torch
    from cvxpylayers.torch import CvxpyLayer

    def gradients(layer):
        tensors = [torch.tensor(v, requires_grad=True) for v in values]
        (layer(*tensors) ** 2).sum().backward()
        return np.array([tensor.grad.numpy() for tensor in tensors])

    A, C, X = Parameter((50, 30)), Parameter((50, 30)), Unknown((30, 30))
    solver = prepare(A @ X == C, subject_to=X >> 0 if is_cone else X >= 0)
    Y = cvxpy.Variable((30, 30), symmetric=is_cone)
    given = [cvxpy.Parameter((50, 30)) for _ in values]
    cost = cvxpy.Minimize(cvxpy.sum_squares(given[0] @ Y - given[1]))
    theirs = CvxpyLayer(cvxpy.Problem(cost, [Y >> 0 if is_cone else Y >= 0]), given, [Y])
    rivals = {
        "opsolve": lambda: gradients(lambda a, c: solver({A: a, C: c}).x),
        "cvxpylayers": lambda: gradients(lambda a, c: theirs(a, c)[0]),
    }
    label = f"A X ≈ C with X {'⪰' if is_cone else '≥'} 0, and its gradients"
    miss = against_differences(
        lambda v: (solver({A: v[0], C: v[1]}, rtol=1e-13).x ** 2).sum(), values, rng
    )
    report(label, rivals, "cvxpylayers", 50, miss)
