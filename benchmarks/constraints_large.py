"""The default call with constraints against SLSQP and trust-constr, up to n = 2000.

python benchmarks/constraints_large.py draws|sif2jax [solver ...] [--only REGEX]

The solvers are vmjax, vmjax-float32, SLSQP and trust-constr; "vmjax:bfgs" names a
method. Each outcome is kept in benchmarks/results/, so delete a solver's file there to
run it again. Times are CPU seconds without compilation, and each solver is stopped
after `--seconds` of them.
"""

import argparse
import functools
import json
import re
import sys
import time
import warnings

import jax
import numpy as np
from scipy import optimize, sparse

import vmjax
from harness import common
from problems import applications, constrained

# The draws of each family at each size.
SIZES = {50: 4, 150: 4, 300: 4, 800: 2, 2000: 2}
# From this size on, vmjax and trust-constr are told the pattern of a sparse Jacobian.
MIN_PATTERNED = 500
# The violation and the stationarity that count as solved.
TOLERANCES = {"float64": (1e-6, 1e-5), "float32": (1e-4, 1e-2)}


def draws(first_seed):
    for family in applications.FAMILIES:
        for n, count in SIZES.items():
            for seed in range(first_seed, first_seed + count):
                make = functools.partial(applications.draw, family, n, seed)
                yield f"{family.__name__} {n} {seed}", make


def pattern_of(problem):
    return problem.pattern if len(problem.numbers.x0) >= MIN_PATTERNED else None


_compiled, _clock = {}, {}


def by_vmjax(problem, seconds, dtype="float64", method=None):
    def solve(numbers):
        fun, values = problem.model.in_units(numbers)
        found = vmjax.minimize(
            fun,
            numbers.x0,
            bounds=vmjax.Bounds(*numbers.box),
            constraints=vmjax.Constraint(values, *numbers.limits, pattern_of(problem)),
            method=method,
            maxiter=3000,
            callback=lambda _: time.process_time() > _clock["deadline"],
        )
        return found.x, found.status, found.nfev

    with jax.enable_x64(dtype == "float64"):
        numbers = jax.tree.map(lambda v: np.asarray(v, dtype), problem.numbers)
        key = problem.model, len(numbers.x0), dtype, method
        if key not in _compiled:
            _compiled.clear()
            _compiled[key] = jax.jit(solve).lower(numbers).compile()
        began = time.process_time()
        _clock["deadline"] = began + seconds
        x, status, nfev = jax.device_get(_compiled[key](numbers))
    status = vmjax.Status(int(status))
    name = "TIME" if status == vmjax.Status.CALLBACK else status.name
    return x, name, int(nfev), time.process_time() - began


@functools.partial(jax.jit, static_argnums=(0, 1))
def _derivative(model, name, numbers, x, *more):
    fun, values = model.in_units(numbers)
    mode = jax.jacrev if numbers.limits.shape[1] < x.size else jax.jacfwd

    def curvature(function, v):
        return jax.jvp(jax.grad(function), (x,), (v,))[1]

    return {
        "f": lambda: jax.value_and_grad(fun)(x),
        "c": lambda: values(x),
        "J": lambda: mode(values)(x),
        "Hv": lambda v: curvature(fun, v),
        "Wv": lambda weights, v: curvature(lambda x: weights @ values(x), v),
    }[name](*more)


class OutOfTime(Exception):
    pass


def by_scipy(problem, seconds, method):
    """With exact derivatives, and for trust-constr exact Hessian products."""
    numbers, deadline = jax.device_put(problem.numbers), np.inf
    x0, box, limits = problem.numbers[1:4]
    last, count = x0, 0

    def call(name, *args):
        if time.process_time() > deadline:
            raise OutOfTime
        found = _derivative(problem.model, name, numbers, *args)
        return jax.tree.map(np.array, found)

    def fun(x):
        nonlocal count
        count += 1
        return call("f", x)

    def note(intermediate_result):
        nonlocal last
        last = intermediate_result.x.copy()

    def hess(x, weights):
        def times(v):
            return call("Wv", x, weights, np.ravel(v).astype(float))

        return sparse.linalg.LinearOperator((len(x),) * 2, times, dtype=float)

    form, more = np.asarray, {"options": {"ftol": 1e-12, "maxiter": 3000}}
    call("f", x0), call("J", x0), (c := call("c", x0))
    if method == "trust-constr":
        call("Hv", x0, x0), call("Wv", x0, c, x0)
        form = np.asarray if pattern_of(problem) is None else sparse.csr_array
        more = {
            "hessp": lambda x, v: call("Hv", x, v.astype(float)),
            "options": {"gtol": 1e-12, "xtol": 1e-12, "maxiter": 3000},
        }
    limited = optimize.NonlinearConstraint(
        lambda x: call("c", x),
        *limits,
        lambda x: form(call("J", x)),
        hess if "hessp" in more else None,
    )
    began = time.process_time()
    deadline = began + seconds
    try:
        with warnings.catch_warnings(action="ignore"):
            found = optimize.minimize(
                fun,
                x0,
                jac=True,
                method=method,
                bounds=optimize.Bounds(*box) if np.isfinite(box).any() else None,
                constraints=limited,
                callback=note,
                **more,
            )
        last, status = found.x, "CONVERGED" if found.success else "FAILED"
    except OutOfTime:
        status = "TIME"
    except (ValueError, RuntimeError):  # trust-constr's, for NaN or a singular matrix
        status = "FAILED"
    return last, status, count, time.process_time() - began


def run(solver, problem, seconds):
    name, _, method = solver.partition(":")
    if not name.startswith("vmjax"):
        return by_scipy(problem, seconds, name)
    return by_vmjax(problem, seconds, name[6:] or "float64", method or None)


def outcomes(label, solver, problems, seconds):
    path = common.RESULTS / f"constraints {label} {solver} {seconds:g}.json"
    known = json.loads(path.read_text()) if path.exists() else {}
    for name, make in problems:
        if name not in known:
            x, *told = run(solver, problem := make(), seconds)
            known[name] = [len(x), *told, *applications.errors(problem, x)]
            print(solver, name, *known[name], file=sys.stderr, flush=True)
            path.parent.mkdir(exist_ok=True)
            path.write_text(json.dumps(known))
    return [known[name] for name, _ in problems]


def summary(solver, found, limit):
    n, status, _, seconds, _, violation, gain = map(np.array, zip(*found, strict=True))
    feasible, stationary = TOLERANCES["float32" if "float32" in solver else "float64"]
    solved = (violation <= feasible) & (gain <= stationary)
    wrong = np.sum((status == "CONVERGED") & ~solved)
    unclaimed = np.sum((status != "CONVERGED") & solved)
    counts = solved.sum(), unclaimed, wrong, np.sum((status == "TIME") & ~solved)
    in_time = np.sum(solved & (seconds <= 1.1 * limit))
    return solver, len(n), *counts, in_time, float(np.median(seconds))


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("set", choices=["draws", "sif2jax"])
    parser.add_argument("solvers", nargs="*")
    parser.add_argument("--only", default="")
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--seconds", type=float, default=10)
    chosen = parser.parse_args()
    common.start(cache=True)
    problems = (
        draws(chosen.first_seed) if chosen.set == "draws" else constrained.large()
    )
    problems = [pair for pair in problems if re.search(chosen.only, pair[0])]
    limit = chosen.seconds
    rows = [
        summary(solver, outcomes(chosen.set, solver, problems, limit), limit)
        for solver in chosen.solvers or ["vmjax", "SLSQP", "trust-constr"]
    ]
    header = "Solver", "Problems", "Solved", "Of these, not claimed", "False successes"
    common.table((*header, "Stopped", "Solved in time", "Median seconds"), rows)
