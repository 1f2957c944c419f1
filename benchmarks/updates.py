"""Updates, scalings and step controls on the CUTEst problems with n <= 200.

python benchmarks/updates.py [survey] [named] [regions]
"""

import functools
import sys

import numpy as np

import vmjax
from harness import runner
from harness.common import start, table
from harness.kept import kept
from harness.runner import ratio, solved
from problems import cutest as cutest_problems
from problems.cutest import SMALL

BUDGET = 1000
COSTLY = ("DMN15102LS", "DMN15103LS")

# The rows and columns of Table 1 of Luksan and Spedicato (2000).
ETAS = (
    "bfgs",
    "dfp",
    "hoshino",
    "davidon",
    "preconvex",
    "sr1-bfgs",
    "byrd-liu-nocedal",
)
SCALINGS = ("none", "first", "interval")
NAMED = {name: m for name, m in vmjax.METHODS.items() if isinstance(m, vmjax.Broyden)}


@functools.cache
def problems():
    return [p for p in cutest_problems.unconstrained("small") if p.name not in COSTLY]


def outcomes(method, search=None, largest=SMALL):
    def run(problem):
        return runner.run(problem, method, search, maxfev=BUDGET)

    chosen = [problem for problem in problems() if problem.n <= largest]
    return kept(f"updates {method!r} {search!r}", run, chosen)


def scaled(eta, scaling, secant="plain"):
    factor = "c/b" if eta == "dfp" else "sqrt(c/a)"
    return vmjax.Broyden(eta, scaling, factor, secant=secant)


def survey():
    baseline = outcomes(scaled("bfgs", "first"))
    columns = [(s, secant) for secant in ("plain", "nonquadratic") for s in SCALINGS]
    found = {eta: [outcomes(scaled(eta, *c)) for c in columns] for eta in ETAS}
    for title, cell in {
        "Evaluations against BFGS scaled once": lambda c: ratio(c, baseline),
        "Problems solved": solved,
    }.items():
        print(f"{title}\n")
        rows = [[eta, *map(cell, cells)] for eta, cells in found.items()]
        table(["eta", *SCALINGS, *(f"{s}, (2.4)" for s in SCALINGS)], rows)

    print("Interval against first-step scaling, on the problems that both solve\n")
    rows = []
    for eta in ETAS:
        interval, first = (outcomes(scaled(eta, s)) for s in ("interval", "first"))
        pairs = zip(interval, first, strict=True)
        both = np.array([(a.nfev, b.nfev) for a, b in pairs if a.solved and b.solved])
        rows.append((eta, ratio(interval, first), both[:, 0].sum() / both[:, 1].sum()))
    table(["eta", "geometric mean of ratios", "ratio of totals"], rows)


def compare(found):
    baseline = found["bfgs"]
    rows = [(k, solved(v), f"{ratio(v, baseline):.2f}") for k, v in found.items()]
    table(["method", f"solved of {len(baseline)}", "evaluations against bfgs"], rows)


def named():
    compare({name: outcomes(method) for name, method in NAMED.items()})


def regions():
    print("Trust regions and the baselines, n <= 50\n")

    measure = functools.partial(outcomes, largest=50)
    found = {}
    for name in ("bfgs", "lbfgs"):
        found[name] = measure(name)
        found[f"{name}, trust region"] = measure(name, vmjax.TrustRegion())
    compare(
        found | {name: measure(name) for name in ("sr1", "psb", "lsr1", "ldfp", "cg")}
    )


if __name__ == "__main__":
    start(cache=True)
    parts = {"survey": survey, "named": named, "regions": regions}
    for name in sys.argv[1:] or parts:
        parts[name]()
