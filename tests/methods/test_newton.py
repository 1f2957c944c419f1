"""Nonlinear conjugate gradients and truncated Newton."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vmjax
from tests.methods.walk import assert_close, begin
from tests.support import START, Driver, random_spd, rosenbrock


@pytest.mark.parametrize(
    "beta", ["polak-ribiere", "fletcher-reeves", "hestenes-stiefel", "hager-zhang"]
)
def test_conjugate_gradients_terminate_on_a_quadratic(beta):
    matrix, g = random_spd(6), np.ones(6)
    driver = Driver(vmjax.NonlinearCG(beta), g)
    for _ in range(6):
        t = -(g @ driver.d) / (driver.d @ matrix @ driver.d)
        s = t * driver.d
        g = g + matrix @ s
        driver.step(s, matrix @ s, g, t=t)
    assert np.linalg.norm(g) < 1e-10


@pytest.mark.parametrize(
    "beta", ["polak-ribiere", "fletcher-reeves", "hestenes-stiefel", "hager-zhang"]
)
def test_each_beta_after_inexact_searches(beta):
    """Exact searches on a quadratic, as above, make all four the same."""
    driver, steps = begin(vmjax.NonlinearCG(beta), n=6, steps=30)
    p, turns = -driver.g, 0
    for s, y in steps:
        g, old = driver.g, driver.g - y
        factor = {
            "polak-ribiere": max(g @ y / (old @ old), 0),
            "fletcher-reeves": g @ g / (old @ old) * (abs(g @ old) < 0.2 * g @ g),
            "hestenes-stiefel": max(g @ y / (p @ y), 0),
            "hager-zhang": (y - 2 * p * (y @ y) / (p @ y)) @ g / (p @ y),
        }[beta]
        factor *= g @ (factor * p - g) < -0.01 * g @ g
        p, turns = factor * p - g, turns + (factor != 0)
        assert_close(driver.d, p * (s @ s) / (s @ y) * -(g @ p) / (p @ p), 1e-6)
    assert turns > 0


@pytest.mark.parametrize(
    "search",
    [None, vmjax.TrustRegion(), vmjax.TrustRegion("dogleg")],
    ids=["line", "steihaug", "dogleg"],
)
@pytest.mark.slow(cases=1)
def test_hessian_products_are_counted(search):
    calls = []

    @jax.custom_jvp
    def watched(g):
        return g

    @watched.defjvp
    def _(primals, tangents):
        def note(v):
            calls.append(1)
            return v

        (g,), (v,) = primals, tangents
        return g, jax.pure_callback(note, jax.ShapeDtypeStruct(v.shape, v.dtype), v)

    result = vmjax.minimize(
        rosenbrock,
        START,
        jac=lambda x: watched(jax.grad(rosenbrock)(x)),
        method="newton-cg",
        search=search,
    )
    np.testing.assert_allclose(result.x, 1)
    assert result.success
    assert result.nhev == len(calls) > result.nit


def test_preconditioners_as_a_diagonal_and_as_a_function_of_pytrees():
    curvature = {"a": np.geomspace(1, 1e4, 20), "b": np.float64(3)}
    x0 = {"a": np.ones(20), "b": 1.0}

    def solve(preconditioner):
        def fun(x):
            return jnp.sum(curvature["a"] * x["a"] ** 2) + curvature["b"] * x["b"] ** 2

        method = vmjax.NewtonCG(preconditioner)
        result = vmjax.minimize(fun, x0, method=method, gtol=1e-8)
        assert result.success
        return result

    def divide(x, v):
        return jax.tree.map(jnp.divide, v, divisor)

    divisor = curvature
    assert solve(jax.tree.map(np.reciprocal, curvature)).nit == 1
    assert solve(divide).nhev <= 2
    divisor = {
        "a": np.ones(20),
        "b": np.float64(1),
    }  # The same function, with new data.
    assert solve(divide).nhev > 20


def test_refusals():
    with pytest.raises(ValueError, match="preconditioner must be"):
        vmjax.minimize(rosenbrock, START, method=vmjax.NewtonCG(np.ones(3)))
    with pytest.raises(ValueError, match="preconditioner's result must have"):
        vmjax.minimize(rosenbrock, START, method=vmjax.NewtonCG(lambda x, v: v[:1]))
    with pytest.raises(ValueError, match="gradients alone"):
        Driver("newton-cg", START)
