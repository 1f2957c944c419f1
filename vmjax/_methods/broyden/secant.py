"""Secant conditions other than H+ y = s: section 2.1 of Luksan and Spedicato (2000).

Each falls back on the plain condition where it would spoil the curvature, or where
it would rest on a change in f that is unknown or lost in rounding.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from vmjax._linalg.vectors import dot, epsilon, norm, select
from vmjax._methods.protocol import Pair

# The most that a condition may change the curvature along s, as a factor. Each is a
# small correction where f is nearly quadratic, and meaningless where it is not.
LIMIT = 10


class Secant(NamedTuple):
    """The condition H+ y = rho s, with b = s'y."""

    s: Array
    y: Array
    b: Array
    rho: Any = 1.0


def first_memory(kind: str, x: Array) -> Array | None:
    """The previous s and y, for the condition that needs them."""
    return jnp.zeros((2, x.size), x.dtype) if kind == "two-step" else None


def _near(curvature: Array, b: Array) -> Array:
    return (curvature > b / LIMIT) & (curvature < b * LIMIT)


def condition(kind: str, pair: Pair, last: Array | None) -> tuple[Secant, Array | None]:
    """The condition to impose, and what to remember for the next."""
    s, y, b = pair.s, pair.y, pair.b
    plain = Secant(s, y, b)
    if kind == "plain":
        return plain, last
    if last is not None:
        # Ford and Moghrabi, by chord length. The printed equation adds where we
        # subtract; only this is the tangent of the interpolating parabola.
        t = -norm(last[0]) / norm(s)
        k = 1 / (t * (t - 2))
        r, w = s - k * last[0], y - k * last[1]
        rw = dot(r, w)
        last = jnp.where(pair.moved, jnp.stack([s, y]), 0)
        return Secant(*select(_near(rw, b), (r, w, rw), (s, y, b))), last

    end_slope = pair.slope_at_g() + jnp.where(pair.moved, 0, b)
    curvature = 2 * (pair.decrease + end_slope)
    known: Any = pair.usable
    if pair.point is not None:
        known &= b > epsilon(s) ** (2 / 3) * jnp.abs(pair.point.f).astype(b.dtype)
    if kind == "nonquadratic":  # (2.4)
        rho = jnp.where(known & _near(curvature, b), b / curvature, 1)
        return plain._replace(rho=rho), last
    cubic = 3 * curvature - 2 * b  # b + gamma_i. The printed |s| must be s's.
    modified = y + (cubic - b) / dot(s, s) * s, cubic
    return Secant(s, *select(known & _near(cubic, b), modified, (y, b))), last
