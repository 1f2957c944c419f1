"""An objective that holds a diffrax solve, with its default adjoint."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vmjax
from vmjax._api.assembly import assemble

diffrax = pytest.importorskip("diffrax")
pytestmark = pytest.mark.usefixtures("standard_promotion")


def fun(x, c):
    term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
    euler, one = diffrax.Euler(), jnp.ones(())
    ends = diffrax.diffeqsolve(term, euler, 0, 1, 1 / 64, one, x, max_steps=64)
    return (ends.ys[0] - c) ** 2 + x**2 / 10


def test_eager_calls_have_one_program_and_so_compile_once():
    first, second = (assemble(fun, jnp.ones(()), (c,))[0] for c in (0.41, 0.43))
    assert jax.tree.structure(first) == jax.tree.structure(second)


def test_derivatives_of_the_value_and_the_solution():
    def outputs(c):
        result = vmjax.minimize(fun, 1.0, (c,), method="cg", gtol=1e-11)
        return result.fun + result.x, result.x

    slope, x = jax.jit(jax.grad(outputs, has_aux=True))(0.5)

    def exact(x, c):
        return ((1 - x / 64) ** 64 - c) ** 2 + x**2 / 10

    (xx, xc), _ = jax.jit(jax.hessian(exact, (0, 1)))(x, 0.5)
    np.testing.assert_allclose(slope, jax.grad(exact, 1)(x, 0.5) - xc / xx, rtol=1e-8)
