"""The Newton methods on differences of gradients: STNM and SDNM."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import vmjax
from tests.support import random_spd, rosenbrock

N = 6
CHAIN = np.eye(N, k=1)
X0 = np.resize([-1.2, 1.0], N)
FORMS = {
    "truncated": lambda **given: vmjax.NewtonCG(**given),
    "sparse": lambda **given: vmjax.SparseHessian(pattern=CHAIN, **given),
}


def outside(calls, fun=scipy.optimize.rosen, gradient=scipy.optimize.rosen_der):
    """A value and gradient that JAX cannot see into, and that note each call."""

    def host(x):
        calls.append(np.array(x))
        return np.asarray(fun(calls[-1]), x.dtype), gradient(calls[-1]).astype(x.dtype)

    return lambda x: jax.pure_callback(host, (x[0], x), x, vmap_method="sequential")


def exchange(solver, x0, fun, gradient):
    """Ask and tell to the end. Returns the result, and the iterates."""
    state, iterates = solver.init(x0), [x0]
    while not solver.done(state):
        x = np.asarray(solver.ask(state))
        state = solver.tell(state, fun(x), gradient(x))
        if state.nit == len(iterates):
            iterates.append(np.asarray(state.x))
    return solver.result(state), iterates


def naive_step(hessian, g, rtol, radius=np.inf):
    """Steihaug's conjugate gradients on a definite matrix, and its products."""
    d, r, p = 0 * g, -g, -g
    for products in itertools.count(1):
        alpha = r @ r / (p @ hessian @ p)
        if np.linalg.norm(d + alpha * p) >= radius:
            return d + max(
                np.roots([p @ p, 2 * d @ p, d @ d - radius**2])
            ) * p, products
        d, new = d + alpha * p, r - alpha * hessian @ p
        if np.linalg.norm(new) <= rtol * np.linalg.norm(g):
            return d, products
        r, p = new, new + (new @ new) / (r @ r) * p


@pytest.mark.parametrize("radius", [0.6, np.inf], ids=["region", "line"])
@pytest.mark.slow(cases=1)
def test_truncated_newton_by_ask_and_tell_is_the_naive_form(radius):
    matrix = random_spd(N, condition=30)

    def gradient(x):
        return matrix @ x + np.sinh(x - 1)

    region = vmjax.TrustRegion(radius=radius, max_step=radius) if radius < 9 else None
    result, iterates = exchange(
        vmjax.Solver(None, method="newton-cg", search=region, gtol=1e-7),
        X0,
        lambda x: x @ matrix @ x / 2 + np.cosh(x - 1).sum(),
        gradient,
    )
    x, nfev, first = X0, 1, np.abs(gradient(X0)).max()
    for ours in iterates[1:]:
        g = gradient(x)
        rtol = min(0.1, (np.abs(g).max() / first) ** 0.5)
        d, products = naive_step(matrix + np.diag(np.cosh(x - 1)), g, rtol, radius)
        x, nfev = x + d, nfev + products + 1
        np.testing.assert_allclose(ours, x, atol=1e-6)
    assert result.success and result.nit > 3
    assert (result.nfev, result.nhev) == (nfev, 0)


def test_sparse_newton_by_ask_and_tell_is_newtons_method():
    def gradient(x):
        return np.diff(-np.pad(np.sinh(np.diff(x)), 1)) + np.sinh(x - 1)

    method = vmjax.SparseHessian(pattern=CHAIN, cg_tol=1e-12)
    result, iterates = exchange(
        vmjax.Solver(None, method=method, gtol=1e-9),
        X0,
        lambda x: np.cosh(np.diff(x)).sum() + np.cosh(x - 1).sum(),
        gradient,
    )
    links = np.diff(np.eye(N), axis=0)
    for x, ours in itertools.pairwise(iterates):
        hessian = links.T * np.cosh(np.diff(x)) @ links + np.diag(np.cosh(x - 1))
        expected = x - np.linalg.solve(hessian, gradient(x))
        np.testing.assert_allclose(ours, expected, atol=1e-6)
    assert result.success and result.nfev == 1 + 4 * result.nit  # Three colours.
    np.testing.assert_allclose(
        result.hess_inv.todense() @ hessian, np.eye(N), atol=1e-4
    )


@pytest.mark.parametrize(
    "search",
    [None, vmjax.TrustRegion(), vmjax.Backtracking()],
    ids=["wolfe", "region", "backtracking"],
)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow(cases=1)
def test_every_gradient_counts_and_a_solve_can_stop_at_any(form, search):
    calls = []
    options = {"jac": True, "method": FORMS[form](), "search": search}
    fun = outside(calls)
    whole = vmjax.minimize(fun, X0, **options)
    assert whole.success and (whole.nfev, whole.nhev) == (len(calls), 0)
    assert np.abs(whole.jac).max() < 1e-10
    path = list(calls)
    for maxfev in (1, 2, 3, 20):
        calls.clear()
        part = vmjax.minimize(fun, X0, maxfev=maxfev, **options)
        assert part.nfev == len(calls) == maxfev
        assert part.status == vmjax.Status.MAXFEV
    calls.clear()
    vmjax.minimize(fun, part.x, state=part.state, **options)
    np.testing.assert_allclose(calls[1:30], path[20:49], rtol=1e-5)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow(cases=1)
def test_units_of_x_and_f_do_not_matter(form):
    @jax.jit
    def solve(x0, unit, height):
        def fun(x):
            return height * rosenbrock(x / unit)

        method = FORMS[form](differences=True)
        return vmjax.minimize(fun, x0 * unit, method=method, gtol=1e-7 * height / unit)

    for x0 in (X0 + 1, 0 * X0):
        plain = solve(x0, 1.0, 1.0)
        for unit, height in [(2.0**-60, 2.0**40), (2.0**50, 2.0**-90)]:
            result = solve(x0, unit, height)
            assert result.success and abs(result.nfev - plain.nfev) <= plain.nfev // 10
            np.testing.assert_allclose(result.x / unit, plain.x, rtol=1e-5)


def test_a_longer_step_serves_a_noisy_gradient():
    matrix, rng = random_spd(N, condition=1e3), np.random.default_rng(0)

    def evaluations(differences):
        method = vmjax.NewtonCG(differences=differences)
        result, _ = exchange(
            vmjax.Solver(None, method=method, gtol=1e-3, maxfev=300),
            X0,
            lambda x: (x - 1) @ matrix @ (x - 1) / 2,
            lambda x: matrix @ (x - 1) + 1e-5 * rng.normal(size=N),
        )
        return result.nfev

    assert evaluations(1e-2) < 50 < evaluations(True)


def test_a_custom_vjp_has_exact_products():
    @jax.custom_vjp
    def exp(x):
        return jnp.exp(x)

    exp.defvjp(lambda x: (exp(x), exp(x)), lambda y, c: (c * y,))
    result = vmjax.minimize(
        lambda x: jnp.sum(exp(x) - 2 * x), X0, method="newton-cg", gtol=1e-12
    )
    assert result.success and result.nhev > result.nit
    np.testing.assert_allclose(result.x, np.log(2))


@pytest.mark.usefixtures("standard_promotion")
def test_diffrax():
    diffrax = pytest.importorskip("diffrax")

    def fun(rate):
        term, y0 = diffrax.ODETerm(lambda t, y, rate: -rate * y), jnp.ones(2)
        steps = {"stepsize_controller": diffrax.PIDController(1e-10, 1e-10)}
        ends = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.1, y0, rate, **steps)
        return jnp.sum((ends.ys[0] - jnp.array([0.5, 0.25])) ** 2)

    result = vmjax.minimize(fun, np.zeros(2), method="newton-cg", gtol=1e-10)
    assert result.success and result.nhev == 0
    np.testing.assert_allclose(result.x, np.log([2, 4]))


def test_scipy_and_optax():
    found = scipy.optimize.minimize(
        scipy.optimize.rosen,
        X0 + 1,
        jac=scipy.optimize.rosen_der,
        method=vmjax.as_scipy("newton-cg"),
    )
    assert found.success and found.njev > 2 * found.nit
    np.testing.assert_allclose(scipy.optimize.rosen_der(found.x), 0, atol=1e-5)

    method = vmjax.NewtonCG(differences=True)
    optimizer, x = vmjax.as_optax(method), X0
    state, update = (
        optimizer.init(x),
        jax.jit(optimizer.update, static_argnames="value_fn"),
    )
    for _ in range(5):
        step, state = update(jax.grad(rosenbrock)(x), state, x, value_fn=rosenbrock)
        x = optax.apply_updates(x, step)
    expected = vmjax.minimize(rosenbrock, X0, method=method, maxiter=5)
    np.testing.assert_allclose(x, expected.x, atol=1e-5)


def test_refusals():
    with pytest.raises(ValueError, match="differences=True"):
        method = vmjax.NewtonCG(differences=False)
        vmjax.minimize(outside([]), X0, jac=True, method=method)
    with pytest.raises(ValueError, match="differences must lie between"):
        vmjax.NewtonCG(differences=2.0)
    with pytest.raises(ValueError, match="only for the Newton method"):
        vmjax.SparseHessian("toint", differences=True)
    with pytest.raises(ValueError, match="link of a chain"):
        vmjax.scale_by_metric(vmjax.NewtonCG(differences=True))
    with pytest.raises(ValueError, match="needs a pattern"):
        vmjax.Solver(None, method="sparse-newton").init(X0)
    with pytest.raises(ValueError, match='must be "cg"'):
        search = vmjax.TrustRegion("dogleg")
        vmjax.minimize(outside([]), X0, jac=True, method="newton-cg", search=search)
