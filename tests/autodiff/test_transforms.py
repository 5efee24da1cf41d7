"""A solve passes through the transformations of PyTorch and JAX as their own solve does."""

import gc
import subprocess
import sys
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from autodiff.problems import PROBLEMS, function_of
from oracle import assert_close, matrix, random
from sweep.routes import FORCED, only
from torch.utils.checkpoint import checkpoint

from opsolve import Parameter, Unknown, prepare, solve
from opsolve.inverses import pseudoinverses
from opsolve.parameters.statement import Statement

jax.config.update("jax_enable_x64", True)


def linear_solve(m, n, **keywords):
    A, b, x = Parameter((m, n)), Parameter(m), Unknown(n)
    solver = prepare(A @ x == b, **keywords)
    return lambda M, v: solver({A: M, b: v}).x


def energy(f):
    return lambda *given: (abs(f(*given)) ** 2).sum()


def jacobian_by_autograd(f, *given):
    return torch.autograd.functional.jacobian(lambda *v: abs(f(*v)), given, vectorize=True)


def after_backward(f, *given):
    given = [v.clone().requires_grad_() for v in given]
    energy(f)(*given).backward()
    return [v.grad for v in given]


def saved_as_copies(f, *given):
    with torch.autograd.graph.saved_tensors_hooks(torch.clone, torch.clone):
        return after_backward(f, *given)


# Each takes a function, three matrices and three right sides. Those in both first take the library.
IN_TORCH = {
    "vectorized jacobian": lambda f, A, b: jacobian_by_autograd(f, A[0], b[0]),
    "vectorized jacobian of vmap": lambda f, A, b: jacobian_by_autograd(torch.vmap(f), A, b),
    "backward after vmap": lambda f, A, b: after_backward(torch.vmap(f, (None, 0)), A[0], b),
    "views": lambda f, A, b: after_backward(
        lambda M, v: f(M.mH, (1j * v).conj().imag + 0 * v), A[0], b[0]
    ),
    "negative view": lambda f, A, b: f(A[0].real, (1j * b[0]).conj().imag),
    "compiled": lambda f, A, b: torch.compile(after_backward, backend="eager")(f, A[0], b[0]),
    "hooks": lambda f, A, b: saved_as_copies(f, A[0], b[0]),
    **{
        f"checkpoint {kind}": lambda f, A, b, kind=kind: after_backward(
            lambda *v: checkpoint(f, *v, use_reentrant=kind), A[0], b[0]
        )
        for kind in (False, True)
    },
}
IN_BOTH = {
    "grad": lambda t, f, A, b: t.grad(energy(f), (0, 1))(A[0], b[0]),
    "jacrev": lambda t, f, A, b: t.jacrev(lambda M, v: abs(f(M + 0 * A[0], v + b[1])), (0, 1))(
        A[0].real, b[0].real
    ),
    "vjp": lambda t, f, A, b: t.vjp(f, A[0], b[0])[1](b[1]),
    "vmap": lambda t, f, A, b: t.vmap(f)(A, b),
    "vmap over columns": lambda t, f, A, b: t.vmap(f, (None, 1))(A[0], b.T),
    "vmap of vmap": lambda t, f, A, b: t.vmap(t.vmap(f, (None, 0)), (0, None))(A, b[:2]),
    "vmap of one": lambda t, f, A, b: t.vmap(t.grad(energy(f)))(A[:1], b[:1]),
    "vmap of grad": lambda t, f, A, b: t.vmap(t.grad(energy(f), (0, 1)), (0, None))(A, b[0]),
    "grad of vmap": lambda t, f, A, b: t.grad(energy(t.vmap(f, (None, 0))), (0, 1))(A[0], b),
    "vmap of jacrev": lambda t, f, A, b: t.vmap(t.jacrev(f, (0, 1)))(A.real, b.real),
    "jacrev of vmap": lambda t, f, A, b: t.jacrev(t.vmap(f), 1)(A.real, b.real),
}
IN_JAX = {
    "checkpoint": lambda f, A, b: jax.grad(energy(jax.checkpoint(f)), (0, 1))(A[0], b[0]),
    "scan": lambda f, A, b: jax.grad(
        energy(lambda Ms, v: jax.lax.scan(lambda u, M: (f(M, u), None), v, Ms)[0]), (0, 1)
    )(A, b[0]),
    "an empty batch": lambda f, A, b: jax.vmap(f)(A[:0], b[:0]),
}


def assert_as_their_own(rng, dtype, transform, convert, their_own):
    given = [
        convert(v)
        for v in (random(rng, (3, 4, 4), dtype) + 4 * np.eye(4), random(rng, (3, 4), dtype))
    ]
    found, wanted = (jax.tree.leaves(transform(f, *given)) for f in (linear_solve(4, 4), their_own))
    for ours, theirs in zip(found, wanted, strict=True):
        assert ours.dtype == theirs.dtype and ours.shape == theirs.shape
        np.testing.assert_allclose(ours.tolist(), theirs.tolist(), 1e-9, 1e-12)


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # the compiler's, at any break in a graph
@pytest.mark.parametrize("name", [*IN_BOTH, *IN_TORCH])
def test_as_pytorchs_own_solve(rng, dtype, name):
    transform = IN_TORCH.get(name) or (lambda *given: IN_BOTH[name](torch.func, *given))
    assert_as_their_own(rng, dtype, transform, torch.tensor, torch.linalg.solve)


@pytest.mark.parametrize("name", [*IN_BOTH, *IN_JAX])
@pytest.mark.parametrize("is_compiled", [False, True])
def test_as_jaxs_own_solve(rng, name, is_compiled):
    transform = IN_JAX.get(name) or (lambda *given: IN_BOTH[name](jax, *given))
    transform = jax.jit(transform, static_argnums=0) if is_compiled else transform
    with jax.checking_leaks():
        assert_as_their_own(rng, complex, transform, jnp.asarray, jnp.linalg.solve)


def assert_rows_agree(name, dtype, count):
    """Compare a batch of cotangents with one at a time, for the last parameters."""
    function, values = function_of(PROBLEMS[name], 6, dtype)
    inputs = [torch.tensor(v, requires_grad=k >= len(values) - count) for k, v in enumerate(values)]
    x, wanted = function(*inputs)[0], inputs[-count:]
    G = torch.tensor(random(np.random.default_rng(0), (3, *x.shape), x.detach().numpy().dtype))
    batched = torch.autograd.grad(x, wanted, G, retain_graph=True, is_grads_batched=True)
    every = [v.requires_grad_() for v in inputs]
    for k, g in enumerate(G):
        alone = torch.autograd.grad(function(*every)[0], wanted, g)
        for found, expected in zip(batched, alone, strict=True):
            np.testing.assert_allclose(found[k], expected, 1e-6, 1e-7)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize(("count", "dtype"), [(1, float), (2, complex)])
def test_a_batch_of_cotangents_for_every_problem(name, count, dtype):
    assert_rows_agree(name, dtype, count)


@pytest.mark.parametrize("method", FORCED)
@pytest.mark.parametrize("name", ["inconsistent", "symmetric", "Lyapunov"])
def test_a_batch_of_cotangents_through_each_inverse(name, method):
    with only(method, plain_steps=True):
        assert_rows_agree(name, float, 1)


@pytest.fixture
def solutions(monkeypatch):
    """List a weak reference to the workspace of each solve."""
    found, original = [], Statement.solve

    def solve_and_record(*arguments):
        found.append(weakref.ref((solution := original(*arguments)).workspace))
        return solution

    monkeypatch.setattr(Statement, "solve", solve_and_record)
    return found


@pytest.mark.parametrize(("library", "convert"), [(torch.func, torch.tensor), (jax, jnp.asarray)])
@pytest.mark.parametrize("rows", [60, 90])
def test_a_batch_shares_one_factorisation(rng, monkeypatch, solutions, library, convert, rows):
    calls, original = [], pseudoinverses.pseudoinverse
    monkeypatch.setattr(
        "opsolve.methods.product.pseudoinverse",
        lambda *a, **k: calls.append(1) or original(*a, **k),
    )
    A, f = matrix(rng, rows, 60, condition=1e3), linear_solve(rows, 60)
    jacobian = library.jacrev(f, 1)(convert(A), convert(random(rng, rows)))
    assert_close(np.asarray(jacobian), np.linalg.pinv(A))
    assert len(solutions) == 1
    answers = library.vmap(f, (None, 0))(convert(A), convert(np.eye(rows)[:5]))
    assert_close(np.asarray(answers), np.linalg.pinv(A).T[:5])
    assert len(calls) == 1


def test_the_factors_go_with_the_graph(rng, solutions):
    f, A = linear_solve(4, 4), torch.tensor(matrix(rng, 4, 4), requires_grad=True)
    loss = f(A, np.ones(4)).sum()
    f(2 * A, np.ones(4))  # the solver itself keeps the latest
    for is_retained in (True, False):
        loss.backward(retain_graph=is_retained)
        gc.collect()
        assert len(solutions) == 2 and (solutions[0]() is not None) == is_retained


def test_a_later_change_to_an_array_does_not_reach_the_gradient(rng):
    A, b = jnp.asarray(matrix(rng, 4, 4)), np.ones(4)
    wanted = jax.grad(energy(jnp.linalg.solve))(A, b.copy())
    f = linear_solve(4, 4)
    compiled = jax.jit(jax.grad(lambda M: energy(f)(M, b)))
    compiled(2 * A)
    b[:] = 7
    assert_close(np.asarray(compiled(A)), np.asarray(wanted))


def test_nan_stays_in_its_own_row_of_a_batch(rng):
    A, G = torch.tensor(matrix(rng, 4, 4)), torch.eye(4).double()
    G[1, 0] = np.nan
    found = torch.vmap(torch.func.vjp(linear_solve(4, 4), A, G[0])[1])(G)[1].numpy()
    assert np.isnan(found[1]).all()
    assert_close(found[[0, 2, 3]], np.linalg.inv(A.numpy())[[0, 2, 3]])


def test_a_result_under_vmap_has_its_figures():
    x, b = Unknown(()), Parameter(2)
    solver = prepare(x * np.ones(2) == b)
    figures = torch.vmap(lambda v: ((r := solver({b: v})).converged, r.residual_norm))
    converged, residuals = figures(torch.tensor([[1.0, 1], [0, 2]]))
    assert converged.tolist() == [True, True]
    assert_close(residuals.numpy(), [0, 2**0.5])


@pytest.mark.parametrize("half", ["float16", "bfloat16"])
def test_half_precision_is_solved_in_single(half):
    x, c = Unknown(2), Parameter(2)
    solver = prepare(4 * x == c)
    value = torch.ones(2, dtype=getattr(torch, half), requires_grad=True)
    (answer := solver({c: value}).x).backward(torch.tensor([1, 3e38]))
    assert answer.dtype == torch.float32 and value.grad.dtype == value.dtype
    assert value.grad[0] == 0.25 and value.grad[1].item() > 7e4
    for transform in (jax.jit, lambda f: f):
        found = transform(jax.grad(lambda v: solver({c: v}).x.sum()))(jnp.ones(2, half))
        assert found.dtype == half and found.tolist() == [0.25, 0.25]
    for data in (value.detach(), jnp.ones(2, half)):
        assert_close(solve(4 * x == data).x, [0.25, 0.25], 1e-6)


def test_lazy_views_are_plain_data():
    x, z = Unknown(2), torch.tensor([1 + 2j, 3 - 4j]).conj()
    assert_close(solve(x == z).x, [1 - 2j, 3 + 4j], 1e-6)
    assert_close(solve(x == z.imag).x, [-2, 4], 1e-6)


@pytest.mark.parametrize("transform", [jax.jit, lambda f: f], ids=["compiled", "eager"])
def test_python_numbers_and_integers_in_jax(transform):
    x, c, b = Unknown(2), Parameter(()), Parameter(2)
    solver = prepare(x == b, damp=c)
    gradient = transform(jax.grad(lambda damp, data: solver({c: damp, b: data}).x.sum()))
    assert_close(float(gradient(2.0, jnp.array([10, 15]))), -4)


def test_an_unknown_that_is_not_used_adds_nothing():
    x, y, b = Unknown(2), Unknown(3), Parameter(2)
    solver = prepare([2 * x == b, y == x.sum()])
    assert_close(np.asarray(jax.jacrev(lambda v: solver({b: v})[x])(jnp.ones(2))), np.eye(2) / 2)
    found = torch.autograd.functional.jacobian(
        lambda v: solver({b: v})[y], torch.ones(2), vectorize=True
    )
    assert_close(found.numpy(), np.full((3, 2), 0.5), 1e-6)


def test_a_value_that_is_not_differentiated_gives_no_warning(rng):
    A = matrix(rng, 6, 4, rank=2)
    jacobian = jax.jacrev(linear_solve(6, 4), 1)(jnp.asarray(A), jnp.ones(6))
    assert_close(np.asarray(jacobian), np.linalg.pinv(A))


@pytest.mark.filterwarnings("ignore:.*torch.jit.script.*:DeprecationWarning")
def test_other_derivatives_are_refused_by_name(rng):
    A, f = matrix(rng, 4, 4), linear_solve(4, 4)
    g, b = lambda v: f(A, v), torch.ones(4).double().requires_grad_()
    for attempt in (
        lambda: torch.func.jacfwd(g)(b),
        lambda: torch.func.hessian(energy(g))(b),
        lambda: torch.func.jacrev(torch.func.grad(energy(g)))(b),
        lambda: torch.autograd.functional.hessian(energy(g), b),
        lambda: torch.autograd.functional.jvp(g, b, b),
        lambda: torch.autograd.functional.jacobian(g, b, True, vectorize=True).sum().backward(),
        lambda: jax.hessian(energy(g))(jnp.ones(4)),
        lambda: jax.jacfwd(g)(jnp.ones(4)),
    ):
        with pytest.raises((NotImplementedError, TypeError), match=r"forward.mode"):
            attempt()


def test_neither_library_is_needed():
    script = """
import importlib.util, sys
find, hidden = importlib.util.find_spec, {"torch", "jax"}
importlib.util.find_spec = lambda name, *rest: None if name in hidden else find(name, *rest)
from opsolve import Parameter, Unknown, prepare
x, b = Unknown(1), Parameter(1)
assert abs(prepare(2 * x == b)({b: [4]}).x[0] - 2) < 1e-12
assert hidden.isdisjoint(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
