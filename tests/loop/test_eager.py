"""An eager solve runs its stages from Python, and ends as one program does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vmjax
from tests.support import START, rosenbrock
from vmjax._api import eager_sqp
from vmjax._linalg.vectors import LONG


def saddle(x):
    return x[0] ** 2 + x[1] ** 4 - x[1] ** 2


def test_a_new_model_compiles_only_descent_and_a_rescue_nothing(compilations):
    vmjax.minimize(rosenbrock, START)
    compilations.clear()
    result = vmjax.minimize(saddle, np.zeros(2))
    assert len(compilations) == 1
    assert result.success and result.state.check.left_saddle
    assert_allclose(np.abs(result.x), [0, 0.5**0.5], atol=1e-7)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(result))


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize(
    "options", [{"bounds": vmjax.Bounds(-0.5, 0.6)}, {"gtol": 0.0}, {"history": True}]
)
def test_it_ends_as_one_program_does(options):
    def solve(x0):
        return vmjax.minimize(lambda x: saddle(x) + 1, x0, **options)

    x0 = np.array([0.3, 0.0])
    eager, whole = solve(x0), jax.jit(solve)(x0)
    assert eager.status == whole.status and abs(eager.nfev - whole.nfev) <= 3
    assert_allclose(eager.x, whole.x, atol=1e-7)
    assert jax.tree.map(jax.typeof, eager.state) == jax.tree.map(
        jax.typeof, whole.state
    )


@pytest.mark.slow
@pytest.mark.parametrize("n", [LONG, 3])
def test_what_the_caller_gave_stays_valid_and_on_its_device(n, compilations):
    device = jax.devices()[1]
    centre = jax.device_put(np.linspace(1, 2, n), device)
    x0 = jnp.zeros(n)

    def fun(x):
        return jnp.sum(jnp.cosh(x - centre))

    cut = vmjax.minimize(fun, x0, maxfev=3)
    kept = jax.device_get(cut.state)
    compilations.clear()
    vmjax.minimize(fun, x0)
    assert not compilations
    result = vmjax.minimize(fun, cut.x, state=cut.state)
    assert result.success and result.x.devices() == {device}
    assert not np.any(x0)
    jax.tree.map(np.testing.assert_array_equal, cut.state, kept)


def test_a_small_constrained_solve_compiles_sqp_only_after_many_trips(
    compilations, monkeypatch
):
    def solve(fun):
        ball = vmjax.Constraint(lambda x: x @ x, upper=19)
        return vmjax.minimize(fun, np.ones(19), constraints=ball)

    def square(x):
        return jnp.sum((x + 2) ** 2)

    assert solve(jnp.sum).success
    compilations.clear()
    result = solve(square)
    assert len(compilations) == 1 and result.success
    monkeypatch.setattr(eager_sqp, "MAX_INTERPRETED", 0)
    assert_allclose(solve(square).x, result.x, atol=1e-9)
    assert len(compilations) == 2
    assert_allclose(result.x, -1, atol=1e-9)
    assert_allclose(result.multipliers, [-1], atol=1e-9)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(result))
