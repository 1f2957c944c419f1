"""Seconds to the first answer under constraints, and to that of a changed model.

python benchmarks/constraints_first_call.py
"""

import time

import jax.numpy as jnp
import numpy as np

import vmjax
from harness import common


def seconds(loss):
    limited = (
        vmjax.Constraint(lambda x: x @ x, upper=4),
        vmjax.Constraint(jnp.sum, 1, 1),
    )
    began = time.perf_counter()
    result = vmjax.minimize(
        lambda x: jnp.sum(loss(x - np.arange(6.0))), np.zeros(6), constraints=limited
    )
    assert result.success
    return time.perf_counter() - began


if __name__ == "__main__":
    common.start()
    times = [seconds(loss) for loss in (jnp.cosh, jnp.square, jnp.square)]
    common.table(("First call", "Changed model", "The same again"), [times])
