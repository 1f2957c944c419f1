"""States that a release stored still open, and still hold what they had learnt.

`python -m tests.test_stored VERSION` adds the file for a release; old files stay.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vmjax

FOLDER = Path(__file__).with_name("stored")
STEPS = 4


def fun(x):
    curvature = jnp.linspace(1, 30, x.size, dtype=x.dtype)
    return curvature @ jnp.cosh(x - 1) + jnp.sum(jnp.diff(x) ** 2)


def minimize(x, state):
    result = vmjax.minimize(fun, x, state=state, maxiter=STEPS)
    return result.x, result.state


@jax.jit
def train(x, state):
    optimizer = vmjax.as_optax()

    def step(_, carry):
        x, state = carry
        f, g = jax.value_and_grad(fun)(x)
        update, state = optimizer.update(g, state, x, value=f, grad=g, value_fn=fun)
        return optax.apply_updates(x, update), state

    state = optimizer.init(x) if state is None else state
    return jax.lax.fori_loop(0, STEPS, step, (x, state))


USES = {"small": (minimize, 6), "large": (minimize, 201), "optax": (train, 6)}


def by_path(name, tree):
    leaves = jax.tree.leaves_with_path(tree)
    return {name + jax.tree_util.keystr(path): leaf for path, leaf in leaves}


@pytest.mark.parametrize("name", USES)
@pytest.mark.parametrize("path", sorted(FOLDER.iterdir()), ids=lambda path: path.stem)
def test_a_stored_state_goes_on(path, name):
    advance, n = USES[name]
    like = jax.eval_shape(advance, np.zeros(n), None)
    with np.load(path) as stored:
        leaves = [stored[key] for key in by_path(name, like)]
        assert sum(key.startswith(f"{name}[") for key in stored) == len(leaves)
        expected = stored[f"{name} later"]
    x, _ = advance(*jax.tree.unflatten(jax.tree.structure(like), leaves))
    np.testing.assert_allclose(x, expected, rtol=1e-8)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    arrays = {}
    for name, (advance, n) in USES.items():
        halfway = advance(np.zeros(n), None)
        arrays |= {**by_path(name, halfway), f"{name} later": advance(*halfway)[0]}
    np.savez_compressed(FOLDER / f"{sys.argv[1]}.npz", **arrays)
