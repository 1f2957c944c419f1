"""The default, with no tolerance, on CUTEst in float32: is every success real?

A success is judged in float64. It is *stationary* if the gradient there is no more
than 100 times what float32 can resolve: the larger of its own rounding error and of
what rounding x does to it. It is *at the minimum* if polishing in float64 gains less
than 1% of |f|, or less than a millionth of what f had fallen.
"""

import collections
import sys

import jax
import numpy as np

import vmjax
from harness import runner
from harness.common import start, table
from problems import cutest as cutest_problems


def solve_in_float32(problem):
    with jax.enable_x64(False):
        single = cutest_problems.Problem(problem.source)
        x0 = np.asarray(problem.x0, np.float32)
        result = vmjax.minimize(single.fun, x0, maxfev=cutest_problems.MAXFEV)
        return jax.device_get(result)


def is_stationary(problem, x, g32):
    def gradient(x):
        return np.asarray(problem.value_and_grad(x)[1])

    x, rng = x.astype(float), np.random.default_rng(0)
    g = gradient(x)
    ulp = 2.0**-23 * np.maximum(np.abs(x), 2.0**-23 * np.abs(problem.x0).max())
    moved = [gradient(x + ulp * rng.choice([-1, 1], x.size)) for _ in range(4)]
    resolution = max(np.abs(other - g).max() for other in (g32, *moved))
    return np.abs(g).max() <= 100 * resolution


def is_minimum(problem, x):
    f0, f = (float(problem.value_and_grad(v)[0]) for v in (problem.x0, x.astype(float)))
    polished = runner.run(problem, x0=x.astype(float), maxfev=500).f
    return f - polished <= max(0.01 * abs(f), 1e-6 * (f0 - f))


def main(size="all"):
    statuses, flagged = collections.Counter(), collections.defaultdict(list)
    for problem in cutest_problems.unconstrained(size):
        result = solve_in_float32(problem)
        status = vmjax.Status(int(result.status))
        statuses[status.name] += 1
        if not np.isfinite(result.x).all():
            flagged["x not finite"].append(problem.name)
        elif not np.isfinite(result.fun) and result.nfev > 1:
            flagged["f not finite, though it was at the start"].append(problem.name)
        elif status == vmjax.Status.CONVERGED:
            if not is_stationary(problem, result.x, result.jac):
                flagged["success, not stationary"].append(problem.name)
            elif not is_minimum(problem, result.x):
                flagged["success, stationary, above the minimum"].append(problem.name)
    table(["status", "problems"], statuses.most_common())
    table(["fault", "problems"], [(k, " ".join(v)) for k, v in flagged.items()])


if __name__ == "__main__":
    start(cache=True)
    main(*sys.argv[1:])
