"""What holds for every solve."""

import functools

import chex
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vmjax
from tests.properties.draws import N, examples, generators, problems, wavy

METHODS = pytest.mark.parametrize("method", [None, "lbfgs", "lbfgs-diagonal"])


@functools.partial(jax.jit, static_argnums=0)
def in_units(method, x0, args, of_x, of_f):
    def fun(x):
        return of_f * wavy(x / of_x, *args)

    gtol = 1e-6 * of_f / of_x
    result = vmjax.minimize(fun, x0 * of_x, method=method, gtol=gtol)
    return result.x / of_x, result.fun / of_f, result.nfev, result.success


@METHODS
@pytest.mark.slow(cases=1)
@examples(40)
@given(problems(), st.integers(-20, 20), st.integers(-20, 20))
def test_units_change_no_step(method, problem, of_x, of_f):
    """Powers of four change no rounding, not even that of a square root."""
    plain = in_units(method, *problem, 1.0, 1.0)
    scaled = in_units(method, *problem, 4.0**of_x, 4.0**of_f)
    assert plain[-1]
    chex.assert_trees_all_equal(scaled[2:], plain[2:])
    chex.assert_trees_all_close(scaled[:2], plain[:2], rtol=1e-9, atol=1e-9)


@functools.partial(jax.jit, static_argnums=0)
def in_a_box(method, x0, args, lower, upper):
    """The result, and each point at which the solver asked for a value."""
    solver = vmjax.Solver(None, method=method, bounds=vmjax.Bounds(lower, upper))

    def exchange(state, _):
        x = solver.ask(state)
        return solver.tell(state, *jax.value_and_grad(wavy)(x, *args)), x

    state, asked = jax.lax.scan(exchange, solver.init(x0), length=500)
    return solver.result(state), asked


widths = st.sampled_from([0, 1e-12, 0.1, 1, 3, np.inf])


@METHODS
@pytest.mark.slow(cases=1)
@examples(40)
@given(problems(), generators, st.lists(widths, min_size=2 * N, max_size=2 * N))
def test_bounds_are_never_left(method, problem, rng, room):
    inside = rng.normal(size=N)
    lower, upper = inside - room[:N], inside + room[N:]
    result, asked = jax.device_get(in_a_box(method, *problem, lower, upper))
    assert np.all((lower <= asked) & (asked <= upper))
    assert result.success
    g = np.array(jax.grad(wavy)(result.x, *problem[1]))
    np.testing.assert_allclose(np.clip(result.x - g, lower, upper), result.x, atol=1e-7)


@functools.partial(jax.jit, static_argnums=0)
def solve(method, x0, args, maxiter, state):
    return vmjax.minimize(wavy, x0, args, method=method, maxiter=maxiter, state=state)


@METHODS
@pytest.mark.slow(cases=1)
@examples(40)
@given(problems(), st.lists(st.integers(0, 12), min_size=1, max_size=4))
def test_resuming_equals_one_long_solve(method, problem, budgets):
    x0, args = problem
    whole, part = (solve(method, x0, args, k, None) for k in (999, budgets[0]))
    iterations = part.nit
    for budget in (*budgets[1:], 999):
        if not part.success:
            part = solve(method, part.x, args, budget, part.state)
            iterations += part.nit
    assert whole.success and part.success and iterations == whole.nit
    chex.assert_trees_all_equal((part.x, part.fun), (whole.x, whole.fun))
