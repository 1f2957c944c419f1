"""The cost of an iteration of each limited-memory method, at 20 vectors.

python benchmarks/papers_speed.py [word ...], for the methods whose names hold a word
"""

import dataclasses
import sys

import jax
import jax.numpy as jnp

import vmjax
from harness.common import best_times, start, table
from vmjax._methods.compact import TwoLoopLBFGS

N, FEW, MANY = 10**6, 3, 15
FAMILIES = TwoLoopLBFGS | vmjax.CorrectedBNS | vmjax.LimitedShifted | vmjax.Subspace
METHODS = {k: m for k, m in vmjax.METHODS.items() if isinstance(m, FAMILIES)}
METHODS["subspace-bfgs"] = dataclasses.replace(METHODS["subspace-bfgs"], memory=20)
METHODS |= {
    f"dependent={rule}": vmjax.Subspace(dependent=rule) for rule in ("exchange", "tilt")
} | {
    f"discard={rule}": vmjax.Subspace(discard=rule)
    for rule in ("qr", "reflect-oldest", "reflect-least")
}


def compiled(method):
    def solve(x0, curvature, maxiter):
        def fun(x):
            return 0.5 * jnp.sum(curvature * x * x)

        return vmjax.minimize(fun, x0, method=method, gtol=0.0, maxiter=maxiter).nfev

    vector = jax.ShapeDtypeStruct((N,), float)
    return jax.jit(solve).lower(vector, vector, 1).compile()


def main(words):
    names = [k for k in METHODS if not words or any(word in k for word in words)]
    solvers = {k: compiled(METHODS.get(k, k)) for k in ["lbfgs", *names]}
    data = jnp.ones(N), jnp.linspace(1.0, 1e4, N)
    calls = {
        (name, count): lambda solve=solve, count=count: solve(*data, count)
        for name, solve in solvers.items()
        for count in (FEW, MANY)
    }
    times = best_times(calls, 2)
    each = {k: (times[k, MANY] - times[k, FEW]) / (MANY - FEW) for k in solvers}
    rows = []
    for name, solve in solvers.items():
        vectors = solve.memory_analysis().temp_size_in_bytes / (8 * N)
        rows.append((name, 1e3 * each[name], each[name] / each["lbfgs"], vectors))
    table(["method", "ms an iteration", "against lbfgs", "vectors of memory"], rows)


if __name__ == "__main__":
    start(cache=True)
    main(sys.argv[1:])
