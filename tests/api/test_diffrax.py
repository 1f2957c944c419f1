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
    ends = diffrax.diffeqsolve(term, diffrax.Heun(), 0, 1, 1 / 1024, jnp.ones(()), x)
    return (ends.ys[0] - c) ** 2 + x**2 / 10


def test_an_eager_call_compiles_once(compilations):
    for c in (0.4, 0.5):
        compilations.clear()
        assert vmjax.minimize(fun, 1.0, (c,)).success
    assert not compilations


def test_derivatives_of_the_value_and_the_solution():
    def outputs(c):
        result = vmjax.minimize(fun, 1.0, (c,))
        return result.fun, result.x

    slopes = jax.jit(jax.jacrev(outputs))(0.5)
    np.testing.assert_allclose(slopes, [-0.179207, -1.178117], atol=2e-6)
