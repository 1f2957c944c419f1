"""The trust region in the loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vmjax
from tests.support import START, rosenbrock
from vmjax import Status, TrustRegion

PAIRS = [("sr1", "exact"), ("bfgs", "dogleg"), ("lsr1", "cg"), ("lbfgs", None)]


def family(x, factor, unit, offset, wall, sign):
    """Rosenbrock's function in other units, NaN above a wall, with g signed."""
    f, g = jax.value_and_grad(lambda x: factor * rosenbrock(x / unit) + offset)(x)
    return jnp.where(x[1] / unit > wall, jnp.nan, f), sign * g


def solver(method, subproblem):
    def solve(start, factor=1.0, unit=1.0, offset=0.0, wall=np.inf, sign=1.0, **more):
        return vmjax.minimize(
            family,
            start * unit,
            (factor, unit, offset, wall, sign),
            jac=True,
            method=method,
            search=TrustRegion(subproblem),
            **more,
        )

    return solve


@pytest.mark.parametrize(("method", "subproblem"), PAIRS)
@pytest.mark.slow(cases=1)
def test_units_offsets_walls_and_wrong_gradients(method, subproblem):
    solve = solver(method, subproblem)
    plain = solve(START)
    assert plain.success
    assert plain.nfev < 150
    np.testing.assert_allclose(plain.x, 1)
    for factor, unit in ((2.0**40, 2.0**-20), (2.0**-40, 2.0**20)):
        result = solve(START, factor, unit)
        assert result.success
        assert abs(result.nfev - plain.nfev) <= 5
        np.testing.assert_allclose(result.x, unit)
    for result in (solve(START, offset=1e14), solve(np.array([2.0, 3]), wall=3.1)):
        assert result.success
        np.testing.assert_allclose(result.x, 1, atol=1e-5)
    wrong = solve(START, sign=-1.0)
    assert wrong.status == Status.SEARCH_FAILED
    assert wrong.nfev < 300


def test_a_definite_model_speeds_up_where_f_is_concave():
    early, result = (
        vmjax.minimize(
            lambda x: -x @ x, START, method="bfgs", search=TrustRegion(), maxfev=most
        )
        for most in (150, 1000)
    )
    assert np.abs(early.x).max() > np.finfo(float).eps ** -2
    assert result.status == Status.UNBOUNDED


def test_going_on_from_a_state_is_exact():
    solve = solver("sr1", "exact")
    whole, first = solve(START, maxfev=30), solve(START, maxfev=12)
    rest = solve(first.x, maxfev=19, state=first.state)
    np.testing.assert_array_equal(rest.x, whole.x)


def test_first_radius_and_longest_step():
    search = TrustRegion("cg", radius=0.01, max_step=0.25)
    result = vmjax.minimize(
        lambda x: x @ x, np.full(3, 2.0), method="psb", search=search, history=True
    )
    lengths = np.asarray(result.history.step_length)
    assert result.success
    np.testing.assert_allclose([lengths[1], lengths.max()], [0.01, 0.25])


@pytest.mark.parametrize(
    ("method", "search", "words"),
    [
        ("sr1", vmjax.Wolfe(), "needs search=vmjax.TrustRegion"),
        ("psb", vmjax.Backtracking(), "indefinite"),
        ("lsr1", vmjax.FixedStep(), "indefinite"),
        ("cg", TrustRegion(), "no Hessian model"),
        ("lbfgs", TrustRegion("exact"), "holds its Hessian as a matrix"),
    ],
)
def test_combinations_that_cannot_work(method, search, words):
    with pytest.raises(ValueError, match=words):
        vmjax.minimize(rosenbrock, START, method=method, search=search)


@pytest.mark.parametrize(
    "options", [{"subproblem": "newton"}, {"radius": 0}, {"max_step": -1.0}, {"c1": 1}]
)
def test_bad_settings(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        TrustRegion(**options)
