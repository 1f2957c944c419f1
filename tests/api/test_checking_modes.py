"""JAX's checking modes raise no alarm in a healthy solve."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental import checkify

import vmjax

pytestmark = pytest.mark.usefixtures("standard_promotion")


def bowl(x):
    return jnp.sum(jnp.array([1.0, 2.0, 3.0]) * (x - 1) ** 2)


def test_debug_nans_and_a_transfer_guard():
    x, optimizer = jnp.zeros(3), optax.chain(vmjax.scale_by_metric(), vmjax.as_optax())
    value, grad = jax.value_and_grad(bowl)(x)
    with jax.debug_nans(True), jax.transfer_guard("disallow"):
        result = vmjax.minimize(bowl, x, bounds=vmjax.Bounds(-1, 2), history=True)
        success = result.success
        optimizer.update(grad, optimizer.init(x), x, value=value, value_fn=bowl)
    assert success and np.isfinite(result.history.fun).all()


def test_a_trust_region_at_the_minimum_holds_no_nan():
    with jax.debug_nans(True):
        assert vmjax.minimize(bowl, np.ones(3), method="sr1", gtol=0).success


def test_float_checks_see_the_objective_and_not_the_solver():
    @jax.jit
    @lambda f: checkify.checkify(f, checkify.float_checks | checkify.user_checks)
    def solve(c):
        def fun(x):
            checkify.check(c < 9, "too large")
            return jnp.sum((x - jnp.sqrt(c)) ** 2)

        return vmjax.minimize(fun, jnp.zeros(5000)).success

    error, success = solve(1.0)
    assert error.get() is None and success
    assert "sqrt" in solve(-1.0)[0].get()
    assert "too large" in solve(10.0)[0].get()
