"""Of a Flax NNX model or state, only the parameters move."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from numpy.testing import assert_array_equal

import vmjax
from vmjax._problem.fixed import free_layout
from vmjax._problem.layout import Layout

pytestmark = pytest.mark.usefixtures("standard_promotion")
INPUTS = np.linspace(0, 1, 8, dtype="f").reshape(4, 2)


def network(**options):
    rngs = nnx.Rngs(0)
    norm = nnx.BatchNorm(1, rngs=rngs, **options)
    return nnx.Sequential(nnx.Linear(2, 1, rngs=rngs), norm)


def loss(model):
    return jnp.mean((model(INPUTS) - 3) ** 2)


def check(before, after):
    assert loss(nnx.clone(after)) < loss(nnx.clone(before)) / 2
    assert_array_equal(after.layers[1].mean[...], 0)
    assert_array_equal(after.layers[1].var[...], 1)


def test_a_model_that_updates_its_statistics():
    model = network()
    result = vmjax.minimize(loss, model, maxiter=5)
    check(model, result.x)
    assert result.state.point.x.size == 5


@pytest.mark.parametrize(
    "optimizer",
    [optax.chain(vmjax.scale_by_metric(), optax.scale(-0.5)), vmjax.as_optax()],
)
@pytest.mark.slow
def test_a_state_in_optax(optimizer):
    model = network(use_running_average=True)
    graph, params = nnx.split(model)

    def fun(params):
        return loss(nnx.merge(graph, params))

    @jax.jit
    def step(params, state):
        value, grad = jax.value_and_grad(fun)(params)
        if hasattr(state, "value"):
            value, grad = optax.value_and_grad_from_state(fun)(params, state=state)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=fun
        )
        return optax.apply_updates(params, updates), state

    state = optimizer.init(params)
    for _ in range(6):
        params, state = step(params, state)
    check(model, nnx.merge(graph, params))


def test_what_counts_as_a_parameter():
    model = network()
    assert Layout.of({"model": model, "more": np.ones(2)}).size == 7
    assert Layout.of(nnx.State(nnx.to_pure_dict(nnx.state(model)))).size == 7
    assert Layout.of(nnx.to_flat_state(nnx.state(model))).size == 5
    vectors = jax.tree.map(lambda leaf: leaf.ndim == 1, model)
    assert free_layout(model, vectors).size == 2
    with pytest.raises(ValueError, match=r"no nnx\.Param"):
        Layout.of(nnx.state(model, nnx.BatchStat))


def test_tied_parameters_get_a_warning():
    model = network()
    model.layers[1].bias = model.layers[0].bias
    with pytest.warns(UserWarning, match="tied"):
        free_layout(model, None)
    assert free_layout(nnx.state(model), None).size == 4


def test_an_nnx_optimizer_moves_what_wrt_picks():
    class Gain(nnx.Variable):
        pass

    class Model(nnx.Module):
        def __init__(self):
            self.gain, self.bias = Gain(jnp.ones(2)), nnx.Param(jnp.ones(1))

    model, wrt = Model(), nnx.Any(Gain, nnx.Param)
    chain = optax.chain(vmjax.scale_by_metric(), optax.scale(-0.5))
    nnx.Optimizer(model, chain, wrt=wrt).update(model, nnx.state(model, wrt))
    assert (model.gain[...] < 1).all() and model.bias[...] < 1


def test_a_library_s_own_variables():
    class Gain(nnx.Variable):
        pass

    class Average(nnx.BatchStat):
        pass

    own = {"gain": Gain(jnp.ones(2)), "mean": Average(jnp.ones(3))}
    assert free_layout(nnx.State(own), None).size == 2
    mixed = nnx.State({**own, "w": nnx.Param(jnp.ones(4))})
    with pytest.warns(UserWarning, match=r"class Gain beside nnx\.Param"):
        assert free_layout(mixed, None).size == 4
    fixed = nnx.State({"gain": True, "mean": False, "w": False})
    assert free_layout(mixed, fixed).size == 4
