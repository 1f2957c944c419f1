"""Derivatives of a solution, where JAX cannot differentiate the gradient."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import vmjax
from vmjax._linalg.differences import central

# With a tolerance there is less to compile.
minimize = functools.partial(vmjax.minimize, method="lbfgs", gtol=1e-12)


def on_host(function, x):
    shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return jax.pure_callback(function, shape, x, vmap_method="expand_dims")


def host_decay(x):
    return on_host(lambda x: np.exp(-np.asarray(x)), x)


by_callbacks = jax.custom_vjp(host_decay)
by_callbacks.defvjp(lambda x: (host_decay(x), x), lambda x, t: (-host_decay(x) * t,))


def by_loop(x):
    def term(carry):
        k, last, total = carry
        return k + 1, -last * x / k, total - last * x / k

    one = jnp.ones_like(x)
    return lax.while_loop(lambda c: c[0] < 40, term, (1.0, one, one))[2]


def test_every_output_of_an_objective_made_of_callbacks():
    def outputs(p):
        """Two data, one of which passes through the callbacks, and a bound."""

        def fun(x):
            d = by_callbacks(p[1] * x)
            return (d[0] - p[0]) ** 2 + x[0] ** 2 / 10 + (d[1] - x[0]) ** 2, d[0]

        bounds = vmjax.Bounds(None, jnp.array([9, p[2]]))
        result = minimize(fun, np.zeros(2), has_aux=True, bounds=bounds)
        return (jnp.hstack([result.fun, result.x, result.aux, result.jac]),) * 2

    both, p = jax.jit(jax.jacrev(outputs, has_aux=True)), np.array([0.5, 1.1, 0.2])
    expected = [(both(p + h)[1] - both(p - h)[1]) / 2e-4 for h in 1e-4 * np.eye(3)]
    np.testing.assert_allclose(both(p)[0].T, expected, atol=1e-7)


def test_an_objective_that_jax_cannot_differentiate_at_all():
    def both(c):  # x = -log c and f = c - c log c.
        def fun(x):
            return host_decay(x) + on_host(np.array, c) * x, c - host_decay(x)

        result = minimize(fun, 0.0, jac=True)
        return result.x + 10 * result.fun

    assert jax.jit(jax.jacfwd(both))(2.0) == pytest.approx(
        -0.5 - 10 * np.log(2), rel=1e-9
    )


@pytest.mark.parametrize("decay", [by_callbacks, by_loop])
@pytest.mark.slow(cases=1)
def test_many_variables_with_one_mode(decay):
    def total(c):
        return jnp.sum(minimize(lambda x: jnp.sum(decay(x) + c * x), 0 * c).x)

    c = np.linspace(1, 2, 300)  # The first variable ends at zero.
    np.testing.assert_allclose(jax.jit(jax.grad(total))(c), -1 / c, rtol=1e-6)


def test_the_derivative_of_the_value_follows_the_rule():
    square = jax.custom_vjp(lambda u: u * u)
    square.defvjp(lambda u: (lax.stop_gradient(u * u), u), lambda u, t: (2 * u * t,))

    def least(c):
        return minimize(lambda x: square(x - c) + x * x, 0.0).fun

    assert jax.jit(jax.grad(least))(3.0) == pytest.approx(3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_differences_find_their_step(dtype):
    eps = float(np.finfo(dtype).eps)

    @jax.jit
    @jax.vmap
    def slope(z, centre, width):
        def function(z):
            return jnp.exp((z - centre) / width)

        return central(function, z[None], jnp.ones(1, dtype), eps)[0] * width

    cases = [(1, 1, 1), (0, 0, 1), (1e-17, 0, 1), (1e-9, 1e-9, 1e-9), (1e9, 1e9, 1e9)]
    np.testing.assert_allclose(slope(*np.array(cases, dtype).T), 1, rtol=eps**0.6)


def test_forward_mode_takes_its_columns_in_chunks():
    def large(x):
        return minimize(lambda x: x @ x, x, jac="forward").x

    text = str(jax.make_jaxpr(large)(np.ones(10**6)))
    assert "1000000,1000000" not in text and "f64[4,1000000]" in text
