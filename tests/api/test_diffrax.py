"""An objective that holds a diffrax solve, with its default adjoint."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vmjax

diffrax = pytest.importorskip("diffrax")
pytestmark = pytest.mark.usefixtures("standard_promotion")


def fun(x, c):
    term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
    ends = diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 1 / 64, jnp.ones(()), x)
    return (ends.ys[0] - c) ** 2 + x**2 / 10


def test_an_eager_call_compiles_once(compilations):
    for c in (0.4, 0.5):
        compilations.clear()
        assert vmjax.minimize(fun, 1.0, (c,), gtol=1e-11).success
    assert not compilations


def test_derivatives_of_the_value_and_the_solution():
    def outputs(c):
        result = vmjax.minimize(fun, 1.0, (c,), gtol=1e-11)
        return result.fun + result.x, result.x

    slope, x = jax.jit(jax.grad(outputs, has_aux=True))(0.5)

    def exact(x, c):
        return ((1 - x / 64) ** 64 - c) ** 2 + x**2 / 10

    (xx, xc), _ = jax.jit(jax.hessian(exact, (0, 1)))(x, 0.5)
    np.testing.assert_allclose(slope, jax.grad(exact, 1)(x, 0.5) - xc / xx, rtol=1e-8)
