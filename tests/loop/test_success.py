"""Success means a minimum, whatever the units and the start."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import vmjax
from benchmarks.problems import drawn

METHODS = pytest.mark.parametrize("method", [None, "lbfgs"])
V = np.sin(2.4 * np.arange(40) ** 2 + 1)
T = np.linspace(0, 5, 31)


@pytest.mark.parametrize(
    ("family", "dtype", "bounded", "method"),
    [
        ("quadratic", np.float32, False, None),
        ("poisson", np.float64, False, None),
        ("normal", np.float64, True, "lbfgs"),
        ("exponentials", np.float32, True, None),
        ("logistic", np.float32, False, "lbfgs"),
    ],
)
@pytest.mark.slow
def test_drawn_problems(family, dtype, bounded, method):
    @jax.jit
    def solve(x0, data, box):
        bounds = vmjax.Bounds(*box) if bounded else None
        fun = drawn.objective(family)
        return vmjax.minimize(fun, x0, (data,), method=method, bounds=bounds)

    for seed in range(25):
        draw = drawn.draw(family, dtype, bounded, seed)
        result = solve(draw.x0, draw.data, draw.box)
        if result.status == vmjax.Status.NOT_FINITE:  # Only if the start overflows.
            assert result.nfev == 1 and not np.isfinite([result.fun, *result.jac]).all()
        else:
            assert result.success and drawn.is_right(draw, result.x), seed


@METHODS
@pytest.mark.slow(cases=1)
def test_a_line_through_timestamps(method):
    def fun(p, t, y):
        return jnp.sum((p[0] + p[1] * t - y) ** 2) / 2

    i = np.arange(24.0)
    y = 2 * i + 0.1 * V[:24]
    least = np.polyfit(i, y, 1, full=True)[1][0] / 2
    for first, gap in [(1.7e9, 60), (1.7e9, 1), (1.7e12, 6e4), (2e3, 1)]:
        result = vmjax.minimize(fun, np.zeros(2), (first + gap * i, y), method=method)
        assert result.success and result.fun == pytest.approx(least, rel=1e-4)


@METHODS
@pytest.mark.slow(cases=1)
def test_far_and_tiny_starts_and_answers(method):
    def fun(x, answer, unit):
        return jnp.sum(np.float32([1, 10]) * ((x - answer) / unit) ** 2)

    for x0, unit in [(1e16, 1), (1, 1e15), (0, 1e-15), (1e-30, 1), (1, 1e-12)]:
        answer, unit = np.float32([unit, 2 * unit]), np.float32([unit])
        x0 = np.float32([x0, min(x0, 1)])
        result = vmjax.minimize(fun, x0, (answer, unit), method=method)
        assert result.success
        np.testing.assert_allclose(result.x, answer, rtol=1e-5)


def test_a_linear_fall_is_unbounded_with_a_gtol_too():
    result = vmjax.minimize(lambda x: -x[0], np.ones(2), gtol=1e-5)
    assert result.status == vmjax.Status.UNBOUNDED and result.nfev < 200


def test_a_far_minimum_below_zero_is_not_unbounded():
    result = vmjax.minimize(lambda x: x * (x / 1e20) - 2 * x, np.float32(1))
    assert result.success and result.x == pytest.approx(1e20, rel=1e-5)


@pytest.mark.parametrize(
    ("fun", "least"),
    [
        (
            lambda p: jnp.sum(
                (p[0] * (1 - jnp.exp(-p[1] * T)) - 3 + 3 * np.exp(-2 * T)) ** 2
            ),
            0,
        ),
        (lambda p: (jnp.prod(p) + 2) ** 2, 0),
        (lambda p: p[0] ** 2 + (p[1] - p[2]) ** 4 - (p[1] - p[2]) ** 2, -0.25),
    ],
)
@pytest.mark.slow(cases=1)
def test_a_start_on_a_saddle_is_left(fun, least):
    result = vmjax.minimize(fun, np.zeros(3))
    assert result.success and result.fun == pytest.approx(least, abs=1e-15)
    assert "saddle" in result.message


@METHODS
@pytest.mark.slow(cases=1)
def test_an_infinite_slope_against_a_bound(method):
    def fun(x):
        return jnp.sqrt(x[0]) + (x[1] - 2) ** 2

    for x0 in ([1.0, 1.0], [0.0, 5.0]):
        result = vmjax.minimize(fun, x0, bounds=vmjax.Bounds(0), method=method)
        assert result.success
        np.testing.assert_allclose(result.x, [0, 2])


def test_lbfgs_learns_from_gradients_whose_squares_underflow():
    weights = np.linspace(1, 100, 20, dtype=np.float32)
    x0 = np.ones(20, np.float32)
    result = vmjax.minimize(lambda x: weights @ x**4, x0, method="lbfgs")
    assert result.success and result.nfev < 200 and np.abs(result.x).max() < 1e-9


def predators(p):
    def slope(y):
        return jnp.stack([p[0] - p[1] * y[1], p[2] * y[0] - p[3]]) * y

    def step(y, _):
        a = slope(y)
        b = slope(y + 0.1 * a)
        c = slope(y + 0.1 * b)
        y += 0.2 / 6 * (a + 2 * b + 2 * c + slope(y + 0.2 * c))
        return y, y

    return lax.scan(step, p[4:], length=100)[1]


def test_restarts_end_on_a_float32_fit_of_an_ode():
    true, rng = np.float32([0.55, 0.028, 0.024, 0.8, 30, 4]), np.random.default_rng(6)
    data = np.float32(predators(true) + np.float32(2 * rng.normal(size=(100, 2))))
    x = np.float32(true * np.exp(0.2 * rng.normal(size=6)))
    optimizer = vmjax.as_optax()

    def loss(p):
        return jnp.mean((predators(p) - data) ** 2)

    def step(_, carry):
        x, state = carry
        f, g = optax.value_and_grad_from_state(loss)(x, state=state)
        update, state = optimizer.update(g, state, x, value=f, grad=g, value_fn=loss)
        return optax.apply_updates(x, update), state

    train = jax.jit(functools.partial(lax.fori_loop, 0, 300, step))
    _, state = train((x, optimizer.init(x)))
    assert state.stopped and not state.failed
    assert state.value == pytest.approx(3.9085, abs=2e-4)


def test_a_chain_with_no_search_stays_at_the_mode():
    optimizer = optax.chain(vmjax.scale_by_metric(), optax.scale(-0.1))

    def train(data):
        def loss(p):
            errors = (data - p[0]) * jnp.exp(-p[1])
            return errors @ errors / 2 + 50 * p[1] + p @ p / 200

        def step(carry, _):
            x, state = carry
            update, state = optimizer.update(jax.grad(loss)(x), state, x)
            return (optax.apply_updates(x, update), state), x

        x = jnp.full(2, 0.5, np.float32)
        return lax.scan(step, (x, optimizer.init(x)), length=3000)[1]

    data = np.random.default_rng(0).normal(size=(60, 50))
    data -= data.mean(axis=1, keepdims=True)
    spreads = np.repeat([1.0, 2.0], 30)[:, None]
    data *= spreads / data.std(axis=1, keepdims=True)
    paths = jax.jit(jax.vmap(train))(np.float32(data))
    modes = np.stack([0 * spreads, np.log(spreads)], axis=-1)
    assert np.abs(np.asarray(paths)[:, 300:] - modes).max() < 1e-3


@pytest.mark.parametrize(
    ("family", "bounded", "seed"),
    [("quadratic", True, 2089), ("normal", False, 3033), ("poisson", False, 4008)],
)
@pytest.mark.slow
def test_valleys_and_slopes_that_need_a_long_probe(family, bounded, seed):
    draw = drawn.draw(family, np.float32, bounded, seed)
    fun, bounds = drawn.objective(family), vmjax.Bounds(*draw.box) if bounded else None
    result = vmjax.minimize(fun, draw.x0, (draw.data,), bounds=bounds)
    assert result.success and drawn.is_right(draw, result.x)
