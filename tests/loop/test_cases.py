"""Inputs of the kinds that break other optimizers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solveh_banded

import vmjax
from tests.support import START, rosenbrock
from vmjax import Status

METHODS = pytest.mark.parametrize("method", [None, "lbfgs"])
DTYPES = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def scaled(x, factor, constant, units):
    return factor * rosenbrock(x / units) + constant


@METHODS
@DTYPES
@pytest.mark.slow(cases=1)
def test_units_constants_and_bad_starts_do_not_change_the_answer(dtype, method):
    cases = [(10.0**k, 0.0, 1.0, 1.0) for k in range(-12, 13, 4)]
    cases += [(1.0, constant, 1.0, 1.0) for constant in (1e6, -1e12)]
    cases += [(1.0, 0.0, unit, 1.0) for unit in (1e-9, 1e9)]
    cases += [(1.0, 0.0, 1.0, 100.0 if dtype is np.float32 else 1e4)]
    for factor, constant, unit, distance in cases:
        units = np.full(2, unit, dtype)
        x0 = (START * distance * unit).astype(dtype)
        result = vmjax.minimize(scaled, x0, (factor, constant, units), method=method)
        assert result.success, (factor, constant, unit, distance)
        assert result.x.dtype == result.fun.dtype == dtype
        np.testing.assert_allclose(
            result.x / units, 1, atol=1e3 * np.finfo(dtype).eps ** 0.9
        )


@DTYPES
@pytest.mark.parametrize("method", [None, "lbfgs-diagonal"])
@pytest.mark.slow(cases=1)
def test_variables_in_very_different_units(dtype, method):
    units = np.array([1e-4, 1e4], dtype)
    x0 = START.astype(dtype) * units
    result = vmjax.minimize(scaled, x0, (1.0, 0.0, units), method=method)
    assert result.success
    np.testing.assert_allclose(result.x / units, 1, atol=1e-3)


def test_noise_from_cancellation_does_not_end_the_solve():
    result = vmjax.minimize(
        lambda x: jnp.exp(jnp.log(rosenbrock(x) + 1e8)) - 1e8, START
    )
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-8)


@pytest.mark.parametrize("n", [2000, 20_000])
@pytest.mark.slow
def test_a_search_that_discovers_noise_is_made_again(n):
    """In float32 each cosh - 1 keeps about one digit, while the gradient stays good."""
    stiff, soft = 1e3, 1e-2
    target = np.sin(np.arange(n) / 500)
    band = np.outer([-stiff, 2 * stiff + soft], np.ones(n))
    band[1, [0, -1]] -= stiff

    def chain(x):
        springs = stiff * jnp.sum(jnp.cosh(jnp.diff(x)) - 1)
        return springs + soft / 2 * jnp.sum((x - target) ** 2)

    with jax.enable_x64(False):
        result = vmjax.minimize(chain, jnp.zeros(n))
    assert result.success
    np.testing.assert_allclose(result.x, solveh_banded(band, soft * target), atol=0.05)


@pytest.mark.parametrize("factor", [-1, 0, 1e-30, 1e30, np.nan])
def test_a_spoilt_metric_is_restarted_just_above_gtol(factor):
    """Rounding can make H indefinite late in a solve, as on CUTEst's MGH09LS."""

    def solve(x, centre, state=None):
        def fun(x):
            return jnp.sum(jnp.arange(1.0, 5) * (x - centre) ** 2)

        return vmjax.minimize(fun, x, gtol=1e-6, maxfev=100, state=state)

    first = solve(np.zeros(4), 1.0)
    descent = first.state.descent
    metric = descent.metric._replace(h=factor * descent.metric.h)
    spoilt = first.state._replace(descent=descent._replace(metric=metric))
    assert solve(first.x, 1 + 5e-6, spoilt).success


@pytest.mark.parametrize("search", [None, vmjax.Backtracking()])
@pytest.mark.slow(cases=1)
def test_steps_back_from_trials_that_are_not_finite(search):
    overshoot = vmjax.LBFGS(initial=1e6)

    def barrier(x):
        return x - 10 * jnp.log(x)

    for method in (None, overshoot):
        result = vmjax.minimize(barrier, 40.0, method=method, search=search)
        assert result.success and result.x == pytest.approx(10)
    result = vmjax.minimize(jnp.cosh, 5.0, method=overshoot, search=search)
    assert result.success and abs(result.x) < 1e-12


def test_start_at_the_minimum():
    result = vmjax.minimize(lambda x: x @ x, np.zeros(3))
    assert result.success and result.nit == 0 and result.message == "Converged."
    assert vmjax.minimize(lambda x: x @ x, np.zeros(3), gtol=0).nfev == 1
    assert np.isfinite(result.hess_inv.todense()).all()


@METHODS
@pytest.mark.slow(cases=1)
def test_going_on_long_after_convergence_stays_finite(method):
    def again(result, _):
        result = vmjax.minimize(rosenbrock, result.x, method=method, state=result.state)
        return result, result.success

    first = vmjax.minimize(rosenbrock, START, method=method)
    result, successes = jax.lax.scan(again, first, length=300)
    assert successes.all()
    np.testing.assert_allclose(result.x, 1, atol=1e-10)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result.state.metric))


def test_pairs_of_no_or_negative_curvature_are_skipped():
    def fun(x):  # Linear, then concave, then a bowl.
        return jnp.where(x < 0, -x, -jnp.sin(x) - jnp.sin(x) ** 2)

    result = vmjax.minimize(
        fun, -3.0, method="lbfgs", search=vmjax.Backtracking(max_step=0.3)
    )
    assert result.success and result.x == pytest.approx(np.pi / 2)


@METHODS
@pytest.mark.parametrize(
    ("fun", "status"),
    [
        (lambda x: jnp.sum(x) * jnp.nan, Status.NOT_FINITE),
        (lambda x: x[0] + x[1] ** 2, Status.UNBOUNDED),
        (lambda x: -jnp.exp(x @ x), Status.UNBOUNDED),
    ],
)
def test_no_false_success(fun, status, method):
    result = vmjax.minimize(fun, START, method=method)
    assert not result.success and result.status == status


@DTYPES
def test_a_gradient_that_does_not_match(dtype):
    def wrong(x, sign, offset):
        return rosenbrock(x), sign * jax.grad(rosenbrock)(x) + offset

    for args in ((-1.0, 0.0), (1.0, 5.0), (0.0, 1.0)):
        result = vmjax.minimize(wrong, START.astype(dtype), args, jac=True)
        assert result.status == Status.SEARCH_FAILED
        assert "gradient" in result.message and result.nfev < 1000
        assert float(result.fun) <= 24.2 * (1 + 1e-4)


def test_a_wrong_gradient_that_leads_downhill_to_its_own_zero():
    def solve(shift):
        return vmjax.minimize(
            lambda x: jnp.sum(jnp.cosh(x)), [3.0], jac=lambda x: jnp.sinh(x - shift)
        )

    assert solve(np.ones(1)).status == Status.SEARCH_FAILED
    assert solve(np.zeros(1)).success


@METHODS
@pytest.mark.slow(cases=1)
def test_float32_loss_over_many_rows_ends_promptly(method):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(100_000, 5)).astype(np.float32)
    targets = (rows @ np.arange(5) + rng.normal(size=len(rows))).astype(np.float32)

    def loss(w):
        return jnp.sum((rows @ w - targets) ** 2)

    result = vmjax.minimize(loss, np.zeros(5, np.float32), method=method)
    assert result.success and result.nfev < 80
    best = np.linalg.lstsq(rows.astype(float), targets.astype(float))[0]
    np.testing.assert_allclose(result.x, best, atol=1e-5)
    asked = vmjax.minimize(loss, np.zeros(5, np.float32), method=method, gtol=1e-12)
    assert asked.status == Status.PRECISION_LIMIT


def kinked(x):
    return jnp.abs(x[0] - 0.3) + 10 * jnp.abs(x[1] - x[0] ** 2)


@pytest.mark.parametrize("fun", [rosenbrock, kinked])
@pytest.mark.parametrize("search", [None, vmjax.FixedStep()])
@pytest.mark.slow(cases=1)
def test_the_best_point_is_never_lost(fun, search):
    seen = []

    def watched(x):
        f = fun(x)
        jax.debug.callback(record, f)
        return f, x

    def record(f):
        seen.append(float(f))

    for maxfev in (*range(1, 30), 300):
        seen.clear()
        result = vmjax.minimize(
            watched, START, maxfev=maxfev, has_aux=True, search=search
        )
        jax.effects_barrier()
        assert result.nfev == len(seen) <= maxfev
        assert result.fun == pytest.approx(min(seen), rel=1e-9, abs=1e-13)
        assert result.fun == pytest.approx(float(fun(result.x)), abs=1e-13)
        np.testing.assert_array_equal(result.aux, result.x)
        if fun is rosenbrock:
            np.testing.assert_allclose(result.jac, jax.grad(fun)(result.x), atol=1e-11)


@pytest.mark.parametrize("jac", [None, "forward", "given"])
@pytest.mark.slow(cases=1)
def test_complex(jac):
    centre = np.array([1 + 2j, -3j])

    def fun(z):
        return jnp.sum(jnp.abs(z - centre) ** 2 * np.array([1.0, 5.0]))

    jac = jax.grad(fun) if jac == "given" else jac
    result = vmjax.minimize(fun, np.ones(2, complex), jac=jac)
    assert result.success
    np.testing.assert_allclose(result.x, centre, atol=1e-12)
    start = vmjax.minimize(fun, np.ones(2, complex), jac=jac, maxiter=0)
    np.testing.assert_allclose(start.jac, jax.grad(fun)(start.x))


def test_a_changed_closure_gives_the_new_answer():
    world = {"number": 1.0, "array": np.zeros(2), "power": 2}

    def fun(x):
        return (
            jnp.sum((x - world["number"] - world["array"]) ** 2)
            + x[0] ** world["power"]
        )

    solve = functools.partial(vmjax.minimize, fun, START)
    np.testing.assert_allclose(solve().x, [0.5, 1])
    world["number"] = 3.0
    np.testing.assert_allclose(solve().x, [1.5, 3])
    world["array"] += 1
    np.testing.assert_allclose(solve().x, [2, 4])
    world["power"] = 1
    np.testing.assert_allclose(solve().x, [3.5, 4])


def test_new_values_need_no_new_compilation(compilations):
    def solve(k):
        data = np.full(3, float(k))

        def fun(x, weight, count, offset):
            soft = jnp.sum(jax.nn.relu(x) + jax.nn.softplus(x))
            return weight * count * jnp.sum((x - data - offset) ** 2) + 0 * soft

        options = {"gtol": 10.0**-k, "maxiter": 50 + k, "callback": lambda _: None}
        return vmjax.minimize(fun, np.ones(3) / k, (k / 2, k, data), **options)

    solve(6)
    compilations.clear()
    result = solve(7)
    assert not compilations
    np.testing.assert_allclose(result.x, 14)


@pytest.mark.parametrize("one_kernel", [True, False])
@pytest.mark.slow(cases=1)
def test_one_bad_lane_harms_no_other(one_kernel, monkeypatch, capfd):

    monkeypatch.setenv("VMJAX_ONE_KERNEL", "1" if one_kernel else "0")
    jax.clear_caches()
    centres = np.array([1, np.nan, 0, 3])
    result = jax.vmap(lambda c: vmjax.minimize(lambda x: (x - c) ** 2, 0.0))(centres)
    assert result.success.tolist() == [True, False, True, True]
    np.testing.assert_allclose(result.x, [1, 0, 0, 3])
    assert capfd.readouterr() == ("", "")
    assert "3 of 4: Converged" in repr(result)


def test_an_equinox_module_moves_only_its_floats(standard_promotion):
    import equinox as eqx

    class Model(eqx.Module):
        weight: jax.Array
        activation: callable
        steps: jax.Array
        key: jax.Array
        width: int

    model = Model(jnp.zeros(3), jnp.tanh, jnp.array(7), jax.random.key(1), 3)
    result = vmjax.minimize(
        lambda m: jnp.sum((m.activation(m.weight) - 0.5) ** 2) * m.steps / m.width,
        model,
    )
    np.testing.assert_allclose(result.x.weight, np.arctanh(0.5))
    assert result.x.activation is jnp.tanh and result.x.key == model.key
    assert result.x.steps == 7 and result.x.width == 3 and result.jac.steps is None


def test_a_flax_state_and_a_key_called_value(standard_promotion):
    from flax import nnx

    graph, state = nnx.split(nnx.Linear(2, 1, rngs=nnx.Rngs(0)))
    inputs = np.random.default_rng(0).normal(size=(9, 2)).astype(np.float32)

    def loss(tree):
        error = nnx.merge(graph, tree["value"])(inputs)[:, 0] - inputs[:, 0] - 2
        return error @ error

    model = nnx.merge(graph, vmjax.minimize(loss, {"value": state}).x["value"])
    np.testing.assert_allclose(
        model(jnp.eye(2, dtype=np.float32)), [[3], [2]], atol=1e-5
    )


def test_a_gtol_within_the_noise_of_the_gradient_is_met():
    """Restarts alone meet it in three fits of four."""
    t = np.linspace(0, 1, 40, dtype=np.float32)
    data = np.exp(3 * t) + np.random.default_rng(0).normal(size=(100, 40))

    def fun(x, y):
        return jnp.sum((x[0] * jnp.exp(x[1] * t) + x[2] - y) ** 2)

    def solve(y, gtol):
        return vmjax.minimize(fun, np.ones(3, np.float32), y, gtol=gtol)

    solve = functools.partial(jax.jit(jax.vmap(solve, (0, None))), data.astype(t.dtype))
    near, far = solve(1e-4), solve(1e-9)
    assert near.success.sum() >= 95
    assert np.abs(near.jac[near.success]).max() <= 1e-4
    np.testing.assert_allclose(near.fun, far.fun, rtol=1e-4)
    assert (far.status == Status.PRECISION_LIMIT).all()
    assert far.nfev.max() < 300


@pytest.mark.parametrize("n", [20, 300])
@pytest.mark.slow(cases=1)
def test_the_default_learns_from_gradients_whose_squares_underflow(n):
    weights = np.linspace(1, 100, n, dtype=np.float32)
    result = vmjax.minimize(lambda x: weights @ x**4, np.ones(n, np.float32))
    assert result.success and result.nfev < 150
    assert np.abs(result.x).max() < 1e-9


@METHODS
@pytest.mark.slow(cases=1)
def test_a_wall_of_nan_gradients_is_no_minimum(method):
    def fun(x, centres, units):
        z = x * units  # Past 88.7 the unused branch overflows, and spoils the gradient.
        soft = jnp.where(z > 20, z, jnp.log1p(jnp.exp(z)))
        return jnp.sum((soft - centres) ** 2) + 0.1 * jnp.sum(jnp.diff(z) ** 2)

    @jax.jit
    def solve(centres, units):
        return vmjax.minimize(
            fun, 1 / units, (centres, units), method=method, maxfev=3000
        )

    rng = np.random.default_rng(0)
    for _ in range(300):
        centres, units = np.float32(
            [rng.uniform(120, 200, 3), 10 ** rng.uniform(-3, 3, 3)]
        )
        assert not solve(centres, units).success
