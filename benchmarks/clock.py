"""The default against the clock, on CUTEst as a whole.

python benchmarks/clock.py

Compilation is not timed. NLopt is left out of CUTEst, where it hangs on CYCLOOCFLS.
"""

import sys
import time

import jax

from harness import peers
from harness.common import start, table
from problems import cutest as cutest_problems
from problems.cutest import GTOL, MAXFEV

SOLVERS = {
    "vmjax default": peers.ours,
    "Optax": peers.optax_lbfgs,
    "JAXopt": peers.jaxopt,
    "Optimistix": peers.optimistix,
    "SciPy L-BFGS-B": peers.scipy_minimize,
}


def seconds(make, problem):
    solve = make(problem.fun, GTOL, MAXFEV)
    solve = (
        solve.lower(problem.x0).compile()
        if hasattr(solve, "lower")
        else solve.warm(problem.x0)
    )
    began = time.perf_counter()
    jax.block_until_ready(solve(problem.x0))
    return time.perf_counter() - began


def cutest():
    """A peer is stopped once it has used 1.2 times our time for the whole set."""
    print("CUTEst, all problems in turn\n")
    problems = cutest_problems.unconstrained()
    ours = {problem: seconds(peers.ours, problem) for problem in problems}
    total = sum(ours.values())
    rows = [("vmjax default", len(problems), total, total)]
    for name, make in list(SOLVERS.items())[1:]:
        spent, done = 0.0, []
        for problem in sorted(problems, key=ours.get, reverse=True):
            spent += seconds(make, problem)
            done.append(problem)
            if spent > 1.2 * total:
                break
        rows.append((name, len(done), spent, sum(map(ours.get, done))))
        print(rows[-1], file=sys.stderr)
    table(["solver", "problems run", "seconds", "our seconds on those"], rows)


if __name__ == "__main__":
    start(cache=True)
    cutest()
