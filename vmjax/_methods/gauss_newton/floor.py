"""What the rounding of the residuals hides."""

import jax.numpy as jnp
from jax import Array

from vmjax._linalg.vectors import combine, dot, length, negligible, products
from vmjax._problem.problem import Point

# The digits that float64 has to spare are given up only if they would lower the cost
# by less than this share, since the covariance is proportional to the cost.
NEGLIGIBLE_GAIN = 1e-6


def rounding_floor(
    point: Point, r: Array, columns: Array, free: Array, c: Array, eps: float
) -> tuple[Array, Array]:
    """Whether rounding explains the model's step, and the noise in f.

    A residual is uncertain by about eps (|r| + |J||x|). At the floor that explains
    each entry of the gradient, and also c, the part of r that a step could remove.
    The first test alone would pass in a narrow valley, and the second alone with
    residuals of very different sizes.
    """
    sizes = jnp.abs(columns)
    error = jnp.abs(r) + combine(jnp.abs(point.x), sizes)
    least = negligible(eps)
    flat = jnp.abs(point.g) <= products(sizes, least * error)
    size = length(error)
    small = jnp.clip(NEGLIGIBLE_GAIN**0.5 * length(r), 2 * eps * size, least * size)
    settled = jnp.all(flat | ~free) & (length(c) <= small)
    return settled, dot(jnp.abs(r), 2 * eps * error)
