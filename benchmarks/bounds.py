"""Bound-constrained minimization against SciPy's L-BFGS-B.

python benchmarks/bounds.py cutest    # problems solved, and evaluations
python benchmarks/bounds.py speed     # time an iteration at n = 100,000
"""

import argparse
import functools
import importlib
import itertools
import sys
import time
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

import vmjax
from cutest import peer
from harness import common, peers, runner
from harness.kept import kept
from problems import cutest as cutest_problems
from problems.cutest import GTOL, MAXFEV, SMALL
from vmjax._problem.problem import Box

QUADRATIC = ["BQP1VAR", "BQPGABIM", "BQPGASIM", "CVXBQP1"]
QUADRATIC += [f"NCVXBQP{k}" for k in "123"] + [f"TORSION{k}" for k in "123456ABCDEF"]


class Problem(cutest_problems.Problem):
    def __init__(self, source):
        super().__init__(source)
        self.box = Box(*(np.asarray(ravel_pytree(v)[0], float) for v in source.bounds))


def problems():
    """sif2jax's bounded problems, without importing its constrained quadratics."""
    general = cutest_problems.subpackage("_bounded_minimisation")
    group = types.ModuleType("sif2jax.cutest._quadratic_problems")
    group.__path__ = [str(Path(general.__file__).parents[1] / "_quadratic_problems")]
    sys.modules[group.__name__] = group
    quadratic = [
        getattr(importlib.import_module(f"{group.__name__}.{name.lower()}"), name)()
        for name in QUADRATIC
    ]
    return list(map(Problem, (*general.bounded_minimisation_problems, *quadratic)))


def run_ours(method, problem, seed=0):
    return runner.run(problem, method, seed=seed, box=problem.box)


def cutest(methods, seed):
    everything = problems()
    groups = {
        f"n <= {SMALL}": [p.n <= SMALL for p in everything],
        f"n > {SMALL}": [p.n > SMALL for p in everything],
        "all": [True] * len(everything),
    }
    solvers = {
        "SciPy L-BFGS-B": peer(
            lambda p: peers.scipy_minimize(p.fun, GTOL, MAXFEV, box=p.box)
        )
    }
    for name in methods:
        solvers[name] = functools.partial(run_ours, None if name == "default" else name)
    outcomes = {
        name: kept(
            f"bounds {name} {seed}", functools.partial(run, seed=seed), everything
        )
        for name, run in solvers.items()
    }
    report(groups, outcomes)


def report(groups, outcomes):
    rows = []
    for group, members in groups.items():
        chosen = {k: list(itertools.compress(v, members)) for k, v in outcomes.items()}
        baseline = chosen["SciPy L-BFGS-B"]
        for name, own in chosen.items():
            pairs = zip(own, baseline, strict=True)
            both = [(a, b) for a, b in pairs if a.solved and b.solved]
            gaps = np.array([(a.f - b.f) / max(abs(b.f), 1e-2) for a, b in both])
            rows.append(
                (
                    group,
                    name,
                    f"{runner.solved(own)} of {len(own)}",
                    runner.ratio(own, baseline),
                    sum(a.nfev for a, _ in both) / sum(b.nfev for _, b in both),
                    int(np.sum(gaps < -1e-4)),
                    int(np.sum(gaps > 1e-4)),
                )
            )
    evaluations = "evaluations, geometric mean", "evaluations, sum"
    header = "problems", "method", "solved", *evaluations, "ends lower", "ends higher"
    common.table(header, rows)


def speed(n=100_000, iterations=50):
    """A string pressed against an obstacle: its active set changes at each step."""
    t = np.linspace(0, 1, n)
    lower, x0 = 0.3 * np.sin(40 * t) - 0.2, np.zeros(n)
    load = np.random.default_rng(0).normal(size=n) / 100

    def fun(x):
        return jnp.sum(jnp.diff(x) ** 2) / 2 + load @ x

    value_and_grad = jax.jit(jax.value_and_grad(fun))
    solve = jax.jit(
        lambda x, method: vmjax.minimize(
            fun, x, method=method, bounds=vmjax.Bounds(lower, 1), maxiter=iterations
        ),
        static_argnums=1,
    )
    calls = {
        "SciPy L-BFGS-B": lambda: scipy.optimize.minimize(
            value_and_grad,
            x0,
            jac=True,
            bounds=scipy.optimize.Bounds(lower, 1),
            options={"maxiter": iterations, "ftol": 0, "gtol": 0},
            callback=lambda intermediate_result: stamps.append(time.perf_counter()),
        ),
        "default": lambda: solve(x0, None),
        "lbfgs": lambda: solve(x0, "lbfgs"),
    }
    # SciPy takes long to read its bounds, so it is timed between its callbacks.
    stamps = []
    times = common.best_times(calls, 3)
    times = {name: total / iterations for name, total in times.items()}
    times["SciPy L-BFGS-B"] = (
        np.diff(np.reshape(stamps, (-1, iterations))).mean(1).min()
    )
    rows = []
    for name, call in calls.items():
        result, ratio = call(), times["SciPy L-BFGS-B"] / times[name]
        active = int(np.sum((result.x == lower) | (result.x == 1)))
        rows.append((name, 1e3 * times[name], ratio, f"{result.fun:.4f}", active))
    common.table(("method", "ms an iteration", "speed-up", "f", "on a bound"), rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=["cutest", "speed"])
    methods = ["default", "lbfgs", "lbfgs-diagonal"]
    parser.add_argument("--methods", nargs="+", default=methods)
    parser.add_argument("--seed", type=int, default=0, help="move the starts by 5%%")
    arguments = parser.parse_args()
    common.start(cache=arguments.part == "cutest")
    cutest(arguments.methods, arguments.seed) if arguments.part == "cutest" else speed()
