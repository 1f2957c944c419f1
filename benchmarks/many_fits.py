"""Time 10,000 four-parameter fits under `vmap`, against Optimistix.

python benchmarks/many_fits.py [float32]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import vmjax
from harness import common

FITS, POINTS = 10_000, 50
T = np.linspace(-3, 3, POINTS)


def peak(p, t):
    return p[0] * jnp.exp(-0.5 * ((t - p[1]) / p[2]) ** 2) + p[3]


def residuals(p, y):
    return peak(p, T) - y


def ours(x0, y):
    result = vmjax.least_squares(residuals, x0, y)
    return result.x, result.success, result.nfev


def theirs(x0, y, tolerance):
    solver = optimistix.LevenbergMarquardt(rtol=tolerance, atol=tolerance)
    solution = optimistix.least_squares(residuals, solver, x0, y, throw=False)
    solved = solution.result == optimistix.RESULTS.successful
    return solution.value, solved, solution.stats["num_steps"]


def main(single):
    common.start(x64=not single)
    rng = np.random.default_rng(0)
    truth = rng.uniform([1, -1, 0.5, -0.5], [3, 1, 1.2, 0.5], (FITS, 4))
    ys = jax.vmap(peak, (0, None))(truth, T) + 0.05 * rng.normal(size=(FITS, POINTS))
    x0 = jnp.array([2.0, 0.0, 1.0, 0.0])
    solvers = {"vmjax, default": ours}
    for tolerance in (1e-3, 1e-5) if single else (1e-4, 1e-8):
        name = f"Optimistix LM, {tolerance:g}"
        solvers[name] = lambda x0, y, tolerance=tolerance: theirs(x0, y, tolerance)
    calls = {
        name: lambda run=jax.jit(jax.vmap(solver, (None, 0))): run(x0, ys)  # noqa: B008
        for name, solver in solvers.items()
    }
    outputs = {name: call() for name, call in calls.items()}
    times = common.best_times(calls, repeats=2)
    costs = {
        name: np.sum(jax.vmap(residuals)(x, ys) ** 2, axis=1)
        for name, (x, _, _) in outputs.items()
    }
    least = np.min(list(costs.values()), axis=0)
    common.table(
        ["Solver", "Seconds", "Successes", "At the best cost", "Mean steps", "Most"],
        [
            [
                name,
                times[name],
                int(solved.sum()),
                int(np.sum(costs[name] <= 1.001 * least)),
                float(steps.mean()),
                int(steps.max()),
            ]
            for name, (_, solved, steps) in outputs.items()
        ],
    )


if __name__ == "__main__":
    main("float32" in sys.argv[1:])
