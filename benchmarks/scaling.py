"""Time and memory as the number of variables grows.

python benchmarks/scaling.py
"""

import jax
import jax.numpy as jnp

import vmjax
from harness.common import best_times, start, table


def scaling():
    print("Time and memory of lbfgs with 10 pairs, the whole result kept\n")
    rows = []
    for n in (10**5, 10**6, 10**7):

        def solve(x0, curvature, maxiter):
            def fun(x):
                return 0.5 * jnp.sum(curvature * x * x)

            return vmjax.minimize(fun, x0, method="lbfgs", gtol=0.0, maxiter=maxiter)

        data = jnp.ones(n), jnp.linspace(1.0, 1e4, n)
        run = jax.jit(solve).lower(*data, 1).compile()
        memory = run.memory_analysis()
        vectors = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / (8 * n)
        calls = {k: lambda k=k, run=run, data=data: run(*data, k).fun for k in (2, 17)}
        times = best_times(calls, 2)
        rows.append((n, (times[17] - times[2]) / 15 / n * 1e9, vectors))
    table(["n", "ns an iteration and variable", "vectors of memory"], rows)


if __name__ == "__main__":
    start()
    scaling()
