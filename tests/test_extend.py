"""Methods and step controls that users write."""

import dataclasses
import importlib

import jax.numpy as jnp
import numpy as np
import pytest

import vmjax
from tests.support import START, rosenbrock
from vmjax.extend import Method, Traits, settings


@dataclasses.dataclass(frozen=True)
class MyWolfe(vmjax.Wolfe):
    pass


class Scaled(vmjax.LBFGS):
    def __init__(self, factor):
        super().__init__()
        self.factor = factor

    def step(self, state, pair):
        state, d = super().step(state, pair)
        return state, d * self.factor


@settings
class Steepest(Method):
    def init(self, x):
        return ()

    def step(self, state, pair):
        return state, pair.g * -0.5


def test_subclasses_work_and_their_own_steps_are_taken():
    assert vmjax.minimize(
        rosenbrock, START, method=Scaled(1.0), search=MyWolfe(), gtol=1e-6
    ).success
    options = {"search": vmjax.FixedStep(), "maxiter": 1, "gtol": 0}
    whole, half = (
        vmjax.minimize(rosenbrock, START, method=Scaled(k), **options).x - START
        for k in (1.0, 0.5)
    )
    np.testing.assert_allclose(half, whole / 2)


def test_a_step_that_would_be_ignored_is_refused():
    with pytest.raises(TypeError, match="Scaled overrides"):
        vmjax.minimize(rosenbrock, START, method=Scaled(1), search=vmjax.TrustRegion())


def test_traits_are_obeyed():
    class Unbounded(Steepest):
        traits = Traits(in_box=vmjax.extend.InBox.NEVER)

    box = vmjax.Bounds(1, 2)
    result = vmjax.minimize(jnp.square, 2.0, method=Steepest(), bounds=box)
    assert result.success and result.x == 1
    with pytest.raises(ValueError, match=r"\(Unbounded\) does not take bounds"):
        vmjax.minimize(jnp.square, 2.0, method=Unbounded(), bounds=box)
    with pytest.raises(ValueError, match="Steepest keeps no Hessian model"):
        vmjax.as_optax(Steepest(), search=vmjax.TrustRegion())


def test_a_method_written_for_the_first_release():
    old = {"_core.settings": "settings", "_core.vectors": "dot"}
    for module, name in {**old, "_methods.protocol": "Method"}.items():
        found = getattr(importlib.import_module(f"vmjax.{module}"), name)
        assert found is getattr(vmjax.extend, name)

    class Dense(Steepest):
        limited_memory = False

    assert Dense().traits == Traits(limited_memory=False)
