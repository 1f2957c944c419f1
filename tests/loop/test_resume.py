"""Going on from a state."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vmjax
from tests.support import START, rosenbrock

X0 = np.tile(START, 3)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "lbfgs", "gtol": 1e-9}, {"search": vmjax.FixedStep(0.8)}],
    ids=["default", "lbfgs", "fixed step"],
)
@pytest.mark.slow
def test_a_stopped_solve_goes_on_bit_for_bit(options):
    def solve(x0, seen, maxiter, state=None):
        def listen(it):
            seen.append(it.x)
            return len(seen) == 17

        return vmjax.minimize(
            rosenbrock, x0, callback=listen, maxiter=maxiter, state=state, **options
        )

    whole, pieces = [None] * 17, []
    solve(X0, whole, 40)
    result = solve(X0, pieces, 3)
    while len(pieces) < 40:
        x, state = pickle.loads(pickle.dumps((result.x, result.state)))
        result = solve(x, pieces, min(3, 40 - len(pieces)), state)
        assert result.nit > 0
    np.testing.assert_array_equal(pieces, whole[17:])


@pytest.mark.parametrize("method", [None, "lbfgs"])
@pytest.mark.slow(cases=1)
def test_a_warm_start_follows_new_args_and_a_new_x0(method):
    def fun(x, shift):
        return rosenbrock(x - shift)

    def solve(x0, shift, state=None):
        return vmjax.minimize(fun, x0, shift, method=method, state=state, gtol=1e-9)

    first = solve(np.zeros(6), 0.0)
    warm = solve(first.x, 0.01, first.state)
    assert warm.success and warm.nfev < solve(first.x, 0.01).nfev
    np.testing.assert_allclose(warm.x, 1.01)
    np.testing.assert_allclose(solve(np.full(6, 0.3), 0.0, first.state).x, 1)

    broken = solve(np.zeros(6), np.nan, first.state)
    assert broken.status == vmjax.Status.NOT_FINITE
    np.testing.assert_allclose(solve(np.zeros(6), 0.0, broken.state).x, 1)
    never_started = solve(np.zeros(6), np.nan)
    np.testing.assert_allclose(solve(np.zeros(6), 0.0, never_started.state).x, 1)


def test_a_mirrored_objective_is_not_taken_for_the_same():
    def fun(x, centre):
        return jnp.sum((x - centre) ** 2)

    state = vmjax.minimize(fun, np.zeros(2), 1.0, maxiter=0).state
    np.testing.assert_allclose(
        vmjax.minimize(fun, np.zeros(2), -1.0, state=state).x, -1
    )


def test_a_state_from_another_problem_is_refused():
    result = vmjax.minimize(rosenbrock, START, maxiter=0)
    with pytest.raises(
        ValueError, match=r"another problem.*float64\[2\].*float64\[6\]"
    ):
        vmjax.minimize(rosenbrock, X0, state=result.state)
    with pytest.raises(ValueError, match="another problem, method"):
        vmjax.minimize(rosenbrock, START, method="lbfgs", state=result.state)
    with pytest.raises(TypeError, match=r"result\.state"):
        vmjax.minimize(rosenbrock, START, state=result)


def test_going_on_keeps_a_lower_point_that_a_fixed_step_left():
    options = {"search": vmjax.FixedStep(3.0), "method": "lbfgs"}
    first = vmjax.minimize(rosenbrock, X0, maxfev=4, **options)
    assert first.fun < first.state.point.f
    second = vmjax.minimize(rosenbrock, first.x, state=first.state, maxfev=1, **options)
    assert second.fun == first.fun


@pytest.mark.parametrize(
    ("fun", "x0", "maxfev"),
    [
        (rosenbrock, X0, 2),
        (
            lambda x: jnp.sum(jnp.diff(x) ** 2) + x[0] ** 2 + (x[-1] - 1) ** 2,
            np.zeros(300),
            9,
        ),
        (lambda x: x[0] ** 2 + jnp.cos(x[1]) + 1, np.zeros(2), 3),
    ],
    ids=["small", "large", "saddle"],
)
@pytest.mark.slow(also=["saddle"])
def test_chunks_of_maxfev_end_as_one_long_solve(fun, x0, maxfev):
    """Each call spends one evaluation on its start, so two is the least that gains."""
    solve = jax.jit(lambda x, state, k: vmjax.minimize(fun, x, state=state, maxfev=k))
    part = first = vmjax.minimize(fun, x0, maxfev=1)
    whole, spent = solve(x0, first.state, 10**4), 1
    while part.status == vmjax.Status.MAXFEV and spent <= whole.nfev:
        part = solve(part.x, part.state, maxfev)
        spent += part.nfev - 1
    assert whole.success and part.message == whole.message and spent == whole.nfev
    np.testing.assert_array_equal(part.x, whole.x)
