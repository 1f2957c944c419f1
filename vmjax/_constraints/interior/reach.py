"""A length for each variable, in its own units: its *reach*.

The barrier, the damping and the longest step all take their scale from it. A start may
be far smaller than the solution, so the reach is found anew once x has outgrown it.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from vmjax._linalg.vectors import dot, max_abs
from vmjax._problem.problem import Point

# The mean growth of the reach after which the solve starts afresh at the new scale.
MAX_GROWTH = 30


def of_point(loop: Any, point: Point, slopes: Array) -> Array:
    """|x_j|, unless that is small by accident.

    Then it is about the least move that changes some function by as much as all of x
    accounts for, or by its violation.
    """
    system, size, g = loop.system, abs(point.x), jnp.nan_to_num(abs(point.g), posinf=0)
    levels = system.times(slopes, size)
    levels += abs(loop.constraints.violation(point.local.values))
    rates = system.transposed(slopes, jnp.where(levels > 0, 1 / levels, 0))
    of_f = jnp.where(dot(g, size) > 0, g / dot(g, size), 0)
    largest = jnp.where(size.any(), max_abs(size), 1)
    # A constraint on tiny variables alone must not hide what f would gain by them.
    least = loop.problem.eps**0.5 * jnp.fmin(1 / of_f, largest)
    return jnp.maximum(jnp.fmin(1 / (rates + of_f), largest), jnp.maximum(least, size))


def stretched(
    loop: Any, reach: Array, violation: Array, slopes: Array, bends: Array
) -> Array:
    """The least multiple t of the reach that might mend each violation, if t > 1.

    It solves spans t + bends t^2 / 2 = violation, from each constraint's first and
    second derivatives across the reach. No entry grows past the length that some
    variable must move, since one constraint may hold only variables of tiny reach.
    """
    spans, sums = (loop.system.times(slopes, v) for v in (reach, jnp.ones_like(reach)))
    root = jnp.hypot(spans, jnp.sqrt(2 * abs(bends)) * jnp.sqrt(violation))
    t = max_abs(jnp.where(root > 0, 2 * violation / (spans + root), 0))
    needed = max_abs(jnp.where(sums > 0, violation / sums, 0))
    return jnp.maximum(reach, jnp.minimum(t * reach, needed))


def is_outgrown(reach: Array, first: Array) -> Array:
    return jnp.mean(reach / first) > MAX_GROWTH
