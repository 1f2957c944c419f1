"""The line searches, on scalar functions and in whole solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import vmjax
from tests.support import START, rosenbrock
from vmjax._steps.line_search import model_minimum


def line(t, scale, wiggle):
    """Slope -1 at zero, a minimum near `scale`, and ripples on the way."""
    u = t / scale
    return scale * (u**4 / 4 - u + wiggle * (1 - jnp.cos(7 * u)))


@jax.jit(static_argnums=0)
def first_step(search, scale, wiggle):
    options = {"method": vmjax.LBFGS(initial=1.0), "gtol": 0, "maxiter": 1}
    result = vmjax.minimize(line, 0.0, (scale, wiggle), search=search, **options)
    return result.state.point, result.nit, result.nfev


@pytest.mark.parametrize(
    "search", [vmjax.Wolfe(), vmjax.Wolfe(c2=0.1, strong=True), vmjax.Backtracking()]
)
@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(st.floats(-12, 12), st.floats(0, 0.3))
@pytest.mark.slow(cases=1)
def test_an_accepted_step_meets_the_conditions(search, exponent, wiggle):
    point, nit, nfev = jax.device_get(first_step(search, 10.0**exponent, wiggle))
    assert nit == 1 and nfev <= 20
    assert point.f <= -search.c1 * point.x[0] < 0
    if isinstance(search, vmjax.Wolfe):
        assert -search.c2 <= point.g[0] <= (search.c2 if search.strong else np.inf)


@pytest.mark.parametrize(
    ("f", "minimum"),
    [
        ([0, -1, 2], 0.25),
        ([0, -3, 0, 4], 0.5),
        ([0, -1, 0, 0, 250], 0.1),
        ([0, -1], np.inf),
    ],
)
def test_the_model_is_exact_for_cubics_and_powers(f, minimum):
    f = np.polynomial.Polynomial(f)
    ends = map(jnp.asarray, (f(1.0), f.deriv()(0.0), f.deriv()(1.0)))
    assert model_minimum(*ends) == pytest.approx(minimum)


@pytest.mark.parametrize("kind", [vmjax.Wolfe, vmjax.Backtracking, vmjax.FixedStep])
@pytest.mark.slow(cases=1)
def test_no_step_is_longer_than_max_step(kind):
    result = vmjax.minimize(rosenbrock, START, search=kind(max_step=0.05), history=True)
    assert result.success and result.history.step_length.max() == pytest.approx(0.05)
    np.testing.assert_allclose(result.x, 1)


def test_a_fixed_step_is_taken_even_uphill():
    method, seen = vmjax.LBFGS(initial=1.0), []
    options = {"method": method, "search": vmjax.FixedStep(1.5), "maxiter": 1}
    result = vmjax.minimize(lambda x: x**2, 1.0, callback=seen.append, **options)
    assert seen[0].x == -2 and result.x == 1


@pytest.mark.parametrize(
    "options", [{"c1": 0}, {"c2": 1e-5}, {"max_step": -1}, {"max_trials": 0}]
)
def test_bad_settings_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        vmjax.Wolfe(**options)
