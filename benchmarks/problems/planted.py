"""Convex constrained problems drawn at random, round a solution that is known.

Each has equalities, curved inequalities and bounds, of which some are active, and is
stated in random units. With `degenerate`, one active inequality has no multiplier and
one equality is given twice.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import vmjax


class Planted(NamedTuple):
    solution: Any
    start: Any
    slope: Any
    root: Any  # of the objective's Hessian
    normals: Any
    bends: Any  # the curvature of each constraint
    c_lower: Any
    c_upper: Any
    lower: Any
    upper: Any
    multipliers: Any
    f_unit: Any
    c_units: Any
    x_units: Any
    offset: Any

    def fun(self, x):
        z = x / self.x_units - self.solution
        r = self.root @ z
        f = self.slope @ z + jnp.sum(r**2) / 2 + jnp.sum(r**4) / 8
        return (f + self.offset) * self.f_unit

    def values(self, x):
        z = x / self.x_units - self.solution
        return (self.normals @ z - self.bends @ z**2 + 1) * self.c_units

    def error(self, x):
        return np.abs(np.asarray(x) / self.x_units - self.solution).max(axis=-1)


def draw(rng, n, m, orders=(0, 0, 0), condition=100, far=1, degenerate=False):
    """`orders` are those of the units of f, of each constraint and of each variable."""
    f_unit, c_units, x_units = (
        10.0 ** rng.uniform(-k, k, shape)
        for k, shape in zip(orders, [(), m, n], strict=True)
    )
    solution = rng.normal(size=n) * (rng.random(n) < 0.8)
    normals, bends = rng.normal(size=(m, n)), rng.random((m, n)) * rng.random((m, 1))
    equal = np.arange(m) < min(m, n) // 3
    active = equal | (rng.random(m) < 0.5)
    active &= np.cumsum(active) <= 2 * n // 3
    bends[equal] = 0
    multipliers = active * rng.uniform(0.1, 2, m)
    multipliers[equal] *= rng.choice([-1, 1], equal.sum())
    if degenerate:
        multipliers[np.flatnonzero(active & ~equal)[:1]] = 0
        normals[-1], bends[-1], multipliers[-1] = normals[0], 0, 0
        equal[-1] = active[-1] = equal[0]
    held = rng.random(n) < 0.3
    held &= np.cumsum(held) <= n // 3
    room = np.where(rng.random((2, n)) < 0.5, np.inf, rng.uniform(0.1, 3, (2, n)))
    basis = np.linalg.qr(rng.normal(size=(n, n)))[0]
    c_lower = np.where(active, 1, 1 - rng.uniform(0.1, 2, m))
    return Planted(
        solution,
        (solution + far * rng.normal(size=n)) * x_units,
        multipliers @ normals + held * rng.uniform(0.1, 2, n),
        np.geomspace(condition**-0.25, condition**0.25, n)[:, None] * basis,
        normals,
        bends,
        c_lower * c_units,
        np.where(equal, 1, np.inf) * c_units,
        (solution - np.where(held, 0, room[0])) * x_units,
        (solution + room[1]) * x_units,
        multipliers * f_unit / c_units,
        f_unit,
        c_units,
        x_units,
        rng.choice([0, 1, -1e4]),
    )


def batch(count, *shape, seed=0, dtype=float, **options):
    rng = np.random.default_rng(seed)
    drawn = [draw(rng, *shape, **options) for _ in range(count)]
    return jax.tree.map(lambda *leaves: np.stack(leaves).astype(dtype), *drawn)


def solve(p, **options):
    return vmjax.minimize(
        p.fun,
        p.start,
        bounds=vmjax.Bounds(p.lower, p.upper),
        constraints=vmjax.Constraint(p.values, p.c_lower, p.c_upper),
        **options,
    )
