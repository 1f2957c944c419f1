"""`least_squares` as users meet it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import vmjax
from vmjax import GaussNewton, Status, least_squares
from vmjax._methods.gauss_newton.names import default
from vmjax._problem.losses import LOSSES, value_and_slope

T = np.linspace(0, 3, 20)
Y = 3 * np.exp(-2 * T) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=20)
X0 = np.array([1.0, -0.5, 0.0])
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "jac": "3-point"}


def decay(p, y=Y, t=T, scale=1.0, units=(1.0, 1.0, 1.0), xp=jnp):
    a, rate, offset = (p[i] / units[i] for i in range(3))
    return scale * (a * xp.exp(rate * t) + offset - y), p


def fit(x0=X0, y=Y, t=T, scale=1.0, units=(1.0, 1.0, 1.0), **options):
    """One compilation serves all calls that differ only in numbers."""
    return least_squares(decay, x0, (y, t, scale, units), has_aux=True, **options)


def scipy_fit(y=Y, x0=X0, **options):
    def residuals(p):
        return decay(p, y, xp=np)[0]

    return scipy.optimize.least_squares(residuals, x0, **TIGHT, **options)


BEST = scipy_fit()


def test_result_agrees_with_scipy():
    result = fit()
    assert isinstance(result, vmjax.Result) and result.success and result.nfev < 15
    assert_allclose(result.x, BEST.x, rtol=1e-7)
    assert_allclose([result.cost, result.fun], BEST.cost)
    assert_allclose(result.residuals, BEST.fun, atol=1e-7)
    assert_allclose(result.jacobian, BEST.jac, atol=1e-7)
    assert_array_equal(result.aux, result.x)
    unscaled = np.linalg.inv(BEST.jac.T @ BEST.jac)
    covariance = unscaled * 2 * BEST.cost / (20 - 3)
    assert_allclose(result.unscaled_covariance, unscaled, rtol=1e-6)
    assert_allclose(result.covariance, covariance, rtol=1e-6)
    assert_allclose(result.stderr, np.diag(covariance) ** 0.5, rtol=1e-6)
    assert_allclose(result.hess_inv.todense(), unscaled, rtol=0.2)
    assert not result.singular
    assert "stderr" in repr(result) and len(repr(result).splitlines()) < 10


def test_units_change_nothing_and_compile_nothing(compilations):
    plain = fit()
    compilations.clear()
    for scale, units in (2.0**-40, (2.0**30, 2.0**-30, 1.0)), (2.0**40, (1.0,) * 3):
        result = fit(X0 * units, scale=scale, units=units)
        assert result.status.item() == 0 and result.nfev.item() == plain.nfev.item()
        assert_allclose(np.asarray(result.x) / units, plain.x, rtol=1e-12)
    assert not compilations


def test_budgets_keep_the_best_point_and_a_state_goes_on():
    whole, last = fit(), np.inf
    for maxfev in range(1, int(whole.nfev)):
        result = fit(maxfev=maxfev)
        assert result.status == Status.MAXFEV and result.nfev == maxfev
        r = decay(np.asarray(result.x), xp=np)[0]
        assert_allclose(result.residuals, r, atol=1e-13)
        assert_allclose(result.cost, r @ r / 2)
        assert result.cost <= last * (1 + 1e-12)
        last = result.cost
    first = fit(maxiter=3)
    second = fit(first.x, state=first.state)
    assert first.nit + second.nit == whole.nit
    assert_allclose(second.x, whole.x, rtol=1e-13)


def test_start_at_the_minimum_and_start_that_is_not_finite():
    again = fit(np.asarray(fit().x))
    assert again.success and again.nit == 0 and again.nfev <= 2
    bad = fit(y=Y * np.nan)
    assert bad.status == Status.NOT_FINITE and "NOT_FINITE" in repr(bad)
    assert np.isnan(bad.covariance).all()


def test_a_rate_that_has_died_away_is_recovered():
    result = fit(np.array([50.0, -120.0, 30.0]))
    assert result.success
    assert_allclose(result.x, BEST.x, rtol=1e-7)


@pytest.mark.parametrize("size", [1e2, 1e5])
def test_an_amplitude_that_starts_far_too_small_does_not_upset_the_rate(size):
    result = fit(np.array([1.0, -1, 1]), y=size * Y)
    assert_allclose(result.x, BEST.x * [size, 1, size], rtol=1e-7)


def test_nfev_counts_the_calls_that_projection_makes():
    result = fit(method="hybrid", history=True, maxiter=30)
    # Two for the start's linear variables and one at it, then two for each step.
    assert result.success and result.history.nfev[0] == 3
    assert_array_equal(np.diff(result.history.nfev) % 2, 0)


def test_rank_deficient_jacobian_gives_a_singular_covariance():
    # At t = 0 and t = inf the data say nothing of the rate.
    result = fit(t=np.where(T < 1, 0, 1e4))
    assert result.success and result.singular and "singular" in repr(result)
    assert_array_equal(np.isinf(result.stderr), [False, True, False])
    assert_allclose(result.x[2], Y[T >= 1].mean())
    assert_allclose(
        result.stderr[2] ** 2, result.cost / 9 / np.sum(T >= 1.0, dtype=float)
    )
    # With one t, no parameter is determined, yet the cost is the least.
    result = fit(t=np.ones(20))
    assert result.success and np.isinf(result.covariance).all()
    assert_allclose(result.cost, 10 * Y.var())


def test_float32_under_vmap_with_one_bad_lane():
    ys = np.stack([Y, Y * np.nan, 1e-6 * Y, 1e4 * Y]).astype(np.float32)
    x0, t = X0.astype(np.float32), T.astype(np.float32)
    result = jax.jit(jax.vmap(lambda y: fit(x0, y, t)))(ys)
    assert result.x.dtype == result.residuals.dtype == np.float32
    assert_array_equal(result.success, [True, False, True, True])
    for lane, size in (0, 1), (2, 1e-6), (3, 1e4):
        assert_allclose(result.x[lane], BEST.x * [size, 1, size], rtol=1e-5)
    assert_allclose(result.stderr[0], fit().stderr, rtol=1e-4)
    assert "batch [4]" in repr(result)


def test_condition_number_is_not_squared():
    design = np.vander(np.linspace(0, 1, 40), 14)  # condition number 4e9
    result = least_squares(lambda c: design @ c - design.sum(1), np.zeros(14))
    # Two evaluations show that the normal equations will not do.
    assert result.success and result.nfev - 2 < 7
    assert_allclose(result.x, 1, rtol=1e-5)


def test_fewer_residuals_than_unknowns_with_pytrees():
    def residuals(p):
        return p["v"] @ p["v"] - 4, (p["z"] * p["z"] - 2j, p["v"][:1] - p["a"])

    x0 = {"a": 0.5, "steps": 3, "v": jnp.array([1.0, 2, 3]), "z": 2 + 0.5j}
    with pytest.warns(UserWarning, match="integer"):
        result = least_squares(residuals, x0)
    assert result.success and result.cost < 1e-24 and result.x["steps"] == 3
    assert_allclose(result.x["z"], 1 + 1j)
    assert jax.tree.structure(result.residuals) == jax.tree.structure(residuals(x0))
    assert result.jacobian.shape == (4, 6) and result.singular


@jax.custom_vjp
def opaque_exp(x):
    return jnp.exp(x)


opaque_exp.defvjp(lambda x: (opaque_exp(x),) * 2, lambda y, bar: (y * bar,))


@pytest.mark.parametrize("size", [1e3, 1e4, 1e5])
def test_a_line_search_claims_no_success_on_a_plateau(size):
    """A full step takes the rate past -1000, where the data no longer see it."""
    result = fit(y=size * Y, method="gauss-newton", maxfev=300)
    assert bool(result.success) <= np.allclose(result.x, BEST.x * [size, 1, size])


@pytest.mark.parametrize("method", [None, "gauss-newton", "matrix-free"])
@pytest.mark.slow(cases=1)
def test_residuals_with_only_a_custom_vjp(method):
    def residuals(p):
        return p[0] * opaque_exp(p[1] * T) + p[2] - Y

    result = least_squares(residuals, X0, method=method)
    assert result.success
    assert_allclose(result.x, BEST.x, rtol=1e-7)


@pytest.mark.parametrize("method", ["matrix-free", GaussNewton(acceleration="exact")])
@pytest.mark.slow(cases=1)
def test_the_dogleg_takes_newton_steps_and_no_second_derivatives(method):
    result = fit(method=method, search=vmjax.TrustRegion("dogleg"))
    assert result.success and result.nfev < 40 and result.nhev == 0
    assert_allclose(result.x, BEST.x, rtol=1e-6)


def evaluate_once(residuals, x0, jac=None):
    objective = vmjax._problem.residuals.Residuals(
        residuals, x0, vmjax._problem.layout.Layout.of(x0), jac=jac
    )
    evaluate = jax.jit(lambda: objective.evaluate(objective.layout.pack(x0), ()))
    return evaluate().local.jacobian.T


def test_every_way_to_the_jacobian():
    def residuals(p):
        return p["a"] * p["b"], p["b"].sum() ** 2

    x0, expected = (
        {"a": 2.0, "b": np.array([3.0, 4])},
        [[3, 2, 0], [4, 0, 2], [0, 14, 14]],
    )
    for jac in "forward", "reverse", jax.jacobian(residuals), lambda _: expected:
        assert_allclose(evaluate_once(residuals, x0, jac), expected)

    def forward_only(x):
        return jax.lax.while_loop(lambda v: v < 5, lambda v: 2 * v, x.sum())

    assert_allclose(evaluate_once(forward_only, np.ones(2)), [[4, 4]])

    clipped = jax.custom_vjp(lambda x: 2 * x)  # a rule that cannot be transposed
    clipped.defvjp(lambda x: (2 * x, None), lambda _, bar: (jnp.clip(2 * bar, -9, 9),))
    assert_allclose(evaluate_once(clipped, np.ones(2)), 2 * np.eye(2))
    with pytest.raises(ValueError, match="forward-mode"):
        evaluate_once(clipped, np.ones(2), "forward")


@pytest.mark.parametrize("columns", [(-(T**0), -T), (T**0, T * T)])
def test_a_wrong_jacobian_is_no_success(columns):
    seen = []
    result = least_squares(
        lambda x: x[0] + x[1] * T - Y,
        [0, 0],
        jac=lambda x: np.column_stack(columns),
        method="lm",
        history=True,
        callback=seen.append,
    )
    assert result.status == Status.SEARCH_FAILED and "jac" in result.message
    assert result.cost <= Y @ Y / 2 * (1 + 1e-9)
    assert len(seen) == result.nit == len(result.history.fun) - 1


def brown_dennis(x):
    t = np.arange(1, 21) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (
        x[2] + x[3] * np.sin(t) - np.cos(t)
    ) ** 2


@functools.cache
def on_large_residuals(method):
    result = least_squares(brown_dennis, [25, 5, -5, -1], method=method)
    assert result.success
    assert_allclose(2 * result.cost, 85822.2, rtol=1e-6)  # Moré, Garbow and Hillstrom
    return int(result.nfev + result.nhev)


@pytest.mark.parametrize(
    "method",
    [
        "cumulative-bfgs",
        "factorized",
        GaussNewton("totally-structured", acceleration="exact"),
    ],
)
@pytest.mark.slow(cases=1)
def test_corrections_beat_gauss_newton_on_large_residuals(method):
    assert on_large_residuals(method) <= 0.75 * on_large_residuals(
        "Levenberg_Marquardt"
    )


@pytest.mark.parametrize("name", ["soft_l1", "huber", "cauchy", "arctan"])
def test_losses_are_scipys(name):
    r = np.array([0, 1e-3, 0.5, 1, 3, -40])
    at_start = scipy.optimize.least_squares(
        lambda x: x, r, lambda x: np.eye(6), loss=name, max_nfev=1
    )
    values, weights = jax.jit(value_and_slope, static_argnums=0)(LOSSES[name], r * r)
    assert_allclose(np.sum(values) / 2, at_start.cost)
    assert_allclose(np.asarray(weights) * r, at_start.grad)


def test_robust_fit_and_its_covariance():
    y = Y + 4 * (np.arange(20) % 7 == 3)
    for scale in 0.1, 0.05:
        result = fit(y=y, loss="huber", f_scale=scale)
        expected = scipy_fit(y, loss="huber", f_scale=scale)
        assert result.success
        assert_allclose(result.x, expected.x, rtol=1e-6)
        assert_allclose(result.cost, expected.cost)
    r, jacobian = np.asarray(result.residuals), np.asarray(result.jacobian)
    assert_allclose(r, expected.fun, atol=1e-6)
    variance = np.sum(r.clip(-scale, scale) ** 2) / 17 / np.mean(abs(r) < scale) ** 2
    assert_allclose(result.covariance, variance * np.linalg.inv(jacobian.T @ jacobian))


@pytest.mark.parametrize(
    ("method", "traced"), [(None, False), ("matrix-free", True), (None, True)]
)
@pytest.mark.slow(cases=2)
def test_bounds_agree_with_scipy_and_are_never_left(method, traced):
    seen = []

    @jax.jit
    def residuals(p):
        jax.debug.callback(lambda p: seen.append(np.array(p)), p)
        return decay(p)[0]

    def solve(box):
        return least_squares(residuals, X0, method=method, bounds=box)

    run = jax.jit(solve) if traced else solve
    for lower, upper in [
        ([0, -1.5, -9], [9, 0, 9]),
        ([1.5, -9, 0.6], [2.5, 9, np.inf]),  # The start is outside.
        ([0, -1, -1], [1.1, 0, 0.1]),  # The answer is a corner.
        ([-9, -9, -9], [9, 9, 9]),
    ]:
        seen.clear()
        box = np.array(lower, float), np.array(upper, float)
        result, expected = run(box), scipy_fit(x0=X0.clip(*box), bounds=box)
        assert result.success and result.nfev < 30
        assert_allclose(result.x, expected.x, rtol=1e-6)
        on_bound = (result.x == box[0]) | (result.x == box[1])
        assert_array_equal(on_bound, expected.active_mask != 0)
        assert_array_equal(seen, np.clip(seen, *box))
        assert method or len(seen) == result.nfev
    if traced:  # An eager call raises.
        assert run((np.ones(3), np.zeros(3))).status == Status.NOT_FINITE

    fixed = run((np.array([-9, -2.0, -9]), np.array([9, -2.0, 9])))
    design = np.column_stack([np.exp(-2 * T), np.ones(20)])
    assert_allclose(fixed.x[::2], np.linalg.lstsq(design, Y)[0])
    if method is None:
        variances = np.diag(np.linalg.inv(design.T @ design)) * 2 * fixed.cost / 18
        assert_allclose(fixed.stderr**2, np.insert(variances, 1, 0))


def test_derivatives_use_the_exact_hessian_when_residuals_are_large():
    y = Y + np.sin(5 * T)

    def outputs(y):
        result = fit(y=y)
        return result.x, result.cost, result.residuals, result.stderr

    found = jax.jit(jax.jacrev(outputs))(y)
    h, v = 1e-5, np.cos(T)
    for slope, up, down in zip(
        found, outputs(y + h * v), outputs(y - h * v), strict=True
    ):
        assert_allclose(np.asarray(slope) @ v, (up - down) / (2 * h), atol=1e-6)
    gauss_newton = np.linalg.pinv(np.asarray(fit(y=y).jacobian))
    assert np.abs(found[0] - gauss_newton).max() > 0.1 * np.abs(gauss_newton).max()


def chain(x):
    return x[1:] - x[:-1] + 10 * (x[1:] ** 3 - 1), x[0] - 1


def test_a_large_problem_is_solved_without_its_jacobian():
    result = least_squares(chain, np.full(20_000, 2.0))
    assert result.success and result.nfev < 30 and result.jacobian is None
    assert_allclose(result.x, 1, rtol=1e-10)
    assert max(np.size(leaf) for leaf in jax.tree.leaves(result)) == 20_000
    with pytest.raises(ValueError, match="dense Jacobian"):
        _ = result.covariance
    with pytest.raises(ValueError, match="matrix-free"):
        least_squares(chain, np.full(20_000, 2.0), method="lm")
    assert [default(m, 50, False) for m in (10, 100)] == ["lm", "hybrid"]


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"method": "hybird"}, ValueError, "Did you mean 'hybrid'"),
        ({"method": "trf"}, ValueError, "Leave method out"),
        ({"method": vmjax.METHODS["bfgs"]}, TypeError, "GaussNewton"),
        ({"loss": "hubert"}, ValueError, "Did you mean 'huber'"),
        ({"loss": jnp.sum}, ValueError, "each entry"),
        ({"f_scale": 0}, ValueError, "f_scale"),
        ({"jac": "2-point"}, ValueError, "jac must be"),
        ({"jac": lambda x: jnp.ones((3, 20))}, ValueError, "20 x 3"),
        ({"jac": "forward", "method": "matrix-free"}, ValueError, "no jac"),
        ({"bounds": (1, 0)}, ValueError, "no room"),
        ({"bounds": [(0, 1)] * 3}, ValueError, "one pair"),
        ({"bounds": (0, 1), "search": vmjax.Wolfe()}, ValueError, "With bounds"),
        ({"residuals": lambda x: jnp.arange(3)}, TypeError, "floating-point"),
        ({"residuals": lambda x: x[:0]}, TypeError, "at least one"),
        ({"residuals": np.sin}, TypeError, "cannot trace"),
        ({"has_aux": True}, TypeError, "has_aux"),
    ],
)
def test_wrong_calls(options, error, words):
    with pytest.raises(error, match=words):
        least_squares(**{"residuals": lambda p: decay(p)[0], "x0": X0, **options})


def test_minimize_refuses_a_least_squares_method():
    with pytest.raises(TypeError, match="least_squares"):
        vmjax.minimize(jnp.sum, X0, method=GaussNewton())
