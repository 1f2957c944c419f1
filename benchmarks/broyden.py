"""The dense Broyden class: a physics-informed network, and the cost of an iteration.

python benchmarks/broyden.py [losses] [time] [iteration]
"""

import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np

import vmjax
from harness.common import best_times, iteration_times, quadratic, start, table
from harness.peers import ours

WIDTHS = (1, 20, 20, 1)
POINTS = np.linspace(0, 1, 100)
BUDGET = 2000
SEEDS = 7


def weights(seed):
    rng = np.random.default_rng(seed)
    return [
        (jnp.asarray(rng.normal(size=(m, k)) / np.sqrt(m)), jnp.zeros(k))
        for m, k in itertools.pairwise(WIDTHS)
    ]


def network(layers, x):
    h = x[:, None]
    for w, b in layers[:-1]:
        h = jnp.tanh(h @ w + b)
    return (h @ layers[-1][0] + layers[-1][1])[:, 0]


def derivative(u):
    return lambda x: jax.jvp(u, (x,), (jnp.ones_like(x),))[1]


def solution(x):
    return jnp.sin(jnp.pi * x) + 0.5 * jnp.sin(4 * jnp.pi * x)


def loss(layers):
    """u'' = solution'' on [0, 1], with u = 0 at both ends."""
    x = jnp.asarray(POINTS)
    error = derivative(derivative(lambda x: network(layers, x) - solution(x)))(x)
    return jnp.mean(error**2) + jnp.mean(network(layers, jnp.array([0.0, 1.0])) ** 2)


def train(method):
    def solve(layers):
        result = vmjax.minimize(loss, layers, method=method, gtol=0.0, maxfev=BUDGET)
        return result.fun, result.nfev

    return jax.jit(solve)


def train_peer():
    """Each Optimistix step is one evaluation."""
    import optimistix
    import ssbroyden_optimistix

    solver = ssbroyden_optimistix.SSBroyden(rtol=0.0, atol=0.0)

    def solve(layers):
        found = optimistix.minimise(
            lambda x, _: loss(x), solver, layers, max_steps=BUDGET, throw=False
        )
        return found.state.f_info.f, found.stats["num_steps"]

    return jax.jit(solve)


def losses(names=("ssbroyden", "hoshino", "bfgs", "lbfgs")):
    print(f"Loss of a 481-weight network after {BUDGET} evaluations, {SEEDS} seeds\n")
    solvers = {name: train(name) for name in names}
    solvers["ssbroyden-optimistix"] = train_peer()
    rows = []
    for name, solve in solvers.items():
        f, nfev = np.array([solve(weights(seed)) for seed in range(SEEDS)]).T
        rows.append((name, np.median(f), f.min(), f.max(), int(nfev.min())))
    table(["solver", "median", "lowest", "highest", "fewest evaluations"], rows)


def time():
    print(f"Time for those {BUDGET} evaluations, compiled\n")
    layers, peer = weights(0), "ssbroyden-optimistix"
    solvers = {"ssbroyden": train("ssbroyden"), peer: train_peer()}
    calls = {name: lambda s=s: s(layers) for name, s in solvers.items()}
    times = best_times(calls, 3)
    rows = [(name, t, t / times[peer]) for name, t in times.items()]
    table(["solver", "s", "against the peer"], rows)


def baseline(n, count):
    """Read the matrix once, for a product, and rewrite it once, in place."""

    def trip(_, carry):
        h, x = carry
        hx = h @ x
        return h + jnp.outer(hx, x), hx

    def run(x):
        return jax.lax.fori_loop(0, count, trip, (jnp.diag(x), x / n))[1], count

    return jax.jit(run)


def iteration(n=2000):
    print(f"Time an iteration, n = {n}\n")
    makers = {"baseline": lambda k: baseline(n, k)}
    for name in ("bfgs", "ssbroyden"):
        makers[name] = lambda k, name=name: ours(quadratic(n), 0.0, None, k, name)
    times = iteration_times(makers, jnp.ones(n), 10, 110, 5)
    rows = [(name, t * 1e3, t / times["baseline"]) for name, t in times.items()]
    table(["method", "ms", "against the baseline"], rows)


if __name__ == "__main__":
    start(cache=True)
    parts = {"losses": losses, "time": time, "iteration": iteration}
    for name in sys.argv[1:] or parts:
        parts[name]()
