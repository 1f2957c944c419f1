"""The optimizer's own time in a jitted full-batch step, and its compile time.

The network has 100 leaves and a million weights. "Own" is the time of a step less
that of its evaluations, which are counted, and timed apart.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import vmjax
from harness import common

LAYERS, WIDTH, ROWS, STEPS = 50, 141, 16, 15


def network():
    rng = np.random.default_rng(0)

    def normal(*shape):
        return jnp.asarray(rng.normal(size=shape), jnp.float32)

    inputs, targets = normal(ROWS, WIDTH), normal(ROWS, WIDTH)
    params = [
        {"w": normal(WIDTH, WIDTH) / WIDTH**0.5, "b": 0.1 * normal(WIDTH)}
        for _ in range(LAYERS)
    ]

    def loss(params):
        h = inputs
        for layer in params:
            h = h + 0.3 * jnp.tanh(h @ layer["w"] + layer["b"])
        return jnp.mean((h - targets) ** 2)

    return loss, params


def compiled_step(optimizer, loss, params, donate):
    def step(params, state):
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(params, updates), state

    state, began = jax.eval_shape(optimizer.init, params), time.perf_counter()
    jitted = jax.jit(step, donate_argnums=(0, 1) if donate else ())
    return jitted.lower(params, state).compile(), time.perf_counter() - began


def train(step, optimizer, params):
    """The time and the evaluations of each step, and the last value."""
    params = jax.tree.map(jnp.copy, params)
    state, times, counts = jax.tree.map(jnp.copy, optimizer.init(params)), [], []
    for _ in range(STEPS):
        began = time.perf_counter()
        params, state = jax.block_until_ready(step(params, state))
        times.append(time.perf_counter() - began)
        counts.append(int(optax.tree.get(state, "num_linesearch_steps")))
    return np.array(times), np.array(counts), float(optax.tree.get(state, "value"))


def main():
    common.start(x64=False)
    loss, params = network()
    evaluate = jax.jit(jax.value_and_grad(loss))
    evaluation = common.best_times({"": lambda: evaluate(params)}, 30)[""]
    print(f"One evaluation: {1e3 * evaluation:.3g} ms\n")
    optimizers = {"optax.lbfgs": optax.lbfgs(), "vmjax.as_optax": vmjax.as_optax()}
    rows = []
    for donate in (False, True):
        steps = {
            name: compiled_step(optimizer, loss, params, donate)
            for name, optimizer in optimizers.items()
        }
        own, values = dict.fromkeys(steps, np.inf), {}
        for name in 3 * list(steps):
            times, counts, values[name] = train(
                steps[name][0], optimizers[name], params
            )
            own[name] = min(own[name], np.median(times - counts * evaluation))
        for name, (_, seconds) in steps.items():
            ratio = own[name] / own["optax.lbfgs"]
            rows.append((name, donate, 1e3 * own[name], ratio, seconds, values[name]))
    common.table(("optimizer", "donated", "own ms", "ratio", "compile s", "loss"), rows)


if __name__ == "__main__":
    main()
