"""The default call with constraints against SLSQP, on 105 small test problems.

python benchmarks/constraints.py [padded]

Compiling a solve for each problem takes some ten minutes. With `padded` one compiled
solve serves for all: it calls the problem back, which gets fixed variables and idle
constraints up to a common shape.
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np

import vmjax
from harness import common
from problems import constrained

N, M = 16, 16


def solve(fun, values, x0, box, upper):
    limited = vmjax.Constraint(values, 0, upper)
    result = vmjax.minimize(fun, x0, bounds=vmjax.Bounds(*box), constraints=limited)
    return result.x, result.status, result.nfev


def directly(problem, x0):
    return solve(problem.fun, problem.values, x0, problem.box, problem.upper)


def padded(problems):
    @functools.lru_cache(1)
    def at(index, key):
        problem = problems[index]
        f, g, c, jacobian = problem.evaluate(np.frombuffer(key)[: problem.n])
        values, rows = np.ones(1 + M), np.zeros((1 + M, N))
        values[: 1 + c.size] = f, *c
        rows[: 1 + c.size, : g.size] = g, *jacobian
        return values, rows

    @jax.jit
    def compiled(index, *start_and_limits):
        def both(x):
            """Linear in x, with the problem's values and slopes at this x."""
            here = jax.lax.stop_gradient(x)
            values, rows = jax.pure_callback(
                lambda index, x: at(int(index), np.asarray(x).tobytes()),
                (jnp.zeros(1 + M), jnp.zeros((1 + M, N))),
                index,
                here,
            )
            return values + rows @ (x - here)

        return solve(lambda x: both(x)[0], lambda x: both(x)[1:], *start_and_limits)

    def run(problem, x0):
        x0, *box = (np.pad(v, (0, N - problem.n)) for v in (x0, *problem.box))
        upper = np.append(problem.upper, [np.inf] * (M - problem.upper.size))
        x, *rest = compiled(problems.index(problem), x0, box, upper)
        return np.asarray(x)[: problem.n], *rest

    return run


def main(problems, run):
    outcomes = {"vmjax": [], "SLSQP": []}
    for problem in problems:
        x0 = problem.start()
        x, status, nfev = jax.device_get(run(problem, x0))
        found = {
            "vmjax": (x, status == 0, nfev),
            "SLSQP": constrained.slsqp(problem, x0),
        }
        for name, (x, claimed, count) in found.items():
            outcomes[name].append((problem.is_solved(x), claimed, count))
        line = (
            problem.name,
            vmjax.Status(int(status)).name,
            outcomes["vmjax"][-1][0],
            nfev,
        )
        print(*line, file=sys.stderr, flush=True)

    held_out = np.array(list(map(constrained.is_held_out, problems)))
    halves = {"tuning": ~held_out, "held out": held_out, "all": held_out | True}
    rows = []
    for half, chosen in halves.items():
        peer_solved, _, peer_counts = np.array(outcomes["SLSQP"])[chosen].T
        for name, outcome in outcomes.items():
            solved, claimed, counts = np.array(outcome)[chosen].T
            ratio = common.geometric_mean(
                (counts / peer_counts)[solved & peer_solved > 0]
            )
            figures = solved.sum(), np.sum(claimed > solved), np.median(counts), ratio
            rows.append((half, chosen.sum(), name, *figures))
    header = "Half", "Problems", "Solver", "Solved", "False successes"
    common.table((*header, "Median evaluations", "Against SLSQP"), rows)


if __name__ == "__main__":
    common.start(cache=True)
    problems = constrained.problems()
    main(problems, padded(problems) if "padded" in sys.argv else directly)
