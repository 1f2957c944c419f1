"""The 54 NIST StRD nonlinear regression runs, against SciPy and Optimistix.

python benchmarks/nist.py FOLDER, the folder that holds the 27 .dat files.

Every solver gets exact Jacobians. Each run is repeated from starts whose entries
are moved at random by up to 3%.
"""

import argparse
import collections
import warnings

import jax
import numpy as np
import optimistix
import scipy.optimize

import vmjax
from harness import common
from problems.nist import MODELS, digits, read

BUDGET = 5000


def ours(data):
    @jax.jit
    def run(x0):
        result = vmjax.least_squares(data.residuals, x0)
        return result.x, result.nfev + result.nhev, result.success, result.stderr

    return run


def with_scipy(data, **options):
    residuals, jacobian = jax.jit(data.residuals), jax.jit(jax.jacfwd(data.residuals))

    def run(x0):
        result = scipy.optimize.least_squares(
            lambda x: np.asarray(residuals(x)),
            x0,
            lambda x: np.asarray(jacobian(x)),
            **options,
        )
        return result.x, result.nfev

    return run


def with_optimistix(data):
    solver = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)

    @jax.jit
    def run(x0):
        solution = optimistix.least_squares(
            lambda x, _: data.residuals(x), solver, x0, max_steps=BUDGET, throw=False
        )
        return solution.value, solution.stats["num_steps"]

    return run


TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": BUDGET}
SOLVERS = {
    "vmjax, default": ours,
    "SciPy, default": with_scipy,
    "SciPy, 1e-15": lambda data: with_scipy(data, **TIGHT),
    "Optimistix LM, 1e-8": with_optimistix,
}


def measure(make, datasets, repeats):
    """A row of the table, and every output from NIST's own starts."""
    rng, outputs = np.random.default_rng(2024), []
    solved = evaluations = moved_evaluations = 0
    missed = collections.Counter()
    for data in datasets:
        run = make(data)
        for start in data.starts:
            x, count, *more = run(start)
            outputs.append((data, x, *more))
            solved += digits(x, data.certified) >= 6
            evaluations += int(count)
            for shift in rng.uniform(-0.03, 0.03, (repeats, len(start))):
                x, count, *_ = run(start * (1 + shift))
                missed[data.name] += digits(x, data.certified) < 6
                moved_evaluations += int(count)
    mean = len(outputs) - missed.total() / repeats
    worst = ", ".join(f"{name} {n}" for name, n in missed.most_common(3) if n)
    return [solved, evaluations, mean, moved_evaluations // repeats, worst], outputs


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--repeats", type=int, default=10)
    parser.add_argument("--only", default="", help="a part of a solver's name")
    options = parser.parse_args()
    common.start(cache=True)
    warnings.simplefilter("ignore", RuntimeWarning)
    datasets = [read(options.folder, name) for name in MODELS]
    results = {
        name: measure(make, datasets, options.repeats)
        for name, make in SOLVERS.items()
        if options.only in name
    }
    header = ["Solver", "Runs to 6 digits", "Evaluations", "Moved: runs"]
    common.table(
        [*header, "Moved: evaluations", "Most missed"],
        [[name, *row] for name, (row, _) in results.items()],
    )
    if "vmjax, default" in results:
        outputs = results["vmjax, default"][1]
        print("Successes reported:", sum(bool(output[2]) for output in outputs))
        for what, column, field in ("x", 1, "certified"), ("stderr", 3, "deviations"):
            found = [
                (digits(o[column], getattr(o[0], field)), o[0].name) for o in outputs
            ]
            fewest = ", ".join(f"{name} {d:.1f}" for d, name in sorted(found)[:4])
            print(f"Fewest digits of {what}: {fewest}")


if __name__ == "__main__":
    main()
