"""A last test of a gradient that the caller supplied.

A wrong gradient can lead downhill all the way to its own zero. If the last steps
that f could measure disagreed with their slopes, one more evaluation beside the
solution shows whether f is really flat there.
"""

import jax.numpy as jnp
from jax import Array

from vmjax._linalg.vectors import Vector, dot
from vmjax._loop import floor
from vmjax._loop.state import State
from vmjax._problem.problem import Point


def offset(eps: float, state: State) -> Vector:
    """Where to evaluate, from the iterate."""
    # Far enough for f to show a slope above its noise, yet near enough for a parabola.
    share = eps**0.25
    return (abs(state.point.x) + share * state.trend.reach) * share


def disagrees(eps: float, state: State, beside: Point) -> Array:
    point, s = state.point, beside.x - state.point.x
    first, last = dot(point.g, s), dot(beside.g, s)
    change = (beside.f - point.f).astype(first.dtype)
    fallen = (state.trend.first_f - point.f).astype(first.dtype)
    # A false alarm spoils a true success, so each margin is wide: for curvature that is
    # not constant, for a slope that is nothing beside the way come, and for noise.
    allowed = 4 * jnp.abs(last - first) + 1e-3 * eps**0.25 * fallen
    allowed += 10 * floor.noise(eps, point.f, state.sizes)
    return jnp.isfinite(change) & (jnp.abs(change - (first + last) / 2) > allowed)
