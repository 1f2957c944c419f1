"""Random curve fits in any units and from careless starts, beside SciPy.

python benchmarks/careless_fits.py [--seed 0] [--count 40] [--verbose]

`count` fits are drawn for each model of problems/curves.py. Both solvers have their
default options.
"""

import argparse
import collections
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import vmjax
from harness import common
from problems.curves import MODELS, draw


def ours(model, dtype):
    @jax.jit
    def fit(x0, t, y):
        result = vmjax.least_squares(lambda p: model.curve(p, t, jnp) - y, x0)
        return result.x, result.success, result.nfev

    return lambda case: fit(*(v.astype(dtype) for v in (case.x0, case.t, case.y)))


def with_scipy(case):
    try:
        result = scipy.optimize.least_squares(case.residuals, case.x0)
    except ValueError:  # The residuals are not finite at the start.
        return case.x0, False, 1
    return result.x, result.success, result.nfev


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--verbose", action="store_true", help="list our misses")
    options = parser.parse_args()
    common.start(cache=True)
    warnings.simplefilter("ignore", RuntimeWarning)
    rows = collections.defaultdict(list)
    for name, model in MODELS.items():
        solvers = {"SciPy, float64": with_scipy}
        solvers |= {f"vmjax, {d}": ours(model, d) for d in ("float64", "float32")}
        for i, case in enumerate(draw(name, options.count, options.seed)):
            for label, solver in solvers.items():
                x, success, nfev = jax.device_get(solver(case))
                right, false = case.judge(x, success)
                if solver is with_scipy:
                    theirs = right
                elif options.verbose and (not right or not success or nfev > 500):
                    found = f"{right=} {false=} success={success} nfev={nfev}"
                    print(name, i, case.start, label, found, x / case.units)
                elsewhere = success and not right and not false
                rows[label].append([right, false, elsewhere, theirs > right, nfev])
    header = ["Solver", "Fits", "Right", "False successes", "Other minima or plateaus"]
    header += ["Lost where SciPy is right", "Median evaluations", "Most"]
    table = []
    for label, row in rows.items():
        *flags, nfev = np.array(row, int).T
        counts = [*np.sum(flags, axis=1), int(np.median(nfev)), nfev.max()]
        table.append([label, len(row), *counts])
    common.table(header, table)


if __name__ == "__main__":
    main()
