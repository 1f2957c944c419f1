"""`minimize_batch` against plain `vmap`, and on a million problems.

python benchmarks/batches.py [uneven] [many]
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import vmjax
from harness import common

N, COUNT = 16, 4096
ROTATION = np.array([[0.8, 0.6], [-0.6, 0.8]])


def valley(x, depth):
    """Chained Rosenbrock with a valley of any depth: small enough for one kernel."""
    return jnp.sum(depth * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def mixed_valley(x, depth):
    """The same in rotated variables, through a matrix product, as in a model."""
    return valley((x.reshape(2, N // 2).T @ ROTATION).T.ravel(), depth)


def uneven():
    rng = np.random.default_rng(0)
    hard = rng.permutation(COUNT) < COUNT // 100
    depths = np.where(hard, 1.2e4, 0.02)
    starts = rng.uniform(-0.5, 0.5, (COUNT, N))
    rows = []
    for fun in (mixed_valley, valley):
        calls = {
            "vmap": jax.vmap(lambda x, d, f=fun: vmjax.minimize(f, x, d, gtol=1e-6)),
            "batch": lambda x, d, f=fun: vmjax.minimize_batch(f, x, d, gtol=1e-6),
        }
        calls = {
            name: jax.jit(lambda x, d, call=call: _essentials(call(x, d)))
            for name, call in calls.items()
        }
        _, nit, success = jax.device_get(calls["batch"](starts, depths))
        times = common.best_times(
            {name: lambda c=c: c(starts, depths) for name, c in calls.items()}, 3
        )
        effort = f"{nit[~hard].mean():.0f} and {nit[hard].mean():.0f}"
        ratio = times["vmap"] / times["batch"]
        rows.append((fun.__name__, effort, success.sum(), *times.values(), ratio))
    header = "objective", "iterations", "solved", "vmap s", "minimize_batch s", "ratio"
    common.table(header, rows)


def _essentials(result):
    return result.x, result.nit, result.success


def many():
    t = np.linspace(0, 3, 16)

    def error(p, y):
        return jnp.sum((p[0] * jnp.exp(-p[1] * t) + p[2] - y) ** 2)

    @jax.jit
    def fit(curves):
        options = {"in_axes": (None, 0), "gtol": 1e-6}
        return vmjax.minimize_batch(error, np.ones(3), curves, **options)

    rng, rows = np.random.default_rng(0), []
    for count in (10**4, 10**5, 10**6):
        a, k, c = rng.uniform(0.5, 2, (3, count, 1))
        noise = 0.01 * rng.normal(size=(count, t.size))
        curves = jnp.asarray(a * np.exp(-k * t) + c + noise)
        compiled = fit.lower(curves).compile()
        began = time.perf_counter()
        result = jax.block_until_ready(compiled(curves))
        seconds = time.perf_counter() - began
        working = compiled.memory_analysis().temp_size_in_bytes / 1e6
        solved = int(result.success.sum())
        rows.append((count, solved, seconds, 1e6 * seconds / count, working))
    common.table(("fits", "solved", "s", "µs a fit", "working MB"), rows)


if __name__ == "__main__":
    common.start()
    for part in sys.argv[1:] or ("uneven", "many"):
        {"uneven": uneven, "many": many}[part]()
