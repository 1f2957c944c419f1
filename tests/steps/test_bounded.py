"""Bound-constrained minimization, against SciPy's exact solvers and known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from scipy.optimize import lsq_linear

import vmjax
from tests.support import START, quick_or_default, random_spd, rosenbrock
from vmjax import Bounds, Status
from vmjax._methods.broyden import box as bounded_dense
from vmjax._problem.problem import Box

BOTH = pytest.mark.parametrize("method", ["lbfgs", "bfgs"])
FAMILIES = {type(method): name for name, method in vmjax.METHODS.items()}


def squares(x, a, b):
    return jnp.sum((a @ x - b) ** 2) / 2


def linear_problems(count, n, condition):
    """Least squares in boxes with infinite sides, and their solutions by BVLS."""
    rng, rows = np.random.default_rng(0), []
    for seed in range(count):
        a = random_spd(n, seed, condition**0.5)
        b = a @ rng.normal(size=n)
        lower = np.where(rng.random(n) < 0.8, -rng.random(n), -np.inf)
        upper = np.where(rng.random(n) < 0.6, rng.random(n), np.inf)
        exact = lsq_linear(a, b, (lower, upper), "bvls", tol=1e-14)
        rows.append(
            (3 * rng.normal(size=n), a, b, lower, upper, exact.x, exact.active_mask)
        )
    return map(np.array, zip(*rows, strict=True))


@pytest.mark.parametrize(
    ("method", "search", "dtype", "n"),
    [
        ("lbfgs", vmjax.Backtracking(), np.float32, 20),
        (None, vmjax.Wolfe(max_step=1.0), np.float32, 20),
        ("ssbroyden", None, np.float64, 100),
    ],
)
@pytest.mark.slow(cases=1)
def test_finds_the_exact_active_set_under_vmap(method, search, dtype, n):
    *given, exact, active = linear_problems(120 // n, n, 1e3)
    given = [v.astype(dtype) for v in given]

    def solve(x0, a, b, lower, upper):
        options = {"method": method, "search": search, "bounds": Bounds(lower, upper)}
        return vmjax.minimize(squares, x0, (a, b), **options)

    result = jax.jit(jax.vmap(solve))(*given)
    assert result.success.all() and result.x.dtype == dtype
    x, (lower, upper) = np.asarray(result.x), given[3:]
    np.testing.assert_array_equal(1 * (x == upper) - (x == lower), active)
    np.testing.assert_allclose(x, exact, atol=1e-8 if dtype == np.float64 else 2e-3)


@pytest.mark.parametrize("name", FAMILIES.values())
@pytest.mark.slow(also=(FAMILIES[vmjax.NewtonCG],))
def test_each_family_works_or_is_refused_at_the_call(name):
    x0, a, b, lower, upper, exact, _ = (v[0] for v in linear_problems(1, 12, 100))
    method, box = vmjax.METHODS[name], Bounds(lower, upper)
    try:
        result = vmjax.minimize(squares, x0, (a, b), method=method, bounds=box)
    except ValueError as error:
        assert "does not take bounds" in str(error)
        assert type(method) not in (vmjax.LBFGS, vmjax.Broyden)
    else:
        assert result.success and type(method) is not vmjax.NewtonCG
        np.testing.assert_allclose(result.x, exact, atol=1e-8)


def test_never_evaluates_outside_the_box():
    seen, box = [], [(-0.99, 0.99)]

    def fun(x):
        jax.debug.callback(seen.append, x)
        return jnp.sum(-20 * x - jnp.sqrt(1 - x**2))

    solve = jax.jit(lambda x: vmjax.minimize(fun, x, bounds=box))
    for x0 in (0.0, -5.0, 0.98):
        result = solve(x0)
        assert result.success and result.x == 0.99
    jax.effects_barrier()
    assert seen and np.abs(seen).max() <= 0.99


def family(x, w):
    """One compiled objective for many cases: linear, concave and Rosenbrock."""
    return w[:2] @ x + w[2] * (x @ x) + w[3] * rosenbrock(x) + w[4]


ROSENBROCK, INF = [0, 0, 0, 1, 0], np.inf
CASES = {
    "idle variable": ([-1, 0, 0, 0, 0], [1, 0], -1, 1, [1, 0]),
    "distant corner": ([1, -1, 0, 0, 0], [0.1, 0.3], [-1.1, 0], 1e9, [-1.1, 1e9]),
    "concave": ([0, 0, -1, 0, 0], [0.1, -0.2], -7.7, 1234.5, [1234.5, -7.7]),
    "inactive": (ROSENBROCK, START, -2, 2, [1, 1]),
    "active": (ROSENBROCK, START, -INF, [0.3, INF], [0.3, 0.09]),
    "tiny f": ([0, 0, 0, 1e-12, 0], START, -INF, [0.3, INF], [0.3, 0.09]),
    "huge f": ([0, 0, 0, 1e12, 0], START, -INF, [0.3, INF], [0.3, 0.09]),
    "offset": ([0, 0, 0, 1, 1e8], START, -INF, [0.3, INF], [0.3, 0.09]),
    "one fixed": (ROSENBROCK, START, [0.7, -INF], [0.7, INF], [0.7, 0.49]),
    "all fixed": (ROSENBROCK, START, 0.7, 0.7, [0.7, 0.7]),
    "start outside": (ROSENBROCK, [1e30, -INF], 2, 9, [2, 4]),
    "no slope at the bound": ([0, 0, 1, 0, 0], [3, 1], 0, INF, [0, 0]),
    "an ulp inside": (ROSENBROCK, [0.3, 0.09], -INF, [0.1 * 3, INF], [0.1 * 3, 0.09]),
}


def solve_family(method, w, x0, lower, upper, **options):
    w, x0, lower, upper = (np.array(v, float) for v in (w, x0, lower, upper))
    bounds = Bounds(lower + np.zeros(2), upper + np.zeros(2))
    return vmjax.minimize(family, x0, (w,), method=method, bounds=bounds, **options)


@BOTH
@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow(cases=6)
def test_known_minimizers(name, method):
    w, x0, lower, upper, expected = CASES[name]
    result = solve_family(method, w, x0, lower, upper)
    assert result.success and result.nfev < 150
    np.testing.assert_allclose(result.x, expected, atol=1e-7)
    on_bound = np.equal(expected, lower) | np.equal(expected, upper)
    np.testing.assert_array_equal(result.x[on_bound], np.array(expected)[on_bound])


@pytest.mark.parametrize("search", [vmjax.TrustRegion(), vmjax.FixedStep()])
def test_other_step_controls_are_refused_before_compiling(search, compilations):
    solve_family("lbfgs", *CASES["active"][:4])
    compilations.clear()
    with pytest.raises(ValueError, match="bounds"):
        solve_family("lbfgs", *CASES["active"][:4], search=search)
    assert not compilations


@BOTH
def test_failures_have_their_status(method):
    falling = solve_family(method, [1, -1, 0, 0, 0], [1, 1], 0, INF)
    assert falling.status == Status.UNBOUNDED
    for maxfev in range(1, 12):
        result = solve_family(method, *CASES["active"][:4], maxfev=maxfev)
        assert result.status == Status.MAXFEV and result.nfev <= maxfev
        assert result.x[0] <= 0.3 and result.fun <= rosenbrock(START) * (1 + 1e-12)


@BOTH
@pytest.mark.slow(cases=1)
def test_resumes_exactly_and_follows_new_bounds(method, compilations):
    w, x0, lower, upper, _ = CASES["active"]
    whole = solve_family(method, w, x0, lower, upper)
    part = solve_family(method, w, x0, lower, upper, maxiter=5)
    rest = solve_family(method, w, part.x, lower, upper, state=part.state)
    assert rest.nit + 5 == whole.nit
    np.testing.assert_array_equal(rest.x, whole.x)
    compilations.clear()
    for top in (0.2, 0.5):
        moved = solve_family(method, w, rest.x, lower, [top, INF], state=rest.state)
        assert not compilations
        np.testing.assert_allclose(np.asarray(moved.x), [top, top**2], atol=1e-8)


def test_gtol_ignores_held_variables_and_an_empty_box_fails_its_lane_only():
    def solve(upper):
        bounds = [(-2, upper), (None, None)]
        return vmjax.minimize(rosenbrock, START, bounds=bounds, gtol=1e-6)

    result = jax.vmap(solve)(np.array([0.5, -3, np.nan]))
    assert result.status.tolist() == [0, Status.NOT_FINITE, Status.NOT_FINITE]
    np.testing.assert_allclose(result.jac[0], [-1, 0], atol=2e-6)


def test_pytrees_of_mixed_dtypes(standard_promotion):
    def fun(p):
        return jnp.sum((p["w"] - 2) ** 2) + abs(p["z"] - 3j) ** 2 + (p["b"] + 1) ** 2

    x0 = {"w": np.zeros(2, np.float32), "z": 1 + 0j, "b": 1.0, "steps": np.array(3)}
    bounds = Bounds(*({**dict.fromkeys(x0), **v} for v in ({"b": 0}, {"w": [0.1, 5]})))
    result = vmjax.minimize(fun, x0, bounds=bounds)
    assert result.success and result.x["b"] == 0 and result.x["w"][0] == 0.1
    np.testing.assert_allclose([result.x["w"][1], result.x["z"]], [2, 3j], atol=1e-3)


@quick_or_default
def test_sharded_parameters(options):
    mesh = jax.make_mesh((8,), ("d",), axis_types=(AxisType.Explicit,))
    centre = np.linspace(-2, 2, 32)
    x0, c = jax.device_put(
        (0 * centre, centre), NamedSharding(mesh, PartitionSpec("d"))
    )

    def fun(x, c):
        return jnp.sum(jnp.cosh(x - c))

    with jax.set_mesh(mesh):
        result = vmjax.minimize(
            fun, x0, (c,), bounds=Bounds(-1, np.ones(32)), **options
        )
    assert result.success and result.x.sharding.is_equivalent_to(x0.sharding, 1)
    np.testing.assert_allclose(result.x, centre.clip(-1, 1), atol=1e-8)


def test_dense_step_minimizes_the_model_on_the_face_that_it_reaches():
    b, g = random_spd(8), 5 * np.random.default_rng(0).normal(size=8)
    h, held = np.linalg.inv(b), np.arange(8) % 3 == 0
    detached = np.asarray(bounded_dense._detach(h, held))
    rest = np.ix_(~held, ~held)
    np.testing.assert_allclose(detached[rest], np.linalg.inv(b[rest]), atol=1e-12)
    np.testing.assert_array_equal(detached[held], np.diag(np.diag(h))[held])

    room = Box(np.full(8, -0.5), np.full(8, 0.5))
    d = np.asarray(bounded_dense._follow(h, g, -h @ g, room))
    inside = np.abs(d) < 0.5
    assert 1 < inside.sum() < 7 and np.abs(d).max() == 0.5
    np.testing.assert_allclose((b @ d + g)[inside], 0, atol=1e-12)
