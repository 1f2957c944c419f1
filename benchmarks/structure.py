"""The structured methods: Tables 2 and 4 of Lukšan and Spedicato (2000), and scaling.

python benchmarks/structure.py methods | fits | scaling

Times are of one compiled solve each, without compilation.
"""

import argparse
import time

import jax
import numpy as np

import vmjax
from harness import common
from problems.separable import FITS, PROBLEMS

N, GTOL, MAXFEV = 1000, 1e-6, 10_000
METHODS = [
    "lbfgs",
    "lbfgs-diagonal",
    "gcg",
    "cg",
    "newton-cg",
    "partitioned",
    "toint",
    "marwil",
    "tuma",
    "sparse-newton",
]
FIT_METHODS = [
    "matrix-free",
    "sparse",
    "sparse-marwil",
    "sparse-partitioned",
    "sparse-factorized",
    "sparse-sr1",
]


def compiled(front_door, make, method):
    fun, x0 = make(N)

    def solve(x0):
        result = front_door(fun, x0, method=method, gtol=GTOL, maxfev=MAXFEV)
        return result.nit, result.nfev, result.nhev, result.success

    return jax.jit(solve).lower(x0).compile(), x0


def measure(solve, x0):
    began = time.perf_counter()
    values = [value.item() for value in solve(x0)]
    names = ("nit", "nfev", "nhev", "solved", "seconds")
    return dict(zip(names, [*values, time.perf_counter() - began], strict=True))


def compare(front_door, problems, methods):
    runs = {
        method: {
            name: measure(*compiled(front_door, make, method))
            for name, make in problems.items()
        }
        for method in methods
    }

    def column(method, key):
        return np.array([runs[method][name][key] for name in problems])

    def cell(method, name):
        run = runs[method][name]
        return f"{run['nfev']}{'' if run['solved'] else '*'}"

    def totals(method):
        counts = (column(method, key).sum() for key in ("nit", "nfev", "nhev"))
        ours, theirs = column(method, "nfev"), column(methods[0], "nfev")
        shares = ours.sum() / theirs.sum(), common.geometric_mean(ours / theirs)
        seconds = column(method, "seconds").sum()
        return method, *counts, *shares, seconds, np.sum(~column(method, "solved"))

    header = ["Method", "Iterations", "Evaluations", "Hessian products", "Share"]
    common.table([*header, "Mean share", "Seconds", "Failures"], map(totals, methods))
    rows = ([name, *(cell(method, name) for method in methods)] for name in problems)
    common.table(["Evaluations (* unsolved)", *methods], rows)


def scaling(iterations=6):
    """The mesh's conjugate gradients are held to 20 products, or they would grow."""
    rows = []
    cases = {
        "chained Powell singular": vmjax.Partitioned(),
        "Enneper surface": vmjax.Partitioned(max_products=20, cg_tol=1e-12),
    }
    for name, method in cases.items():
        for n in (10**4, 10**5, 10**6):
            fun, x0 = jax.device_put(PROBLEMS[name](n))

            def solve(fun, x0, method=method):
                return vmjax.minimize(fun, x0, method=method, maxiter=iterations).nit

            program = jax.jit(solve).lower(fun, x0).compile()
            memory = program.memory_analysis()
            size = memory.temp_size_in_bytes + memory.argument_size_in_bytes
            times = []
            for _ in range(1 if n == 10**6 else 3):
                began = time.perf_counter()
                nit = int(program(fun, x0))
                times.append((time.perf_counter() - began) / nit)
            best = min(times)
            rows.append([name, n, best * 1e3, best / n * 1e9, round(size / n)])
    header = ["Problem", "n", "ms an iteration", "ns a variable", "Bytes a variable"]
    common.table(header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["methods", "fits", "scaling"])
    options = parser.parse_args()
    common.start(cache=True)
    if options.part == "methods":
        compare(vmjax.minimize, PROBLEMS, METHODS)
    elif options.part == "fits":
        compare(vmjax.least_squares, FITS, FIT_METHODS)
    else:
        scaling()
