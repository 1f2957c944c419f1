"""4096 small constrained problems at once, against a loop over SLSQP and slsqp-jax.

python benchmarks/constraints_speed.py [COUNT]

Each is a portfolio of 8 assets: the best return for a cap on the variance, with weights
that are not negative and sum to one. An answer counts if it is feasible to 1e-6 and its
return is within 1e-6 of the best feasible one that any solver found.
"""

import importlib.util
import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import vmjax
from harness import common

N = 8
START = np.full(N, 1 / N)


def draw(count):
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(count, N, N)) / N**0.5
    covariances = factors @ factors.mT + 0.1 * np.eye(N)
    caps = START @ covariances @ START * rng.uniform(1, 2, count)
    return rng.uniform(0.5, 1.5, (count, N)), covariances, caps


def by_vmjax(gains, covariance, cap):
    return vmjax.minimize(
        lambda w: -gains @ w,
        START,
        bounds=vmjax.Bounds(0, None),
        constraints=[
            vmjax.Constraint(jnp.sum, 1, 1),
            vmjax.Constraint(lambda w: w @ covariance @ w, upper=cap),
        ],
    ).x


def by_slsqp(gains, covariance, cap):
    ones = np.ones(N)
    return optimize.minimize(
        lambda w: -gains @ w,
        START,
        jac=lambda w: -gains,
        method="SLSQP",
        bounds=optimize.Bounds(0, np.inf),
        constraints=[
            {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": lambda w: ones},
            {
                "type": "ineq",
                "fun": lambda w: cap - w @ covariance @ w,
                "jac": lambda w: -2 * covariance @ w,
            },
        ],
        options={"ftol": 1e-12},
    ).x


def by_slsqp_jax(gains, covariance, cap):
    import optimistix
    from slsqp_jax import SLSQP

    solver = SLSQP(
        eq_constraint_fn=lambda w, _: w.sum()[None] - 1,
        n_eq_constraints=1,
        ineq_constraint_fn=lambda w, _: (cap - w @ covariance @ w)[None],
        n_ineq_constraints=1,
        bounds=np.array([[0, np.inf]] * N),
    )
    return optimistix.minimise(
        lambda w, _: (-gains @ w, None),
        solver,
        jnp.asarray(START),
        has_aux=True,
        max_steps=100,
        throw=False,
    ).value


def main(count):
    common.start()
    gains, covariances, caps = data = draw(count)
    solvers = {
        "vmjax under vmap": jax.jit(jax.vmap(by_vmjax)),
        "SLSQP in a loop": lambda *data: np.array(list(map(by_slsqp, *data))),
    }
    if importlib.util.find_spec("slsqp_jax"):
        solvers["slsqp-jax under vmap"] = jax.jit(jax.vmap(by_slsqp_jax))
    returns = {}
    for name, solve in solvers.items():
        w = np.asarray(solve(*data))
        excess = np.einsum("ki,kij,kj->k", w, covariances, w) - caps
        violation = np.max([excess, abs(w.sum(1) - 1), -w.min(1)], axis=0)
        returns[name] = np.where(violation <= 1e-6, np.sum(gains * w, axis=1), -np.inf)
    best = np.max(list(returns.values()), axis=0)
    calls = {name: lambda solve=solve: solve(*data) for name, solve in solvers.items()}
    times = common.best_times(calls, 2)
    rows = [
        (name, int(np.sum(returns[name] >= best - 1e-6)), times[name]) for name in times
    ]
    common.table(("Solver", f"Solved, of {count}", "Seconds"), rows)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 4096)
