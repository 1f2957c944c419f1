"""Minibatch training on scikit-learn's digits: loss against gradient evaluations.

A 64-32-10 network, batches of 64, five seeds. Each optimizer with a learning rate
gets the one of its grid whose median final loss is lowest.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from sklearn.datasets import load_digits

import vmjax
from harness import common

SEEDS, BATCH, TRAIN, MARKS = 5, 64, 1500, (200, 600, 2000)
EVERY = 10  # The steps between measurements of the whole training set.

DIGITS = load_digits()
ORDER = np.random.default_rng(0).permutation(len(DIGITS.target))
IMAGES, LABELS = np.float32(DIGITS.data[ORDER] / 16), np.int32(DIGITS.target[ORDER])


def logits(params, rows):
    hidden = jnp.tanh(jnp.asarray(IMAGES)[rows] @ params["w1"] + params["b1"])
    return hidden @ params["w2"] + params["b2"]


def loss(params, rows):
    errors = optax.softmax_cross_entropy_with_integer_labels(
        logits(params, rows), jnp.asarray(LABELS)[rows]
    )
    penalty = jnp.sum(params["w1"] ** 2) + jnp.sum(params["w2"] ** 2)
    return jnp.mean(errors) + 1e-4 * penalty


def train(optimizer, gradients, seed):
    """The evaluations so far, the training loss and the test accuracy, over time."""
    first, second, batches = jax.random.split(jax.random.key(seed), 3)
    params = {
        "w1": jax.random.normal(first, (64, 32)) / 8,
        "b1": jnp.zeros(32),
        "w2": jax.random.normal(second, (32, 10)) / 32**0.5,
        "b2": jnp.zeros(10),
    }

    def step(carry, rows):
        params, state, count = carry
        value, grad = jax.value_and_grad(loss)(params, rows)
        updates, state = optax.with_extra_args_support(optimizer).update(
            grad, state, params, value=value, grad=grad, value_fn=loss, rows=rows
        )
        count += gradients + optax.tree.get(state, "num_linesearch_steps", 0)
        return (optax.apply_updates(params, updates), state, count), None

    def stretch(carry, rows):
        params, _, count = carry = lax.scan(step, carry, rows)[0]
        right = jnp.argmax(logits(params, slice(TRAIN, None)), 1) == LABELS[TRAIN:]
        return carry, (count, loss(params, slice(TRAIN)), jnp.mean(right))

    shape = MARKS[-1] // gradients // EVERY, EVERY, BATCH
    rows = jax.random.randint(batches, shape, 0, TRAIN)
    return lax.scan(stretch, (params, optimizer.init(params), 0), rows)[1]


def summary(make, gradients, rates):
    """The best rate, and for each seed the loss at each mark and the accuracy."""
    run = jax.jit(lambda rate, seed: train(make(rate), gradients, seed))

    def marks(rate, seed):
        counts, losses, accuracy = jax.device_get(run(rate, seed))
        at = np.searchsorted(counts, MARKS, side="right") - 1
        diverged = not np.max(losses[: at[-1] + 1]) < np.log(10)
        return *np.nan_to_num(losses[at], nan=np.inf), accuracy[at[-1]], diverged

    tried = {r: np.array([marks(r, seed) for seed in range(SEEDS)]) for r in rates}
    best = min(tried, key=lambda rate: np.median(tried[rate][:, -3]))
    return best, tried[best], sum(int(t[:, -1].sum()) for t in tried.values())


def decaying(rate, gradients):
    return optax.cosine_decay_schedule(rate, MARKS[-1] // gradients)


def chained(metric, gradients):
    def make(rate):
        step = optax.scale_by_learning_rate(decaying(rate, gradients))
        return optax.chain(metric, step)

    return make, gradients


def main():
    common.start(x64=False)
    rates = (0.1, 0.3, 1.0)
    same_batch = vmjax.scale_by_metric(minibatch=True)
    optimizers = {
        "scale_by_metric(minibatch=True)": (*chained(same_batch, 2), rates),
        "optax.adam": (*chained(optax.scale_by_adam(), 1), (0.01, 0.03, 0.1)),
        "optax.scale_by_lbfgs": (*chained(optax.scale_by_lbfgs(), 1), rates),
        "optax.lbfgs": (lambda _: optax.lbfgs(), 1, (1.0,)),
        "as_optax": (lambda _: vmjax.as_optax(), 1, (1.0,)),
    }
    rows = []
    for name, (make, gradients, grid) in optimizers.items():
        rate, seeds, diverged = summary(make, gradients, grid)
        medians = map(float, np.median(seeds, axis=0)[:-1])
        rows.append((name, rate, *medians, f"{diverged} of {SEEDS * len(grid)}"))
    losses = (f"loss at {mark}" for mark in MARKS)
    common.table(("optimizer", "rate", *losses, "test accuracy", "diverged"), rows)


if __name__ == "__main__":
    main()
