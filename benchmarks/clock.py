"""The default against the clock: a softmax regression, and CUTEst as a whole.

python benchmarks/clock.py [softmax] [cutest]

Compilation is not timed. NLopt is left out of CUTEst, where it hangs on CYCLOOCFLS.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

from harness import peers
from harness.common import best_times, start, table
from problems import cutest as cutest_problems
from problems.cutest import GTOL, MAXFEV

SOLVERS = {
    "vmjax default": peers.ours,
    "Optax": peers.optax_lbfgs,
    "JAXopt": peers.jaxopt,
    "Optimistix": peers.optimistix,
    "SciPy L-BFGS-B": peers.scipy_minimize,
}


def softmax():
    from sklearn.datasets import load_digits

    print("Softmax regression on the digits, n = 650, to 1e-6\n")
    images, labels = load_digits(return_X_y=True)
    images = jnp.asarray(images / 16)

    def loss(w):
        logits = images @ w[:640].reshape(64, 10) + w[640:]
        errors = optax.softmax_cross_entropy_with_integer_labels(logits, labels)
        return errors.mean() + 5e-4 * w[:640] @ w[:640]

    makers = {**SOLVERS, "NLopt L-BFGS": peers.nlopt}
    solvers = {name: make(loss, GTOL, MAXFEV) for name, make in makers.items()}
    x0 = jnp.zeros(650)
    times = best_times({name: lambda f=f: f(x0) for name, f in solvers.items()}, 3)
    rows = []
    for name, solve in solvers.items():
        x, nfev = solve(x0)
        passed = bool(np.abs(jax.grad(loss)(x)).max() <= GTOL)
        rows.append((name, passed, int(nfev), 1e3 * times[name]))
    table(["solver", "solved", "evaluations", "ms"], rows)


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
    for part in sys.argv[1:] or ("softmax", "cutest"):
        {"softmax": softmax, "cutest": cutest}[part]()
