"""JAX's checking modes raise no alarm in a healthy solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

import vmjax

pytestmark = pytest.mark.usefixtures("standard_promotion")


def bowl(x):
    return jnp.sum(jnp.array([1.0, 2.0, 3.0]) * (x - 1) ** 2)


def test_debug_nans_and_a_transfer_guard():
    x, optimizer = jnp.zeros(3), vmjax.scale_by_metric()
    with jax.debug_nans(True), jax.transfer_guard("disallow"):
        result = vmjax.minimize(bowl, x, method="sr1", gtol=1e-9, history=True)
        success = result.success
        optimizer.update(x, optimizer.init(x), x)
    assert success and result.nit > 2 and np.isfinite(result.history.fun).all()


def test_float_checks_see_the_objective_and_not_the_solver():
    @jax.jit
    @lambda f: checkify.checkify(f, checkify.float_checks | checkify.user_checks)
    def solve(c):
        def fun(x):
            checkify.check(c < 9, "too large")
            return jnp.sum((x - jnp.sqrt(c)) ** 2)

        return vmjax.minimize(fun, jnp.zeros(5000), method="cg").success

    error, success = solve(1.0)
    assert error.get() is None and success
    assert "sqrt" in solve(-1.0)[0].get()
    assert "too large" in solve(10.0)[0].get()
