"""Do the papers' claims hold? Evaluations on CUTEst, at equal memory.

python benchmarks/papers.py [dense] [shifted] [reference] [corrected]
    [subspace] [options] [table3]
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
from problems.cutest import GTOL, MAXFEV

SCALABLE = """ARWHEAD BDQRTIC BOX BROYDN3DLS BROYDN7D CHAINWOO COSINE CURLY10 DIXMAANB
DIXMAANE1 DIXMAANH DIXMAANJ DIXMAANM1 DIXMAANP DIXON3DQ DQDRTIC DQRTIC EDENSCH EG2
ENGVAL1 FLETBV3M FLETCHCR GENHUMPS GENROSE LIARWHD NONCVXU2 NONDQUAR POWER SPARSINE
SROSENBR TOINTGSS WOODS"""


@functools.cache
def problems(n):
    """The scalable problems at size n, a multiple of 12 to suit their blocks."""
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


def named(name, vectors=20, **settings):
    """The named method, keeping that many vectors."""
    method = vmjax.METHODS[name]
    if method.traits.limited_memory:
        paired = not isinstance(method, vmjax.LimitedShifted | vmjax.Subspace)
        settings["memory"] = vectors // 2 if paired else vectors
    return dataclasses.replace(method, **settings)


def outcomes(method, chosen):
    """`method` is one of ours, or NLopt's as (algorithm, vectors)."""

    def run(problem):
        if isinstance(method, tuple):
            return peer(lambda p: peers.nlopt(p.fun, GTOL, MAXFEV, *method))(problem, 0)
        return runner.run(problem, method, pad=False)

    return kept(f"papers {method!r}", run, chosen)


def versus(method, baseline, n):
    """Ratios of evaluations, on the problems that the baseline solves.

    The papers divide totals. A failure adds the whole budget to the total, and is
    left out of the geometric mean.
    """
    pairs = zip(problems(n), outcomes(baseline, problems(n)), strict=True)
    chosen = [p for p, outcome in pairs if outcome.solved]
    base, new = outcomes(baseline, chosen), outcomes(method, chosen)
    total = sum(o.nfev if o.solved else MAXFEV for o in new)
    cell = f"{total / sum(o.nfev for o in base):.2f}, {ratio(new, base):.2f}"
    failures = len(new) - solved(new)
    return f"{cell} ({failures})" if failures else cell


def compare(title, methods, baseline, columns):
    """`columns` are (n, vectors); methods are functions of the number of vectors."""
    print(f"{title}: ratio of totals, geometric mean ratio (failures)\n")
    header = ["method"]
    for n, vectors in columns:
        count = solved(outcomes(baseline(vectors), problems(n)))
        header.append(f"n = {n}, {count} problems")
    rows = [
        [name, *(versus(make(m), baseline(m), n) for n, m in columns)]
        for name, make in methods.items()
    ]
    table(header, rows)


def by_name(*names):
    return {name: functools.partial(named, name) for name in names}


def with_settings(name, **settings):
    label = ", ".join([name, *(f"{k}={v!r}" for k, v in settings.items())])
    return {label: functools.partial(named, name, **settings)}


LBFGS = functools.partial(named, "lbfgs")


def dense():
    methods = by_name("shifted-bfgs", "shifted-hybrid", "shifted-dfp")
    methods |= by_name("subspace-bfgs")
    once = functools.partial(named, "bfgs", scaling="first")
    compare("Against BFGS scaled once", methods, once, [(48, 100)])


def shifted():
    variants = ("t1", "sbc", "snsbc", "nsbc", "dvsbc", "nbc")
    methods = by_name(*(f"shifted-{v}" for v in variants), "var1", "var2")
    compare("Against L-BFGS; 10 and 20 vectors", methods, LBFGS, [(48, 10), (192, 20)])
    methods = by_name("shifted-snsbc", "var2")
    compare("Against L-BFGS; 20 vectors", methods, LBFGS, [(1008, 20)])


def reference():
    methods = {}
    for algorithm in ("LD_VAR1", "LD_VAR2"):
        methods[f"NLopt {algorithm}"] = lambda m, algorithm=algorithm: (algorithm, m)
    compare("Against L-BFGS; 20 vectors", methods, LBFGS, [(192, 20)])


def corrected():
    methods = by_name("mbns", "bns-subsequent", "bns-previous")
    methods |= with_settings("bns-previous", max_asymmetry=100)
    methods |= with_settings("lbfgs", scaling="geometric")
    compare("Against L-BFGS; 5 pairs", methods, LBFGS, [(1008, 10)])


def subspace():
    methods = by_name("gcg", "gcg-restart", "gcg-scaled", "reduced-hessian")
    compare("Against L-BFGS; 20 vectors", methods, LBFGS, [(192, 20)])


def options():
    methods = with_settings("gcg", basis="gradients")
    methods |= with_settings("reduced-hessian", tolerance=1e-4)
    for dependent in ("exchange", "tilt"):
        methods |= with_settings("reduced-hessian", dependent=dependent)
    for discard in ("qr", "reflect-oldest", "reflect-least"):
        methods |= with_settings("reduced-hessian", discard=discard)
    compare("Against L-BFGS; 20 vectors", methods, LBFGS, [(192, 20)])


def table3():
    """The problems of Table 3 of Buhmann and Siegel, with m = 10, mostly smaller."""
    names = ("NCB20", "CURLY10", "CURLY20", "CURLY30", "INDEFM", "NONCVXU2")
    chosen = []
    for name in names:
        module = cutest_problems.subpackage(
            f"_unconstrained_minimisation.{name.lower()}"
        )
        n = 5010 if name == "NCB20" else 1000
        chosen.append(cutest_problems.Problem(getattr(module, name)(n=n)))
    methods = {"lbfgs": named("lbfgs")}
    methods["lbfgs, geometric"] = named("lbfgs", scaling="geometric")
    methods |= {name: named(name, 10) for name in ("gcg-restart", "gcg-scaled")}
    rows = [
        [
            name,
            *(o.nfev if o.solved else f"{o.gradient:.0e}" for o in outcomes(m, chosen)),
        ]
        for name, m in methods.items()
    ]
    table(["method", *names], rows)


if __name__ == "__main__":
    start(cache=True)
    parts = (dense, shifted, reference, corrected, subspace, options, table3)
    for part in sys.argv[1:] or [part.__name__ for part in parts]:
        {part.__name__: part for part in parts}[part]()
