"""Evaluations of each method of `least_squares`, by kind of problem.

python benchmarks/least_squares_methods.py NIST_FOLDER [METHOD ...]

The residuals are padded with zeros to one length and evaluated on the host, so that
each method is compiled once for each n. Nothing shows as linear there, so projection is
off. A second derivative counts as an evaluation.
"""

import dataclasses
import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np

import vmjax
from harness import common
from problems import nist as nist_problems
from problems import residual as residual_problems
from vmjax._methods.gauss_newton.names import NAMED

M, BUDGET = 250, 2000
GaussNewton = vmjax.GaussNewton
NAMES = """hybrid lm gauss-newton simple-bfgs cumulative-bfgs structured-bfgs
structured-dfp structured-psb totally-structured-sr1 totally-structured-bfgs
totally-structured-dfp totally-structured-psb factorized"""
METHODS = {
    **{name: NAMED[name] for name in NAMES.split()},
    "hybrid, no acceleration": GaussNewton(acceleration=None),
    "hybrid, exact acceleration": GaussNewton(acceleration="exact"),
    "hybrid, line search": GaussNewton(damped=False),
    "hybrid, secant new": GaussNewton(secant="new"),
    "hybrid, scaling clipped": GaussNewton(scaling="clipped"),
    **{f"hybrid, switch {s}": GaussNewton(switch=s) for s in (0.0005, 0.2)},
    "lm, no acceleration": GaussNewton(None, acceleration=None),
}


def runs(folder):
    """The kind, residuals, start and certified answer of each run."""
    for name in nist_problems.MODELS:
        data = nist_problems.read(folder, name)
        residuals = data.residuals
        yield from (("NIST", residuals, x0, data.certified) for x0 in data.starts)
    for kind in ("LARGE", "SMALL"):
        for residuals, x0 in getattr(residual_problems, kind).values():
            yield kind, residuals, np.array(x0, float), None


@functools.cache
def padded(residuals):
    """Functions for r, J and the second derivatives."""

    def values(x):
        r = residuals(x)
        return jnp.pad(r, (0, M - len(r)))

    return [
        jax.jit(f) for f in (values, jax.jacfwd(values), jax.jacfwd(jax.jacfwd(values)))
    ]


def solver(method, problems):
    def on_host(order, i, x):
        return padded(problems[int(i)][1])[order](x)

    @functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
    def derivative(order, i, x):
        shape = jax.ShapeDtypeStruct((M, *x.shape * order), x.dtype)
        return jax.pure_callback(functools.partial(on_host, order), shape, i, x)

    @derivative.defjvp
    def _(order, inputs, tangents):
        return derivative(order, *inputs), derivative(order + 1, *inputs) @ tangents[1]

    @jax.jit
    def run(x0, i):
        residuals = functools.partial(derivative, 0, i)
        result = vmjax.least_squares(residuals, x0, method=method, maxfev=BUDGET)
        return result.x, result.success, result.nfev + result.nhev

    return run


def row(name, problems):
    run = solver(dataclasses.replace(METHODS[name], projection=False), problems)
    totals = {kind: np.zeros(2, int) for kind, *_ in problems}
    for i, (kind, _, x0, certified) in enumerate(problems):
        x, solved, evaluations = run(np.asarray(x0), i)
        if certified is not None:
            solved = nist_problems.digits(x, certified) >= 6
        totals[kind] += int(evaluations), int(not solved)
    return [name, *(f"{n} ({lost})" if lost else n for n, lost in totals.values())]


def main(folder, *names):
    common.start(cache=True)
    problems = list(runs(folder))
    print("Evaluations (failures)\n")
    header = ["Method", "NIST, 54 runs", "Large residuals, 8", "Small residuals, 9"]
    common.table(header, [row(name, problems) for name in names or METHODS])


if __name__ == "__main__":
    main(*sys.argv[1:])
