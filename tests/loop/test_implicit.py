"""Derivatives through a solve, against closed forms and finite differences."""

import collections
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import vmjax
from tests.support import START, random_spd, rosenbrock
from vmjax import Bounds
from vmjax._api import ends

C = np.array([1.0, -2.0, 0.5])
# With a tolerance there is less to compile.
to_tolerance = functools.partial(vmjax.minimize, gtol=1e-10)


def close(actual, expected, tolerance=1e-8):
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow(cases=1)
def test_closed_over_value(mode):
    def outputs(c, x0):
        result = vmjax.minimize(lambda x: (x @ x - c @ x, 3 * x), x0, has_aux=True)
        return result.x, result.fun, result.aux, result.jac

    (x, x_start), (f, _), (aux, _), (g, _) = jax.jit(mode(outputs, (0, 1)))(
        C, np.zeros(3)
    )
    close(x, np.eye(3) / 2)
    close(f, -C / 2)
    close(aux, 1.5 * np.eye(3))
    close([g, x_start], 0)


def test_higher_orders_under_vmap():
    def both(c):  # x = log c and f = c - c log c.
        result = to_tolerance(lambda x, c: jnp.exp(x) - c * x, 0.0, (c,))
        return jnp.stack([result.x, result.fun])

    c = np.array([0.5, 3.0])
    second = jax.jacrev(jax.jacrev(both))
    twice, thrice = jax.jit(jax.vmap(lambda c: jax.jvp(second, (c,), (1.0,))))(c)
    close(twice.T, [-1 / c**2, -1 / c])
    close(thrice.T, [2 / c**3, 1 / c**2])


def test_active_bounds():
    def outputs(p):  # x = (top, a top^2) and f = (1 - top)^2, while top < 1.
        def fun(x):
            return 100 * (x[1] - p[1] * x[0] ** 2) ** 2 + (1 - x[0]) ** 2

        result = to_tolerance(fun, START, bounds=[(p[2], p[0]), (None, None)])
        return jnp.append(result.x, result.fun)

    cases = np.array([[0.5, 2, -3], [0.5, 2, 0.5], [4, 2, -3], [4, 2, 3]], float)
    upper, fixed, inside, lower = jax.jit(jax.vmap(jax.jacrev(outputs)))(cases)
    close([upper, fixed], 2 * [[[1, 0, 0], [2, 0.25, 0], [-1, 0, 0]]])
    close(inside, [[0, 0, 0], [0, 1, 0], [0, 0, 0]])
    close(lower, [[0, 0, 1], [0, 9, 12], [0, 0, 4]])


def test_matrix_free_with_bounds_and_its_singular_case():
    n, dtype = 300, np.float32
    a = random_spd(n, condition=100).astype(dtype)
    c, w = np.random.default_rng(0).normal(size=(2, n)).astype(dtype)

    def loss(c, a, lower):
        bounds = Bounds(lower)
        x = vmjax.minimize(lambda x: x @ a @ x / 2 - c @ x, 0 * c, bounds=bounds).x
        return w @ x, x

    gradient = jax.jit(jax.grad(loss, has_aux=True))
    lower = np.zeros_like(c)
    actual, x = map(np.asarray, gradient(c, a, lower))
    free, expected = x > 0, np.zeros(n)
    expected[free] = np.linalg.solve(a[np.ix_(free, free)], w[free])
    assert 50 < free.sum() < 250
    close(10 * actual, 10 * expected, 2e-3)

    close(gradient(-abs(c), a, lower)[0], 0)  # No variable is free.
    flat = np.eye(n, dtype=dtype) - 1 / n
    actual, x = gradient(flat @ c, flat @ a @ flat, lower - 100)
    assert np.isnan(actual).all() and np.isfinite(x).all()


def test_no_matrix_is_formed_at_large_n():
    def loss(c):
        x = vmjax.minimize(lambda x: jnp.sum(jnp.cosh(x - c)), 0 * c).x
        return jnp.sum(vmjax.least_squares(lambda y: y - x, x, method="matrix-free").x)

    text = str(jax.make_jaxpr(jax.grad(loss))(np.ones(5000)))
    assert "f64[5000]" in text and "5000,5000" not in text


@pytest.mark.parametrize("method", ["lm", None])
@pytest.mark.slow
def test_least_squares_with_large_residuals(method):
    t = np.linspace(0, 2, 12)
    y = 2 * np.exp(1.3 * t) + 4 * np.cos(9 * t)

    def outputs(shift):
        def residuals(p):
            return p[0] * jnp.exp(p[1] * t) - y - shift * t**2

        options = {"method": method, "loss": "soft_l1", "bounds": (0, [9, 1])}
        fit = vmjax.least_squares(residuals, [1, 1], **options)
        return jnp.concatenate([fit.x, fit.cost[None], fit.residuals])

    both = jax.jit(jax.jacrev(lambda shift: (outputs(shift),) * 2, has_aux=True))
    differences = (both(1 + 1e-4)[1] - both(1 - 1e-4)[1]) / 2e-4
    close(both(1.0)[0], differences, 1e-6)


def test_pytrees_complex_numbers_and_data_that_has_no_derivative():
    def outputs(c):
        def fun(p, data):
            w = jnp.sqrt(data["zeros"]).sum() + data["count"].astype(float)
            u = p["z"] - c
            return (u * u.conj()).real + (p["r"] - w * c.real) ** 2

        data = {"zeros": np.zeros(2), "count": np.int32(2)}
        x = to_tolerance(fun, {"z": 0j, "r": 0.0, "steps": np.array(1)}, (data,)).x
        return x["z"], x["r"]

    close(jax.jvp(outputs, (1 + 2j,), (3 - 1j,))[1], [3 - 1j, 6])


def reverse_only(x, c):
    exp = jax.custom_vjp(lambda x: jnp.exp(x))
    exp.defvjp(lambda x: (exp(x), exp(x)), lambda y, t: (y * t,))
    return exp(x) - c * x


def forward_only(x, c):
    step = lambda v: (v[0] + 1, v[1] + (x - c) ** 2)  # noqa: E731
    return jax.lax.while_loop(lambda v: v[0] < 2, step, (0, 0.0))[1]


@pytest.mark.parametrize(
    ("fun", "jac", "mode", "slope"),
    [(reverse_only, None, jax.grad, 0.25), (forward_only, "forward", jax.jacfwd, 1)],
)
@pytest.mark.slow
def test_objectives_that_have_one_mode_only(fun, jac, mode, slope):
    close(mode(lambda c: to_tolerance(fun, 0.0, c, jac=jac).x)(4.0), slope)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow(cases=1)
def test_failed_and_singular_solves_give_nan(mode):
    def outputs(c, x0, kind, maxiter):
        def fun(x):
            regular, valley = rosenbrock(x - c), (x[0] * x[1] - c) ** 2
            line, quartic = (x[0] + 3 * x[1] - c) ** 2, jnp.sum((x - c) ** 4)
            saddle = c * ((x[0] + 1.2) ** 2 - (x[1] - 1) ** 2)
            units = (1e8 * (x[0] - c)) ** 2 + (x[1] - c) ** 2
            return kind @ jnp.stack([regular, valley, line, quartic, saddle, units])

        result = vmjax.minimize(fun, x0, maxiter=maxiter, gtol=1e-7)
        return (result.x[0], result.fun), result.success

    kinds, budgets = np.eye(6)[[0, 5, 0, 1, 2, 3, 4]], np.array([500] * 7)
    budgets[2] = 3
    derivative = jax.vmap(mode(outputs, has_aux=True), (None, None, 0, 0))
    (x, f), success = jax.jit(derivative)(2.0, START, kinds, budgets)
    assert success.tolist() == [True, True, False, True, True, True, True]
    close(x[:2], 1, 1e-6)
    assert np.isnan(x[2:]).all() and np.isnan(f[2])
    close(f[success], 0, 1e-6)  # The value needs no Hessian.


def test_a_failed_lane_can_be_masked_out_and_the_start_gets_nan():
    def loss(c, x0, masked):
        def one(maxiter):
            return to_tolerance(lambda x: rosenbrock(x - c), x0, maxiter=maxiter)

        result = jax.vmap(one)(jnp.array([2, 500]))
        return jnp.sum(jnp.where(result.success | ~masked, result.x[:, 0], 0))

    gradient = jax.jit(jax.grad(loss, (0, 1)))
    close(np.hstack(gradient(1.0, START, True)), [1, 0, 0])
    assert np.isnan(np.hstack(gradient(1.0, START, False))).all()


def test_warm_starts_in_a_scan_with_a_callback_and_history():
    def loss(c):
        def solve(x, state, k):
            options = {"history": True, "maxiter": 50, "callback": lambda _: None}
            fun = lambda x: jnp.sum(jnp.cosh(x - k * c))  # noqa: E731
            result = to_tolerance(fun, x, state=state, **options)
            return result.x, result.state

        first = solve(jnp.zeros(3), None, 1.0)
        ks = jnp.array([2.0, 3.0])
        (x, _), _ = jax.lax.scan(lambda old, k: (solve(*old, k), None), first, ks)
        return jnp.sum(x)

    close(jax.jit(jax.grad(loss))(C), 3)


def test_sharded_parameters():
    mesh = jax.make_mesh((8,), ("d",), axis_types=(AxisType.Explicit,))
    x0 = jax.device_put(np.zeros(16), NamedSharding(mesh, PartitionSpec("d")))

    def loss(c):
        def fun(p):
            return jnp.sum(jnp.cosh(p[0] - c)) + jnp.sum((p[1] - 1) ** 2)

        return sum(map(jnp.sum, vmjax.minimize(fun, (x0, x0)).x))

    with jax.set_mesh(mesh):
        close(jax.grad(loss)(1.0), 16)


def test_costs_nothing_when_unused(monkeypatch):
    def operations():
        jax.clear_caches()
        lowered = jax.jit(lambda x: vmjax.minimize(rosenbrock, x)).lower(START)
        return collections.Counter(re.findall(r"stablehlo\.\w+", lowered.as_text()))

    with_rule = operations()
    monkeypatch.setattr(ends, "differentiable", lambda loop, x0, run: run)
    assert with_rule == operations()


def test_an_infinite_slope_at_a_bound():
    def outputs(c):
        def fun(x):
            return c * jnp.sqrt(x[0]) * (1 + x[1] ** 2) + (x[1] - c) ** 2

        result = vmjax.minimize(fun, [1, 1], bounds=Bounds(0), gtol=1e-9)
        return jnp.append(result.x, result.fun)

    close(jax.jit(jax.jacrev(outputs))(2.0), [0, 1, 0])


@pytest.mark.parametrize("method", ["lm", None])
@pytest.mark.slow
def test_a_badly_conditioned_fit_in_float32_and_a_singular_one(method):
    t = np.arange(273, 304, dtype=np.float32)
    y = 700 - 5 * t + 0.01 * t**2 + 0.2 * np.sin(7 * (t - 273))
    powers = np.vander(t, 3, increasing=True).astype(np.float32)

    @jax.jit
    @jax.grad
    def last(y, design):
        start = np.zeros(3, np.float32)
        return vmjax.least_squares(lambda p: design @ p - y, start, method=method).x[2]

    row = np.linalg.pinv(powers.astype(float))[2]
    np.testing.assert_allclose(last(y, powers), row, atol=0.01 * abs(row).max())
    assert np.isnan(last(y, np.c_[powers[:, :2], 3 * t + 1])).all()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bounds": Bounds(-1, None)},
        {"constraints": vmjax.Constraint(lambda x: x @ x, None, 0.5)},
    ],
)
@pytest.mark.slow(cases=1)
def test_a_solve_that_has_arrived_has_derivatives(options):
    def solve(c, maxfev):
        def fun(x):
            return jnp.sum(jnp.cosh(x - c) + jnp.diff(x, append=0) ** 2) + 1e4

        result = vmjax.minimize(fun, np.ones(3), maxfev=maxfev, **options)
        return jnp.append(result.x, result.fun), result

    derivative = jax.vmap(jax.jacrev(solve, has_aux=True), (None, 0))
    slopes, results = jax.device_get(jax.jit(derivative)(2 * C, np.arange(1, 60)))
    error = abs(results.x - results.x[-1]).max(axis=1)
    known, arrived = np.isfinite(slopes).all(axis=(1, 2)), error < 1e-7
    assert results.success[-1] and not results.success[arrived].all()
    assert known[arrived].all() and np.isnan(slopes[error > 1e-4]).all()
    close(slopes[known] - slopes[-1][None], 0, 1e-4)


@pytest.mark.parametrize(("power", "fit"), [(1.5, False), (0.5, True), (1.5, True)])
@pytest.mark.slow(cases=1)
def test_a_bound_with_an_infinite_derivative(power, fit):
    t = np.linspace(0, 1, 5)

    def intercept(y):
        def residuals(p):
            return p[0] + (p[1] ** power + p[1]) * t - y

        solver = vmjax.least_squares if fit else vmjax.minimize
        fun = residuals if fit else lambda p: jnp.sum(residuals(p) ** 2)
        return solver(fun, np.ones(2), bounds=Bounds([None, 0], None)).x[0]

    close(jax.jit(jax.grad(intercept))(2 - t), np.full(5, 0.2))
