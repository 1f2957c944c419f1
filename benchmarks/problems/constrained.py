"""The constrained problems of sif2jax, and a judge of answers to the small ones."""

import functools
import importlib
import re
import sys
import zlib

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import optimize, sparse

from problems import applications
from problems.cutest import subpackage

FEASIBLE, STATIONARY = 1e-6, 1e-5
# sif2jax's inequalities are c >= 0, but those of these families are c <= 0.
AT_MOST_ZERO = "CLEUVEN", "CMPC", "ROSEPETAL", "TRO"


class Problem:
    """Minimize fun(x) with values(x) between 0 and `upper`, and x in `box`."""

    def __init__(self, source):
        self.name, self.source = source.name, source
        x0, self._unravel = ravel_pytree(source.y0)
        self.x0, self.n = np.asarray(x0, float), x0.size
        sides = source.bounds or (np.full(self.n, -np.inf), np.full(self.n, np.inf))
        self.box = [np.asarray(ravel_pytree(side)[0], float) for side in sides]
        counts = [
            sum(leaf.size for leaf in jax.tree.leaves(part))
            for part in jax.eval_shape(source.constraint, source.y0)
        ]
        self.upper = np.repeat([0, np.inf], counts)
        self.equalities = counts[0]

    def fun(self, x):
        return self.source.objective(self._unravel(x), self.source.args)

    def values(self, x):
        return ravel_pytree(self.source.constraint(self._unravel(x)))[0].astype(x.dtype)

    @functools.cached_property
    def _all(self):
        def both(x):
            return jnp.append(self.fun(x), self.values(x))

        return jax.jit(lambda x: (both(x), jax.jacrev(both)(x)))

    def evaluate(self, x):
        """f, its gradient, the constraints' values and their Jacobian."""
        values, rows = map(np.array, self._all(np.asarray(x, float)))
        return values[0], rows[0], values[1:], rows[1:]

    def start(self, seed=1):
        """The standard start, or for a seed other than 0 one moved by about 10%."""
        noise = np.random.default_rng([seed, zlib.crc32(self.name.encode())])
        size = np.where(self.x0 == 0, 1, np.abs(self.x0)) * (seed != 0)
        return np.clip(self.x0 + 0.1 * size * noise.normal(size=self.n), *self.box)

    def errors(self, x):
        """The largest violation, and what no multipliers explain of the gradient.

        The multipliers are fitted here, with the right signs, to what is active. The
        rest of the gradient is measured against max(1, max|g|).
        """
        _, g, c, jacobian = self.evaluate(x)
        if not all(np.isfinite(v).all() for v in (x, g, c, jacobian)):
            return np.inf, np.inf
        k, eye = self.equalities, np.eye(self.n)
        slack = np.concatenate([c, -c[:k], x - self.box[0], self.box[1] - x])
        normals = np.vstack([jacobian, -jacobian[:k], eye, -eye])[slack <= FEASIBLE]
        lengths = np.linalg.norm(normals, axis=1)
        normals = normals[lengths > 0] / lengths[lengths > 0, None]
        rest = g
        if len(normals):
            rest = g - optimize.nnls(normals.T, g, maxiter=10_000)[0] @ normals
        return max(-slack.min(), 0), np.abs(rest).max() / max(1, np.abs(g).max())

    def is_solved(self, x):
        violation, rest = self.errors(np.asarray(x, float))
        return bool(violation <= FEASIBLE and rest <= STATIONARY)


def problems():
    sources = subpackage("_constrained_minimisation").constrained_minimisation_problems
    return [Problem(p) for p in sources if re.fullmatch(r"(HS|BT)\d+", p.name)]


def _as_draw(source):
    """In its own units, with the pattern of its Jacobian at a random point."""
    problem = Problem(source)
    model = applications.Model(
        lambda x, _: problem.fun(x), lambda x, _: problem.values(x)
    )
    limits = np.stack([np.zeros_like(problem.upper), problem.upper])
    if problem.name.startswith(AT_MOST_ZERO):
        limits = -limits[::-1]
    x0, box = np.clip(problem.x0, *problem.box), np.array(problem.box)
    pattern = sparse.csr_array(problem.evaluate(problem.start())[3] != 0)
    numbers = applications.Numbers(None, x0, box, limits)
    return applications.Draw(problem.name, model, numbers, pattern)


def large():
    """The name and a maker of each problem with 200 to 2000 variables."""
    sources = subpackage("_constrained_minimisation").constrained_minimisation_problems
    classes = vars(importlib.import_module("sif2jax._problem"))
    vars(sys.modules["sif2jax"]).update(
        {name: value for name, value in classes.items() if name.startswith("Abstract")}
    )
    sources += subpackage("_quadratic_problems").constrained_quadratic_problems
    for name, source in {source.name: source for source in sources}.items():
        start = jax.eval_shape(lambda source=source: source.y0)
        if 200 <= sum(leaf.size for leaf in jax.tree.leaves(start)) <= 2000:
            yield name, functools.partial(_as_draw, source)


def is_held_out(problem):
    """Odd numbers were not tuned on. Variants of a problem share its number."""
    return int(re.search(r"\d+", problem.name)[0]) % 2 == 1


def slsqp(problem, x0):
    """SciPy's answer, its claim, and the number of points that it evaluated."""
    at = functools.cache(lambda key: problem.evaluate(np.frombuffer(key)))
    k = problem.equalities

    def part(which, rows=...):
        return lambda x: at(x.tobytes())[which][rows].copy()

    kinds = {"eq": slice(k), "ineq": slice(k, None)}
    found = optimize.minimize(
        lambda x: at(x.tobytes())[0],
        x0,
        jac=part(1),
        method="SLSQP",
        bounds=optimize.Bounds(*problem.box),
        constraints=[
            {"type": kind, "fun": part(2, rows), "jac": part(3, rows)}
            for kind, rows in kinds.items()
            if problem.upper[rows].size
        ],
        options={"ftol": 1e-12, "maxiter": 3000},
    )
    return found.x, bool(found.success), found.nfev
