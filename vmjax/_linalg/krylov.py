"""Truncated, preconditioned conjugate gradients on the model g'd + d'Bd/2.

Equation (1.12) of Luksan and Spedicato (2000), and with a radius the method of
Steihaug (1983). The residual is kept in units of max|g|, so that its square neither
overflows nor underflows whatever the units of f.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from vmjax._linalg import vectors
from vmjax._linalg.vectors import Vector, dot, length, max_abs, norm, select

Linear = Callable[[Vector], Vector]


class Step(NamedTuple):
    """An approximate minimizer of a quadratic model."""

    d: Vector
    value: Array  # g'd + d'Bd/2
    products: Array  # with B


class Iterate(NamedTuple):
    step: Step
    r: Vector  # -(Bd + g) / max|g|
    p: Vector  # the direction
    rz: Array  # r'z, for the preconditioned residual z
    done: Array


def to_boundary(d: Vector, p: Vector, radius: Array) -> Array:
    """The tau >= 0 with |d + tau p| = radius, for a d inside the region."""
    size, d = length(p), d / radius
    along, room = dot(d, p / size), jnp.maximum(1 - dot(d, d), 0)
    root = jnp.sqrt(along * along + room)
    return jnp.where(along > 0, room / (root + along), root - along) * radius / size


def forcing(g_size: Array, first_g_size: Array) -> Array:
    """A relative residual that keeps Newton's method superlinear, free of units."""
    least = float(jnp.finfo(g_size.dtype).eps) ** 0.5
    return jnp.clip(jnp.sqrt(g_size / first_g_size), least, 0.1)


def ample_products(n: int) -> int:
    """Enough for n variables: exact arithmetic needs n, and rounding a few more."""
    return 2 * n + 10


@dataclasses.dataclass(frozen=True)
class Iteration:
    """`conjugate_gradients` in pieces, for products that come one at a time."""

    unit: Array  # max|g|
    enough: Array  # the |r| at which it ends
    precondition: Linear | None
    radius: Array | None
    max_products: int

    @classmethod
    def on(
        cls,
        g: Vector,
        rtol: Any,
        precondition: Linear | None = None,
        radius: Array | None = None,
        max_products: int | None = None,
    ) -> tuple["Iteration", Iterate]:
        """The iteration for this gradient, and where it begins."""
        if max_products is None:
            max_products = ample_products(vectors.size(g))
        unit, zero = max_abs(g), vectors.zeros_like(g)
        r = -g / jnp.where(unit > 0, unit, 1)
        step = Step(zero, jnp.zeros_like(unit), jnp.zeros((), jnp.int32))
        first = Iterate(step, r, zero, jnp.ones_like(unit), ~(unit > 0))
        return cls(unit, rtol * norm(r), precondition, radius, max_products), first

    def aim(self, old: Iterate) -> Iterate:
        """Find the next direction p."""
        z = old.r if self.precondition is None else self.precondition(old.r)
        rz = dot(old.r, z)
        return old._replace(p=z + old.p * (rz / old.rz), rz=rz)

    def advance(self, aimed: Iterate, q: Vector) -> Iterate:
        """Move along p, given q = Bp."""
        (d, value, products), r, p, rz, _ = aimed
        unit, radius, curvature = self.unit, self.radius, dot(p, q)
        alpha = rz / curvature
        tau, stop = alpha * unit, ~(curvature > 0)
        if radius is not None:
            edge = to_boundary(d, p, radius)
            stop |= tau >= edge
            tau = jnp.where(stop, edge, tau)
        change = tau * (tau * curvature / 2 - unit * rz)
        sound = jnp.isfinite(change) & (rz > 0) & (~stop if radius is None else True)
        d, value = select(sound, (d + p * tau, value + change), (d, value))
        r = r - q * alpha
        done = stop | ~sound | (norm(r) <= self.enough)
        done |= products + 1 >= self.max_products
        return Iterate(Step(d, value, products + 1), r, p, rz, done)


def conjugate_gradients(
    times: Linear,
    g: Vector,
    rtol: Any,
    *,
    precondition: Linear | None = None,
    radius: Array | None = None,
    max_products: int | None = None,
) -> Step:
    """Solve Bd = -g until |Bd + g| <= rtol |g|, starting from d = 0.

    With a `radius` the iteration ends on the Euclidean sphere when it would cross
    it, or meets curvature that is not positive. With none, it stops short of such
    curvature, so d = 0 and value = 0 if the first direction has it.

    `max_products` is 2n + 10 unless given. `times` is traced once.
    """
    iteration, first = Iteration.on(g, rtol, precondition, radius, max_products)

    def advance(old: Iterate) -> Iterate:
        aimed = iteration.aim(old)
        return iteration.advance(aimed, times(aimed.p))

    return lax.while_loop(lambda it: ~it.done, advance, first).step
