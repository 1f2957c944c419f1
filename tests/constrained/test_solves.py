"""Success is a feasible minimum whatever the units, and the hard cases are handled."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vmjax
from benchmarks.problems import planted
from vmjax import Constraint, Status
from vmjax._constraints.sqp import quadratic

BOTH = pytest.mark.parametrize("method", [None, "lbfgs"])


@functools.partial(jax.jit, static_argnums=1)
def solve_planted(batch, method):
    def one(problem):
        result = planted.solve(problem, method=method)
        return result.x, result.status, result.multipliers

    return jax.lax.map(one, batch)


KINDS = {
    "units of f and c": {"orders": (10, 10, 0)},
    "degenerate": {"degenerate": True, "orders": (3, 3, 1)},
    "ill-conditioned": {"condition": 1e8},
    "far": {"far": 1e3},
    "units of x": {"orders": (10, 10, 5)},
    "very far": {"far": 1e14},
}


@pytest.mark.parametrize("kind", KINDS)
@BOTH
@pytest.mark.slow(also=[f"None-{kind}" for kind in KINDS])
def test_problems_drawn_at_random(method, kind):
    batch = planted.batch(16, 8, 6, seed=1, **KINDS[kind])
    x, status, multipliers = map(np.asarray, solve_planted(batch, method))
    solved = status == 0
    assert batch.error(x)[solved].max(initial=0) < (1e-4 if method else 1e-8)
    assert not np.any(status == Status.INFEASIBLE)
    # There the augmented Lagrangian solves 11 or 12, as rounding has it.
    assert solved.sum() >= (10 if method and kind == "units of x" else 16)
    if kind == "units of f and c":
        error = (
            (multipliers - batch.multipliers) * batch.c_units / batch.f_unit[:, None]
        )
        assert np.abs(error).max() < 1e-6


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize("method", ["lbfgs", None])
def test_float32(method):
    batch = planted.batch(30, 8, 6, seed=2, dtype=np.float32, orders=(5, 5, 0))
    x, status, multipliers = solve_planted(batch, method)
    assert x.dtype == multipliers.dtype == np.float32
    assert not status.any() and batch.error(x).max() < 1e-3


@functools.partial(jax.jit, static_argnames="method")
def conics(f, c, lower, upper, x0, method):
    """A conic under two others, each the factors of x, y, x^2, y^2 and xy."""

    def terms(x):
        return jnp.hstack([x, x * x, x[0] * x[1]])

    limited = Constraint(lambda x: c @ terms(x), lower, upper)
    return vmjax.minimize(
        lambda x: f @ terms(x), x0, constraints=limited, method=method
    )


INF = np.inf
X, Y, XX, YY, XY = np.eye(5)
RING, IDLE = XX + YY, (0 * X, -1, 1)


def solve(f, first, second, x0, method, units=(1, 1, 1)):
    rows = [[u * part for part in row] for u, row in zip(units[1:], (first, second))]  # noqa: B905
    parts = (np.array(part, float) for part in zip(*rows, strict=True))
    return conics(units[0] * f, *parts, np.array(x0, float), method=method)


# f, two constraints, a start, and the least f.
HARD = {
    "a start at the maximum": (X + Y, (RING, 2, 2), IDLE, [1, 1], -2),
    "a path to the maximum": (X + Y, (RING, 2, 2), IDLE, [3, 3], -2),
    "a flat constraint at the start": (X + Y, (RING, 2, 2), IDLE, [0, 0], -2),
    "all flat at the start": (XX + 2 * YY, (RING, 1, 1), IDLE, [0, 0], 1),
    "a saddle inside": (XY, (RING, -INF, 2), IDLE, [0, 0], -1),
    "inconsistent at first": (RING, (XX, 4, INF), (X, -1, 3), [0.1, 1], 4),
    "redundant": (X + Y, (RING, 2, 2), (3 * RING, 6, 6), [2, 0.5], -2),
    "an equality as two": (RING, (X + Y, 2, INF), (X + Y, -INF, 2), [5, -7], 2),
    "Maratos": (2 * RING - X, (RING, 1, 1), IDLE, [np.cos(1), np.sin(1)], 1),
    "Maratos, 50 times": (100 * RING - X, (RING, 1, 1), IDLE, [0.6, 0.8], 99),
    "no objective": (0 * X, (RING, 25, 25), (XY, 9, 9), [2, 1], 0),
    "the origin": (RING, (X - 2 * Y, 0, 0), IDLE, [3, 1], 0),
    "a line of minima": (RING - 2 * XY, (X, 1, INF), IDLE, [0, 3], 0),
    "no multiplier": (RING - 2 * X, (X + Y, 1, 1), IDLE, [4, 4], -1),
    "a row with no limits": (RING, (X + Y, 2, 2), (X - Y, -INF, INF), [2, 0], 2),
    "far from the start": (RING, (X + Y, 2e8, INF), IDLE, [0, 0], 2e16),
}


@pytest.mark.parametrize("case", HARD)
@BOTH
def test_hard_cases(method, case):
    *problem, least = HARD[case]
    for units in [(1, 1, 1), (1e-9, 1e7, 1e-5), (1e8, 1e-9, 1e4)]:
        result = solve(*problem, method, units)
        assert result.success, units
        assert_allclose(result.fun / units[0], least, rtol=1e-9, atol=1e-12)
        assert method or result.nfev < 60


# Two constraints, and the largest violation where they are violated least.
INFEASIBLE = {
    "two half planes": ((X, 1, INF), (X, -INF, 0), 0.5),
    "two parallel lines": ((X + Y, 1, 1), (X + Y, 3, 3), 1),
    "a negative square": (IDLE, (RING, -INF, -1), 1),
    "two discs": ((RING, -INF, 1), (RING - 8 * X, -INF, -15), None),
    "a disc and a line": ((RING, -INF, 1), (X + Y, 3, INF), None),
    "by a hair": ((X, 1, INF), (X, -INF, 1 - 1e-7), 5e-8),
}


@pytest.mark.parametrize("case", INFEASIBLE)
@BOTH
def test_infeasible(method, case):
    first, second, least = INFEASIBLE[case]
    for x0, units in itertools.product(
        [[0, 0], [3, -2]], [(1, 1, 1), (1e9, 1e-9, 1e-9)]
    ):
        result = solve(RING + Y, first, second, x0, method, units)
        assert result.status == Status.INFEASIBLE, (x0, units)
        if least and not method:
            assert_allclose(result.maxcv / units[1], least, rtol=1e-4)
        elif least:  # It only estimates the weights of the constraints.
            assert 0.999 * least <= result.maxcv / units[1] <= 2 * least
        assert np.isnan(result.multipliers).all()
    if case == "a negative square":
        assert "Violated: entry 1 of constraints[0] by 1e-09." in result.message


@BOTH
def test_other_failures(method):
    assert solve(-X, (X - Y, 0, 0), IDLE, [1, 2], method).status == Status.UNBOUNDED
    for x0, limits in [([np.nan, 0], (0, 1)), ([0, 0], (1, 0)), ([0, 0], (np.nan, 1))]:
        result = solve(RING, (X, *limits), IDLE, x0, method)
        assert (result.status, result.nfev) == (Status.NOT_FINITE, 1)
    assert "constraints[0]" in result.message


def test_a_gradient_that_is_nan_is_blamed_on_its_constraint():
    ball = Constraint(jnp.linalg.norm, upper=1)
    result = vmjax.minimize(lambda x: jnp.sum(x - 1), np.zeros(3), constraints=ball)
    assert result.status == Status.NOT_FINITE
    assert (
        "constraints[0] (norm)" in result.message and "objective" not in result.message
    )


def test_an_entropy_may_have_zero_for_its_bound():
    grid = np.linspace(-1, 1, 20, dtype=np.float32)
    best = np.exp(-50 * (grid - 0.3) ** 2)
    best, rows = best / best.sum(), np.stack([grid**k for k in range(3)])
    result = vmjax.minimize(
        lambda p: -jax.scipy.special.entr(p).sum(),
        np.full(20, 0.05, np.float32),
        bounds=vmjax.Bounds(0, 1),
        constraints=Constraint(lambda p: rows @ p, rows @ best, rows @ best),
    )
    assert result.success
    assert_allclose(result.x, best, atol=1e-4)


@pytest.mark.slow(cases=1)
@BOTH
def test_steps_retreat_from_where_a_constraint_is_undefined(method):
    logs = Constraint(lambda x: jnp.log(x).sum(), lower=0)
    result = vmjax.minimize(
        lambda x: x[0] + 100 * x[1], [9, 9], constraints=logs, method=method
    )
    assert result.success
    assert_allclose(result.x, [10, 0.1], rtol=1e-7)


@pytest.mark.slow
@BOTH
def test_a_wrong_gradient_is_no_success(method):
    result = vmjax.minimize(
        lambda x: jnp.sum((x - 1) ** 2),
        [9, -8, 0],
        jac=lambda x: 2 * (x - jnp.array([2.0, 0, 1])),
        constraints=Constraint(jnp.sum, 1, 1),
        method=method,
    )
    assert result.status == Status.SEARCH_FAILED


@pytest.mark.slow
@BOTH
def test_an_infinite_slope_against_a_bound(method):
    result = vmjax.minimize(
        lambda x: jnp.sqrt(x[0]) + x[1:] @ x[1:],
        [0.3, 2, 1],
        bounds=vmjax.Bounds(0, None),
        constraints=Constraint(jnp.sum, 0.2, 0.2),
        method=method,
    )
    assert result.success
    assert_allclose(result.x, [0, 0.1, 0.1], rtol=1e-7)


def test_a_cusp_has_no_multipliers_and_is_no_success():
    result = vmjax.minimize(
        lambda x: (x[0] - 2) ** 2 + x[1] ** 2,
        [0, 0],
        bounds=vmjax.Bounds(0, None),
        constraints=Constraint(lambda x: (1 - x[0]) ** 3 - x[1], lower=0),
    )
    assert result.status == Status.SEARCH_FAILED
    assert_allclose(result.x, [1, 0], atol=1e-4)


@pytest.mark.slow
@BOTH
def test_lanes_that_finish_early_keep_their_answers(method):
    batch = planted.batch(6, 4, 3, seed=3)
    result = jax.vmap(lambda p: planted.solve(p, method=method))(batch)
    assert result.success.all() and len(set(result.nfev.tolist())) > 1
    assert batch.error(result.x).max() < 1e-8
    assert_allclose(result.multipliers, batch.multipliers, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("n", [10_000, 100_000])
def test_a_large_problem_takes_linear_memory(n):
    target = np.random.default_rng(0).normal(size=n)

    def project(target):
        simplex = Constraint(jnp.sum, n / 100, n / 100)
        ball = Constraint(lambda x: x @ x, upper=n / 1000)
        result = vmjax.minimize(
            lambda x: jnp.sum((x - target) ** 2) / 2,
            jnp.zeros(n),
            bounds=vmjax.Bounds(0, None),
            constraints=[simplex, ball],
        )
        return result.x, result.status, result.multipliers

    compiled = jax.jit(project).lower(target).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 120 * 8 * n
    x, status, (shift, shrink) = compiled(target)
    assert status == 0 and shrink < 0
    assert_allclose([x.sum(), x @ x], [n / 100, n / 1000], rtol=1e-10)
    assert_allclose(x, np.maximum(target + shift, 0) / (1 - 2 * shrink), atol=1e-8)


@pytest.mark.parametrize("warm", [False, True])
def test_the_subproblem_meets_its_optimality_conditions(warm, monkeypatch):
    monkeypatch.setattr(quadratic, "MIN_WARM", 0)
    rng, solve = np.random.default_rng(0), jax.jit(quadratic.solve)
    for _ in range(200):
        z, a, g = rng.normal(size=(5, 5)), rng.normal(size=(12, 5)), rng.normal(size=5)
        a[9:] = a[0], a[1] + a[4], 0 * a[0]
        inside = a @ rng.normal(size=5)
        room = rng.choice([0, 0.5, np.inf], (2, 12), p=[0.3, 0.4, 0.3])
        lower, upper = inside - room[0], inside + room[1]
        guess = rng.choice([-1.0, 0, 1], 12, p=[0.15, 0.7, 0.15]) if warm else None
        found = jax.device_get(solve(z.T, 10 * g, a, lower, upper, guess))
        values, pulls = a @ found.d, found.multipliers
        assert np.all(abs(values - np.clip(values, lower, upper)) < 1e-9)
        assert_allclose(values[pulls > 0], lower[pulls > 0], atol=1e-9)
        assert_allclose(values[pulls < 0], upper[pulls < 0], atol=1e-9)
        assert_allclose(found.d, z @ z.T @ (pulls @ a - 10 * g), atol=1e-6)


def test_large_variables_do_not_excuse_small_ones_in_float32():
    batch = planted.batch(30, 8, 6, seed=2, dtype=np.float32, orders=(3, 3, 5))
    x, status, _ = solve_planted(batch, "lbfgs")
    errors = batch.error(x)[np.asarray(status) == 0]
    assert errors.size and errors.max() < 0.02
