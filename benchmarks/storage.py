"""What storing the pairs in float32 costs in evaluations.

python benchmarks/storage.py [cutest] [scaled]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import vmjax
from harness import runner
from harness.common import geometric_mean, start, table
from problems.cutest import unconstrained

METHODS = {
    "float64": vmjax.DiagonalLBFGS(),
    "float32": vmjax.DiagonalLBFGS(storage="float32"),
}


def cutest():
    problems = unconstrained("large")
    outcomes = {k: [runner.run(p, m) for p in problems] for k, m in METHODS.items()}
    rows = [
        (name, runner.solved(own), runner.ratio(own, outcomes["float64"]))
        for name, own in outcomes.items()
    ]
    table(["pairs", f"solved of {len(problems)}", "evaluations"], rows)


def chain(x, units, weight, coupling):
    u = x * units - 1
    return weight * jnp.sum(
        jnp.sqrt(1 + u * u) - 1 + u * u + coupling * jnp.diff(u, append=0) ** 2
    )


def scaled(n=1000, draws=8):
    """Chains with random units for f and x, and those of the variables spread."""
    solvers = {
        name: jax.jit(
            lambda *a, m=m: vmjax.minimize(
                chain, jnp.zeros(n), a, method=m, maxfev=5000
            )
        )
        for name, m in METHODS.items()
    }
    rng, rows = np.random.default_rng(0), []
    for decades in (0, 3, 6, 9, 12):
        counts = {name: [] for name in solvers}
        for _ in range(draws):
            units = 10 ** (rng.uniform(0, decades, n) + rng.uniform(-20, 20))
            given = units, 10 ** rng.uniform(-40, 40), 10 ** rng.uniform(0, 3)
            for name, solve in solvers.items():
                result = solve(*given)
                right = result.success and np.allclose(result.x * units, 1, atol=1e-5)
                counts[name].append(int(result.nfev) if right else np.nan)
        wide, narrow = map(np.array, counts.values())
        ratio = narrow / wide
        solved = [int(np.isfinite(v).sum()) for v in (wide, narrow)]
        rows.append((decades, *solved, geometric_mean(ratio[np.isfinite(ratio)])))
    header = "decades", f"float64 solves, of {draws}", "float32 solves", "evaluations"
    table(header, rows)


if __name__ == "__main__":
    start(cache=True)
    for part in sys.argv[1:] or ("cutest", "scaled"):
        {"cutest": cutest, "scaled": scaled}[part]()
