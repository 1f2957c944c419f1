"""Collectives, kernels and state in an Optax step on sharded parameters.

The counts come from the compiled program, for a step whose first trial is taken,
with every conditional going its costlier way. The objective's own are included.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import vmjax
from harness import common, hlo

LEAVES, SIZE = 4, 2**16
MOVES = "all-gather|all-to-all|collective-permute"
KERNELS = "fusion|dot|copy|concatenate|reduce|reduce-window|custom-call"


def loss(params):
    return sum(jnp.sum((v - 1) ** 2 * (1 + v**2)) for v in params)


def costs(optimizer, params):
    def step(params, state, value, grad):
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(params, updates), state

    state = optimizer.init(params)
    lowered = jax.jit(step, donate_argnums=1).lower(params, state, 1.0, params)
    text = lowered.compile().as_text()
    vectors = sum(leaf.size for leaf in jax.tree.leaves(state)) // (LEAVES * SIZE)
    return *(
        hlo.executed(text, kind) for kind in ("all-reduce", MOVES, KERNELS)
    ), vectors


def main():
    jax.config.update("jax_num_cpu_devices", 8)
    common.start(x64=False)
    mesh = jax.make_mesh((jax.device_count(),), ("x",), axis_types=(AxisType.Auto,))
    leaves = [np.zeros(SIZE, np.float32)] * LEAVES
    params = jax.device_put(leaves, NamedSharding(mesh, P("x")))
    rows = []
    for m in (10, 40):
        optimizers = {
            "vmjax.as_optax": vmjax.as_optax(vmjax.LBFGS(m)),
            "optax.lbfgs": optax.lbfgs(memory_size=m),
            "vmjax.scale_by_metric": vmjax.scale_by_metric(vmjax.LBFGS(m)),
            "optax.scale_by_lbfgs": optax.chain(optax.scale_by_lbfgs(m)),
        }
        rows += [(name, m, *costs(o, params)) for name, o in optimizers.items()]
    header = "optimizer", "m", "all-reduces", "other collectives", "kernels", "vectors"
    common.table(header, sorted(rows, reverse=True))


if __name__ == "__main__":
    main()
