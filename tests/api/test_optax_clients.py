"""Flax NNX, Equinox and Orbax, as their users call them."""

import pickle

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx, serialization

import vmjax
from tests.support import START, rosenbrock

pytestmark = pytest.mark.usefixtures("standard_promotion")

INPUTS = np.random.default_rng(0).normal(size=(32, 3)).astype(np.float32)
TARGETS = INPUTS @ np.float32([[1], [-2], [0.5]]) + 1


class Attentive(nnx.Module):
    def __init__(self, rngs):
        self.key = nnx.Linear(3, 4, rngs=rngs)
        self.value = nnx.Linear(4, 1, rngs=rngs)

    def __call__(self, x):
        return self.value(self.key(x))


def error(model):
    return jnp.mean((jax.vmap(model)(INPUTS) - TARGETS) ** 2)


@pytest.mark.parametrize("kind", ["as_optax", "scale_by_metric"])
@pytest.mark.slow(cases=1)
def test_nnx_optimizer(kind):
    model = Attentive(nnx.Rngs(0)) if kind == "as_optax" else None
    model = model or nnx.Linear(3, 1, rngs=nnx.Rngs(0))
    transformation = {
        "as_optax": vmjax.as_optax(),
        "scale_by_metric": optax.chain(
            vmjax.scale_by_metric(minibatch=True), optax.scale(-1.0)
        ),
    }[kind]
    optimizer = nnx.Optimizer(model, transformation, wrt=nnx.Param)
    chex.clear_trace_counter()

    @nnx.jit
    @chex.assert_max_traces(1)
    def step(model, optimizer):
        graph, _, rest = nnx.split(model, nnx.Param, ...)
        value, grad = nnx.value_and_grad(error)(model)
        optimizer.update(
            model,
            grad,
            value=value,
            grad=grad,
            value_fn=lambda params: error(nnx.merge(graph, params, rest)),
        )
        return value

    values = [step(model, optimizer) for _ in range(40)]
    assert values[-1] < 1e-8 * values[0]


def through_orbax(tree, blank, folder):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "checkpoint", tree)
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "checkpoint", blank)


def copies(tree, blank, folder):
    yield through_orbax(tree, blank, folder)
    yield serialization.from_bytes(blank, serialization.to_bytes(tree))
    yield pickle.loads(pickle.dumps(tree))


def test_a_solve_resumes_from_each_kind_of_checkpoint(tmp_path):
    def solve(x, state=None, maxiter=5):
        result = vmjax.minimize(rosenbrock, x, state=state, maxiter=maxiter)
        return result.x, result.state

    middle = solve(START)
    for restored in copies(middle, solve(START, maxiter=0), tmp_path):
        chex.assert_trees_all_equal(solve(*restored), solve(*middle))


def test_optax_states_with_a_parameter_named_value_can_be_stored(tmp_path):
    optimizer = optax.chain(vmjax.scale_by_metric(), vmjax.as_optax())
    blank = optimizer.init({"key": START, "value": START})
    state = jax.tree.map(np.ones_like, blank)
    for restored in copies(state, blank, tmp_path):
        chex.assert_trees_all_equal(restored, state)
        assert optax.tree.get(restored, "value") == 1
        assert optax.tree.get(restored, "grad")["value"].tolist() == [1, 1]


def test_equinox_model_resumes_from_orbax_bit_for_bit(tmp_path):
    model = eqx.nn.MLP(3, 1, 4, 1, jnp.tanh, dtype=np.float32, key=jax.random.key(0))
    params, static = eqx.partition(model, eqx.is_array)
    optimizer = vmjax.as_optax()

    def loss(params):
        return error(eqx.combine(params, static))

    @jax.jit
    def step(params, state):
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        return eqx.apply_updates(params, updates), state

    def train(pair):
        for _ in range(15):
            pair = step(*pair)
        return pair

    # Orbax commits arrays to their device, for which jit would compile once more.
    fresh = jax.device_put((params, optimizer.init(params)), jax.devices()[0])
    middle = train(fresh)
    restored = through_orbax(middle, fresh, tmp_path)
    end = train(middle)
    chex.assert_trees_all_equal(train(restored), end)
    assert end[1].value < middle[1].value < 0.05 * error(model)
