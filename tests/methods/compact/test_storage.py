"""Pairs stored in float32 beside a float64 x."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vmjax
from tests.support import Driver, convex_gradient, rosenbrock
from vmjax._methods import names

KINDS = vmjax.LBFGS, vmjax.DiagonalLBFGS


def stack_of(state):
    return state.metric[0]


@pytest.mark.parametrize("own", [True, False])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow(cases=2)
def test_directions_are_those_of_float64_to_single_precision_in_any_units(kind, own):
    plain = convex_gradient(7)
    for f_unit, x_unit in (1, 1), (1e100, 1e-20), (1e-60, 1e60):
        rng = np.random.default_rng(0)
        x, scale = rng.normal(size=7) * x_unit, 0.1 * x_unit**2 / f_unit
        g = plain(x / x_unit) * f_unit / x_unit
        wide, narrow = (
            Driver(kind(3, storage=s), g, own, scale) for s in (None, np.float32)
        )
        assert narrow.state[0].dtype == np.float32
        for k in range(8):
            s = 0.5 * wide.d * (1 if own else rng.uniform(0.5, 2, 7))
            x = x + s
            new = plain(x / x_unit) * f_unit / x_unit
            for driver in wide, narrow:
                driver.step(s, new - g, new, t=0.5)
                if k == 4:  # A pair that is of no use must change nothing.
                    driver.step(s, -s, new, t=0.0)
            g, size = new, np.abs(wide.d).max()
            np.testing.assert_allclose(narrow.d / size, wide.d / size, atol=1e-4)


def test_the_large_default_is_narrow_and_goes_on_from_a_wide_state(monkeypatch):
    x0 = np.tile([-1.2, 1.0], 110)
    first = vmjax.minimize(rosenbrock, x0, gtol=1e-7, maxiter=30)
    whole = vmjax.minimize(rosenbrock, first.x, state=first.state, gtol=1e-7, maxiter=3)
    assert stack_of(first.state).dtype == np.float64

    monkeypatch.setattr(names, "MIN_NARROW_DEFAULT", 201)
    second = vmjax.minimize(
        rosenbrock, first.x, state=first.state, gtol=1e-7, maxiter=3
    )
    np.testing.assert_allclose(second.x, whole.x, rtol=1e-10)

    # A checkpoint that is restored into a new result casts the pairs.
    fresh = vmjax.minimize(rosenbrock, x0, gtol=1e-7)
    assert fresh.success and stack_of(fresh.state).dtype == np.float32
    cast = jax.tree.map(lambda v, like: v.astype(like.dtype), first.state, fresh.state)
    third = vmjax.minimize(rosenbrock, first.x, state=cast, gtol=1e-7, maxiter=3)
    np.testing.assert_allclose(third.x, whole.x, rtol=1e-4)


def test_an_optax_state_keeps_the_dtype_of_its_parameters():
    like = jax.ShapeDtypeStruct((names.MIN_NARROW_DEFAULT,), jnp.float64)
    state = jax.eval_shape(vmjax.as_optax(None).init, like)
    assert np.dtype("float32") not in {v.dtype for v in jax.tree.leaves(state)}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("storage", ["float16", np.int32, "single precision", 32])
def test_other_dtypes_are_refused(kind, storage):
    with pytest.raises(ValueError, match='storage must be "float32"'):
        kind(storage=storage)


def test_a_trust_region_refuses_it():
    method = vmjax.LBFGS(storage="float32")
    with pytest.raises(ValueError, match="storage needs a line search"):
        vmjax.minimize(
            rosenbrock, np.ones(3), method=method, search=vmjax.TrustRegion()
        )
