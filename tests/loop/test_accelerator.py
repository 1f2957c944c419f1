"""Every entry point, in the forms that it takes on an accelerator."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import vmjax

X0, T = np.linspace(-3, 4, 4), np.linspace(0, 4, 12)


def wavy(x):
    return jnp.sum(jnp.cosh(x - 1) + 0.1 * (x - jnp.roll(x, 1)) ** 2)


def decay(t, a, k):
    return a * jnp.exp(-k * t)


def stepped():
    solver = vmjax.Solver(wavy)
    state = solver.init(X0)
    while not solver.done(state):
        state = solver.step(state)
    return solver.result(state).x


def trained():
    optimizer = vmjax.as_optax()

    def step(_, carry):
        x, state = carry
        f, g = optax.value_and_grad_from_state(wavy)(x, state=state)
        update, state = optimizer.update(g, state, x, value=f, grad=g, value_fn=wavy)
        return optax.apply_updates(x, update), state

    return jax.lax.fori_loop(0, 40, step, (X0, optimizer.init(X0)))[0]


def constrained():
    ball = vmjax.Constraint(lambda x: x @ x, upper=4)
    return vmjax.minimize(lambda x: wavy(x / 2), X0, constraints=ball).x


def fitted_in_batch():
    curves = np.tile(np.exp(-T), (3, 1))
    return vmjax.curve_fit_batch(decay, T, curves, [2.0, 0.5]).x


ENTRY_POINTS = {
    "minimize": lambda: vmjax.minimize(wavy, X0).x,
    "minimize_batch": lambda: vmjax.minimize_batch(wavy, np.stack([X0, -X0, X0])).x,
    "as_optax": trained,
    "curve_fit_batch": fitted_in_batch,
    "Solver": stepped,
    "constraints": constrained,
    "least_squares": lambda: (
        vmjax.least_squares(
            lambda p: decay(T, *p) - np.exp(-T), [2.0, 0.5], method="lm"
        ).x
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_each_finds_the_minimum(name, as_on_an_accelerator):
    assert_allclose(ENTRY_POINTS[name](), 1, atol=1e-6)


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize(("n", "gtol"), [(5000, 1e-3), (4, None)])
def test_float32_takes_the_same_steps(request, n, gtol):
    x0 = np.linspace(-3, 4, n, dtype=np.float32)

    def both():
        return [vmjax.minimize(wavy, x0, gtol=gtol, maxiter=k) for k in (5, 100)]

    early, end = both()
    request.getfixturevalue("as_on_an_accelerator")
    other_early, other_end = both()
    assert_allclose(other_early.x, early.x, atol=1e-3)
    assert other_early.nfev == early.nfev
    assert end.success and other_end.success
    assert_allclose(other_end.x, 1, atol=2e-3)


def test_a_factorization_goes_by_the_platform_that_is_compiled_for():
    from vmjax._linalg.factorizations import cholesky

    def module(platform):
        exported = jax.export.export(jax.jit(cholesky), platforms=[platform])
        return exported(np.eye(3), np.ones(3)).mlir_module()

    assert "stablehlo.while" in module("cpu") and "stablehlo.while" not in module("tpu")
