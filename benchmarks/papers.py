"""Do the papers' claims hold? Evaluations on their own problems, and on CUTEst.

python benchmarks/papers.py [sizing] [survey] [dense] [shifted] [reference]
    [corrected] [subspace] [options] [table3]
"""

import dataclasses
import functools
import sys

import vmjax
from cutest import peer
from harness import peers, runner
from harness.common import start, table
from harness.kept import kept
from harness.runner import ratio, solved
from problems import cutest as cutest_problems
from problems import luksan, test28
from problems.cutest import GTOL
from updates import scaled

BUDGET = 10_000
SCALABLE = """ARWHEAD BDQRTIC BOX BROYDN3DLS BROYDN7D CHAINWOO COSINE CURLY10 DIXMAANB
DIXMAANE1 DIXMAANH DIXMAANJ DIXMAANM1 DIXMAANP DIXON3DQ DQDRTIC DQRTIC EDENSCH EG2
ENGVAL1 FLETBV3M FLETCHCR GENHUMPS GENROSE LIARWHD NONCVXU2 NONDQUAR POWER SPARSINE
SROSENBR TOINTGSS WOODS"""


@functools.cache
def scalable(n):
    """The scalable CUTEst problems, at the multiple of 12 that their blocks need."""
    n = {50: 48, 200: 192, 1000: 1008}[n]
    sizes = {
        "CHAINWOO": {"n": n, "ns": n // 2 - 1},
        "WOODS": {"n": n, "ns": n // 4},
        "ENGVAL1": {"_n": n},
        "TOINTGSS": {"_n": n},
    }
    return [
        cutest_problems.Problem(type(p.source)(**sizes.get(p.name, {"n": n})))
        for p in cutest_problems.unconstrained("large")
        if p.name in SCALABLE.split()
    ]


def collections(n, with_test28=True):
    sets = {"Test 14": luksan.at_size(n), "CUTEst": scalable(n)}
    if with_test28 and test28.PATH and n < 1000:
        return {"Test 28": test28.at_size(n), **sets}
    return sets


def named(name, vectors=20, **settings):
    """The named method, keeping that many vectors."""
    method = vmjax.METHODS[name]
    if method.traits.limited_memory:
        paired = not isinstance(method, vmjax.LimitedShifted | vmjax.Subspace)
        settings["memory"] = vectors // 2 if paired else vectors
    return dataclasses.replace(method, **settings)


def by_name(vectors, *names):
    return {name: named(name, vectors) for name in names}


def with_settings(vectors, name, **settings):
    label = ", ".join([name, *(f"{k}={v!r}" for k, v in settings.items())])
    return {label: named(name, vectors, **settings)}


def outcomes(method, problems):
    """`method` is one of ours, or NLopt's as (algorithm, vectors)."""

    def run(problem):
        if isinstance(method, tuple):
            solver = peers.nlopt(problem.fun, GTOL, BUDGET, *method)
            return peer(lambda _: solver, BUDGET)(problem, 0)
        return runner.run(problem, method, maxfev=BUDGET)

    return kept(f"papers {method!r}", run, problems)


def versus(method, baseline, problems):
    """Two ratios of evaluations and the failures, on the problems that either solves.

    The papers divide totals, in which a failure counts for what it spent. The
    geometric mean leaves failures out.
    """
    pairs = zip(outcomes(baseline, problems), outcomes(method, problems), strict=True)
    base, new = zip(*((a, b) for a, b in pairs if a.solved or b.solved), strict=True)
    total = sum(o.nfev for o in new) / sum(o.nfev for o in base)
    return f"{total:.2f}", f"{ratio(new, base):.2f}", len(new) - solved(new)


def compare(title, methods, baseline, n, with_test28=True):
    sets = collections(n, with_test28)
    counts = (f"{solved(outcomes(baseline, v))} of {k}" for k, v in sets.items())
    print(f"{title}, n = {n}. It solves {' and '.join(counts)}.\n")
    header = [f"{k}: {what}" for k in sets for what in ("total", "mean", "failures")]
    rows = [
        [name, *(x for v in sets.values() for x in versus(method, baseline, v))]
        for name, method in methods.items()
    ]
    table(["method", *header], rows)


def sizing():
    """Methods 10, 12 and 13 against method 1 of Dennis and Wolkowicz (1993)."""
    methods = by_name(None, "dennis-wolkowicz", "sized-bfgs", "sized-dfp")
    compare("Against unscaled BFGS", methods, vmjax.Broyden("bfgs", "none"), 50)


def survey():
    """From Table 1 of Luksan and Spedicato (2000)."""
    methods = {
        "BFGS, interval": scaled("bfgs", "interval"),
        "(2.33), interval, (2.4)": scaled(
            "byrd-liu-nocedal", "interval", "nonquadratic"
        ),
    }
    compare("Against BFGS scaled once", methods, scaled("bfgs", "first"), 50)


def dense():
    """Tables 1 to 3 of section 3.6 of Vlcek and Luksan (2002)."""
    methods = by_name(100, "shifted-bfgs", "shifted-hybrid", "shifted-dfp")
    methods |= by_name(100, "subspace-bfgs")
    compare("Against BFGS scaled once", methods, named("bfgs", scaling="first"), 50)


def shifted():
    """Tables 1 to 3 of their section 4.4."""
    names = [f"shifted-{v}" for v in ("t1", "sbc", "snsbc", "nsbc", "dvsbc", "nbc")]
    names += ["var1", "var2", "reduced-hessian", "lbfgs-diagonal"]
    for n, vectors in ((50, 10), (200, 20), (1000, 20)):
        title = f"Against L-BFGS with {vectors} vectors"
        compare(title, by_name(vectors, *names), named("lbfgs", vectors), n)


def reference():
    """The authors' own code, as NLopt has it."""
    methods = {f"NLopt {name}": (name, 20) for name in ("LD_VAR1", "LD_VAR2")}
    title = "Against L-BFGS with 20 vectors"
    compare(title, methods, named("lbfgs"), 200, with_test28=False)


def corrected():
    """Table 2 of Vlcek and Luksan (2011)."""
    methods = by_name(10, "bns-subsequent", "bns-previous", "mbns", "lbfgs-diagonal")
    methods |= with_settings(10, "bns-previous", max_asymmetry=100)
    compare("Against L-BFGS with 5 pairs", methods, named("lbfgs", 10), 1000)


UNSCALED = named("lbfgs", scaling="none", initial=1.0)


def subspace():
    """Table 2 of Buhmann and Siegel (2020): 10 vectors against 10 pairs."""
    methods = by_name(10, "gcg", "gcg-restart", "gcg-scaled")
    compare("Against L-BFGS from H0 = I", methods, UNSCALED, 200)
    compare("Against L-BFGS scaled by s'y / y'y", methods, named("lbfgs"), 200)


def options():
    """Algorithm 6 of Buhmann and Siegel, and section 2 of Vlcek and Luksan (2002)."""
    methods = by_name(20, "reduced-hessian")
    methods |= with_settings(20, "gcg", basis="gradients")
    methods |= with_settings(20, "reduced-hessian", tolerance=1e-4)
    for dependent in ("exchange", "tilt"):
        methods |= with_settings(20, "reduced-hessian", dependent=dependent)
    for discard in ("qr", "reflect-oldest", "reflect-least"):
        methods |= with_settings(20, "reduced-hessian", discard=discard)
    title = "Against L-BFGS with 20 vectors"
    compare(title, methods, named("lbfgs"), 200, with_test28=False)


def table3():
    """The problems of Table 3 of Buhmann and Siegel, all but the first smaller."""
    problems = [cutest_problems.ncb20()]
    sizes = {"CURLY10": 200, "CURLY20": 200, "CURLY30": 200}
    for name, n in (sizes | {"INDEFM": 1000, "NONCVXU2": 1000}).items():
        module = f"_unconstrained_minimisation.{name.lower()}"
        source = getattr(cutest_problems.subpackage(module), name)
        problems.append(cutest_problems.Problem(source(n=n)))
    methods = {"lbfgs, H0 = I": UNSCALED}
    methods |= with_settings(20, "lbfgs", scaling="geometric") | by_name(20, "lbfgs")
    methods |= by_name(10, "gcg-restart", "gcg-scaled")
    columns = [outcomes(method, problems) for method in methods.values()]
    rows = [
        [p.name, p.n, *(o.nfev if o.solved else "fails" for o in found)]
        for p, *found in zip(problems, *columns, strict=True)
    ]
    table(["problem", "n", *methods], rows)


if __name__ == "__main__":
    start(cache=True)
    parts = (sizing, survey, dense, shifted, reference, corrected)
    parts += (subspace, options, table3)
    for part in sys.argv[1:] or [part.__name__ for part in parts]:
        {part.__name__: part for part in parts}[part]()
