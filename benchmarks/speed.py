"""Time, compile time and memory beside the peers.

python benchmarks/speed.py [iteration] [large] [small] [vmap] [compile] [scaling]
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import vmjax
from harness import peers
from harness.common import best_times, rosenbrock, start, table
from harness.peers import ours

BUDGET = 10**6


def quadratic(n):
    curvature = jnp.linspace(1.0, 1e4, n)
    return lambda x: 0.5 * jnp.sum(curvature * x * x)


def versus_fastest(times, unit, scale):
    fastest = min(
        t for name, t in times.items() if not name.startswith(("vm", "baseline"))
    )
    rows = [(name, t * scale, fastest / t) for name, t in times.items()]
    table(["solver", unit, "speed against the fastest peer"], rows)


def baseline(fun, n, count):
    """Two passes over 10 stored pairs, and the objective."""

    def trip(_, carry):
        pairs, x = carry
        f, g = jax.value_and_grad(fun)(x)
        return pairs, (pairs @ g / (1 + f)) @ pairs

    pairs = jnp.full((2 * peers.MEMORY, n), 1e-2 / n**0.5)
    run = jax.jit(lambda pairs, x: jax.lax.fori_loop(0, count, trip, (pairs, x))[1])
    return lambda x: run(pairs, x)


def per_iteration(makers, n, few, many, repeats):
    """The difference of a long and a short solve, which leaves out the set-up."""
    x0, calls = jnp.ones(n), {}
    for name, make in makers.items():
        for count in (few, many):
            calls[name, count] = lambda solve=make(count): solve(x0)  # noqa: B008
    times = best_times(calls, repeats)
    return {
        name: (times[name, many] - times[name, few]) / (many - few) for name in makers
    }


def iteration(n=10**4, few=20, many=320, repeats=7):
    print(f"Time an iteration, n = {n}, 10 pairs\n")
    fun = quadratic(n)
    makers = {
        "vmjax lbfgs": lambda k: ours(fun, 0.0, maxiter=k, method="lbfgs"),
        "vmjax default": lambda k: ours(fun, 0.0, maxiter=k),
        "Optax": lambda k: peers.optax_lbfgs(fun, 0.0, BUDGET, k),
        "JAXopt": lambda k: peers.jaxopt(fun, 0.0, BUDGET, k),
        "Optimistix (a trial)": lambda k: peers.optimistix(fun, 0.0, k),
        "SciPy": lambda k: peers.scipy_minimize(fun, 0.0, BUDGET, k),
        "baseline": lambda k: baseline(fun, n, k),
    }
    versus_fastest(per_iteration(makers, n, few, many, repeats), "ms", 1e3)


def large():
    iteration(10**6, 11, 36, 2)


def contenders(gtol):
    return {
        "vmjax": ours(rosenbrock, gtol),
        "vmjax lbfgs": ours(rosenbrock, gtol, method="lbfgs"),
        "Optax": peers.optax_lbfgs(rosenbrock, gtol, 1000),
        "JAXopt L-BFGS": peers.jaxopt(rosenbrock, gtol, 1000),
        "JAXopt BFGS": peers.jaxopt(rosenbrock, gtol, 1000, dense=True),
        "Optimistix L-BFGS": peers.optimistix(rosenbrock, gtol, 1000),
        "Optimistix BFGS": peers.optimistix(rosenbrock, gtol, 1000, dense=True),
    }


def race(solvers, x0, repeats):
    times = best_times({k: lambda f=f: f(x0) for k, f in solvers.items()}, repeats)
    fastest = min(t for name, t in times.items() if not name.startswith("vmjax"))
    rows = []
    for name, solve in solvers.items():
        x, nfev = solve(x0)
        gradients = jax.vmap(jax.grad(rosenbrock))(jnp.atleast_2d(x))
        solved = int(np.sum(np.max(np.abs(gradients), axis=1) <= 1e-6))
        time_ = times[name]
        rows.append((name, solved, float(np.mean(nfev)), 1e3 * time_, fastest / time_))
    table(
        ["solver", "solved", "evaluations", "ms", "speed against the fastest peer"],
        rows,
    )


def small():
    print("One Rosenbrock solve, n = 10, to 1e-6, under jit\n")
    race(contenders(1e-6), jnp.tile(jnp.array([-1.2, 1.0]), 5), 300)


def vmap():
    print("4096 Rosenbrock problems, n = 8, to 1e-6, under plain vmap\n")
    x0 = jnp.asarray(np.random.default_rng(0).uniform(-2, 2, (4096, 8)))
    # One stuck lane holds up a peer's batch, so they get a short budget, and Optimistix
    # its own stopping rule too. JAXopt, which is slower still, is left out.
    solvers = {
        "vmjax": ours(rosenbrock, 1e-6),
        "Optax": peers.optax_lbfgs(rosenbrock, 1e-6, 256),
        "Optimistix BFGS": peers.optimistix(rosenbrock, 1e-6, 256, dense=True),
        "Optimistix BFGS, its own test at 1e-6": peers.optimistix(
            rosenbrock, 1e-6, 256, dense=True, own_test=True
        ),
    }
    race({k: jax.jit(jax.vmap(f)) for k, f in solvers.items()}, x0, 3)


def compile():
    print("Tracing and compiling a Rosenbrock solve\n")
    rows = []
    for n in (10, 10**4):
        times = {}
        for _ in range(3):
            for name in ("vmjax", "Optax"):
                jax.clear_caches()
                solve, x0 = contenders(1e-6)[name], np.ones(n)
                began = time.perf_counter()
                solve.lower(x0).compile()
                times[name] = min(times.get(name, np.inf), time.perf_counter() - began)
        rows.append(
            (n, times["vmjax"], times["Optax"], times["vmjax"] / times["Optax"])
        )
    table(["n", "vmjax, s", "Optax, s", "ratio"], rows)


def scaling():
    print("Time and memory of lbfgs with 10 pairs, the whole result kept\n")
    rows = []
    for n in (10**5, 10**6, 10**7):

        def solve(x0, curvature, maxiter):
            def fun(x):
                return 0.5 * jnp.sum(curvature * x * x)

            return vmjax.minimize(fun, x0, method="lbfgs", gtol=0.0, maxiter=maxiter)

        data = jnp.ones(n), jnp.linspace(1.0, 1e4, n)
        run = jax.jit(solve).lower(*data, 1).compile()
        memory = run.memory_analysis()
        vectors = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / (8 * n)
        calls = {k: lambda k=k, run=run, data=data: run(*data, k).fun for k in (2, 17)}
        times = best_times(calls, 2)
        rows.append((n, (times[17] - times[2]) / 15 / n * 1e9, vectors))
    table(["n", "ns an iteration and variable", "vectors of memory"], rows)


if __name__ == "__main__":
    start()
    parts = {f.__name__: f for f in (iteration, large, small, vmap, compile, scaling)}
    for part in sys.argv[1:] or parts:
        parts[part]()
