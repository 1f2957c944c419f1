"""L1 penalties, against scikit-learn and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Lasso, LogisticRegression

import vmjax
from vmjax._methods.traits import InBox

C = np.array([3.0, -2.0, 0.5, -0.25])
IN_A_BOX = [k for k, m in vmjax.METHODS.items() if m.traits.in_box is InBox.BY_SEARCH]


def regression(m, n, seed=0):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(m, n)) + rng.normal(size=(m, 1))
    return a, a[:, :3] @ [2, -1, 0.5] + 0.1 * rng.normal(size=m)


def squares(w, a, y):
    return jnp.mean((a @ w - y) ** 2) / 2


def lasso(a, y, weight, **options):
    model = Lasso(weight, fit_intercept=False, tol=1e-14, max_iter=10**6, **options)
    return model.fit(a, y).coef_


def distance(x, c):
    return jnp.sum((x - c) ** 2) / 2


def shrunk(c, weight):
    return np.sign(c) * np.maximum(abs(c) - weight, 0)


def assert_same(found, expected, tolerance=1e-6):
    assert_allclose(found, expected, atol=tolerance, rtol=0)
    assert_array_equal(np.asarray(found) == 0, np.asarray(expected) == 0)


def test_a_path_and_its_derivative_with_more_columns_than_rows():
    a, y = regression(12, 20)
    weights = abs(a.T @ y).max() / 12 * np.array([2, 0.5, 0.05, 0.005])

    def solve(weight):
        result = vmjax.minimize(squares, np.zeros(20), (a, y), l1=weight, gtol=1e-10)
        return jnp.append(result.x, result.fun), result

    slopes, path = jax.jit(jax.vmap(jax.jacrev(solve, has_aux=True)))(weights)
    assert path.success.all()
    assert_allclose(path.jac, 0, atol=1e-6)
    for weight, x, fun, slope in zip(weights, path.x, path.fun, slopes, strict=True):
        best = lasso(a, y, weight)
        assert_same(x, best)
        assert_allclose(fun, squares(best, a, y) + weight * abs(best).sum())
        used, moves = best != 0, np.zeros(20)
        moves[used] = -np.linalg.solve(a.T[used] @ a[:, used] / 12, np.sign(best[used]))
        assert_same(slope, [*moves, abs(best).sum()])


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:Inconsistent values")
@pytest.mark.parametrize("method", IN_A_BOX)
@pytest.mark.slow(cases=1)
def test_logistic_regression_with_a_free_intercept(method):
    a, y = regression(40, 8)
    signs = np.sign(y + np.random.default_rng(1).normal(size=40))

    def loss(p):
        return jnp.sum(jnp.logaddexp(0, -signs * (a @ p["w"] + p["b"])))

    start = {"b": 0.0, "w": np.ones(8)}
    result = vmjax.minimize(loss, start, l1={"b": None, "w": 2}, method=method)
    options = {"solver": "saga", "tol": 1e-13, "max_iter": 10**6, "random_state": 0}
    model = LogisticRegression(C=0.5, l1_ratio=1, **options).fit(a, signs)
    assert result.success and not model.coef_.all()
    assert_same(result.x["w"], model.coef_[0])
    assert_allclose(result.x["b"], model.intercept_[0], atol=1e-6)


def test_zeros_are_exact_in_wild_units():
    """Descent often stalls there with a variable just short of zero."""
    a, y = regression(15, 20)
    units = 10 ** np.random.default_rng(0).uniform(-5, 5, (20, 20)).astype("f")

    def solve(units):
        def fun(x):
            return squares(x / units, a.astype("f"), y.astype("f"))

        return vmjax.minimize(fun, 0 * units, l1=0.02 / units)

    result, best = jax.jit(jax.vmap(solve))(units), lasso(a, y, 0.02)
    assert result.success.all()
    assert_same(result.x / units, np.tile(best, (20, 1)), 1e-3)


def bounds_fixed_entries_and_units_in_float32():
    lower, upper = np.array([[-9, -1, 0.25, 0], [9, 9, 9, 9]], "f")
    start, fixed = np.array([-4, 5, 5, 5], "f"), np.array([True, False, False, False])

    def solve(units, size):
        return vmjax.minimize(
            lambda x: size * distance(x / units, C.astype("f")),
            start * units,
            l1=size * np.array([1, 0.5, 1, 0.125], "f") / units,
            bounds=vmjax.Bounds(lower * units, upper * units),
            fixed=fixed,
        )

    for units, size in ([1, 1, 1, 1], 1), ([1e3, 1e-3, 1e2, 1e-2], 1e-5):
        units = np.array(units, "f")
        result, best = solve(units, np.float32(size)), np.array([-4, -1, 0.25, 0])
        assert result.success and result.x.dtype == np.float32
        assert_same(result.x / units, best)
        expected = distance(best, C) + 4 + 0.5 + 0.25
        assert_allclose(result.fun, size * expected, rtol=1e-6)


def resuming_and_a_bad_traced_weight():
    a, y = regression(30, 4)

    def solve(x, weight=0.05, **options):
        return vmjax.minimize(squares, x, (a, y), l1=weight, **options)

    first = solve(np.ones(4), maxiter=0)
    step = jax.jit(lambda r, w, n: solve(r.x, w, state=r.state, maxfev=n))
    whole, part = step(first, 0.05, 999), first
    for _ in range(50):
        part = part if part.success else step(part, 0.05, 4)
    assert whole.success and part.success
    assert_array_equal(part.x, whole.x)
    assert_same(step(whole, 0.5, 999).x, lasso(a, y, 0.5))
    assert step(whole, -0.5, 999).status == vmjax.Status.NOT_FINITE


def ask_and_tell():
    solver = vmjax.Solver(None, l1=1.0)
    state = solver.init(-C)
    while not solver.done(state):
        x = solver.ask(state)
        state = solver.tell(state, distance(x, C), x - C)
    assert solver.result(state).success
    assert_same(state.x, shrunk(C, 1))


def a_batch_with_gtol_and_its_derivative():
    def solve(c):
        return vmjax.minimize_batch(distance, 0 * c, (c,), l1=1.0, gtol=1e-9).x

    centres = np.stack([C, 3 * C])
    x, slope = jax.jvp(solve, (centres,), (np.ones((2, 4)),))
    assert_same(x, shrunk(centres, 1))
    assert_same(slope, abs(centres) > 1)


def sharded_leaves():
    mesh = jax.make_mesh((2,), ("a",), (AxisType.Explicit,))
    start = jax.device_put(-C, NamedSharding(mesh, PartitionSpec("a")))
    with jax.set_mesh(mesh):
        result = vmjax.minimize(distance, start, (-start,), l1=1.0)
    assert_same(result.x, shrunk(C, 1))
    assert result.x.sharding == start.sharding


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize(
    "case",
    [
        bounds_fixed_entries_and_units_in_float32,
        resuming_and_a_bad_traced_weight,
        ask_and_tell,
        a_batch_with_gtol_and_its_derivative,
        sharded_leaves,
    ],
)
def test_with_other_options(case):
    case()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"l1": -1}, "at least 0; got -1.0 for x0"),
        ({"l1": [1, np.inf, 1, 1]}, "finite"),
        ({"l1": np.ones(3)}, r"shape \(3,\) for x0"),
        ({"l1": "lasso"}, "l1 must hold real numbers"),
        ({"l1": 1, "method": "sr1"}, "l1 keeps each step in an orthant"),
        ({"l1": 1, "search": vmjax.TrustRegion()}, "l1 keeps each step"),
        ({"l1": 1, "constraints": vmjax.Constraint(jnp.sum, 1)}, "l1 cannot be"),
        ({"l1": 1, "x0": C * 1j}, "complex"),
        ({"l1": {"v": 1}, "x0": {"w": C}}, "l1 must be a pytree prefix"),
    ],
)
def test_wrong_calls(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        vmjax.minimize(jnp.sum, **{"x0": C, **options})


def test_the_message_for_a_kink_names_it():
    assert "l1=" in vmjax.Status.SEARCH_FAILED.message
