"""What the benchmarks share: float64, a timer and Markdown tables."""

import os
import platform
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

RESULTS = Path(__file__).parents[1] / "results"


def start(x64=True, cache=False):
    """Set the precision and say what the figures are measured on.

    With `cache`, compiled programs are kept on disk: not for timing compilation.
    """
    jax.config.update("jax_enable_x64", x64)
    if cache:
        folder = os.environ.get("VMJAX_BENCHMARK_CACHE", str(RESULTS / "compiled"))
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    print(
        f"JAX {jax.__version__}, backend {jax.default_backend()}, "
        f"{jax.device_count()} device(s), {os.cpu_count()} {platform.machine()} "
        f"cores, {'float64' if x64 else 'float32'}\n"
    )


def best_times(calls, repeats=5):
    """The shortest time of each call. Calls take turns, so drift hits all alike."""
    for call in calls.values():
        jax.block_until_ready(call())
    times = dict.fromkeys(calls, np.inf)
    for _ in range(repeats):
        for name, call in calls.items():
            began = time.perf_counter()
            jax.block_until_ready(call())
            times[name] = min(times[name], time.perf_counter() - began)
    return times


def iteration_times(makers, x0, few, many, repeats):
    """The difference of a long and a short solve, which leaves out the set-up.

    `make(k)` gives a solve of k iterations, which returns x and its count.
    """
    solves = {(name, k): make(k) for name, make in makers.items() for k in (few, many)}
    for (name, k), solve in solves.items():
        assert solve(x0)[1] >= k, f"{name} ended before iteration {k}"
    spans = best_times({key: lambda f=f: f(x0) for key, f in solves.items()}, repeats)
    return {k: (spans[k, many] - spans[k, few]) / (many - few) for k in makers}


def table(header, rows):
    def cell(value):
        return f"{value:.3g}" if isinstance(value, float) else str(value)

    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(cell, row)) + " |")
    print(flush=True)


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values)))) if len(values) else np.nan


def quadratic(n):
    curvature = jnp.linspace(1.0, 1e4, n)
    return lambda x: 0.5 * jnp.sum(curvature * x * x)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
