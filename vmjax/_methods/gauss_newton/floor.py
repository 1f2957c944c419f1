"""What the rounding of the residuals hides."""

import jax.numpy as jnp
from jax import Array

from vmjax._linalg.vectors import combine, dot, length, negligible, products
from vmjax._methods.gauss_newton.active_set import free_variables
from vmjax._methods.gauss_newton.corrections import is_slow
from vmjax._methods.gauss_newton.spectrum import Spectrum
from vmjax._methods.protocol import Pair
from vmjax._problem.residuals import weighted

# The digits that float64 has to spare are given up only if they would lower the cost
# by less than this share, since the covariance is proportional to the cost.
NEGLIGIBLE_GAIN = 1e-6
# Towards a singular root the valley narrows without end, and a descent method ends in
# a crawl. Then, too, those digits are given up: r need only be rounding in float32.
CRAWL, SINGLE = 0.1, 2.0**-22
# A step that leaves more than this share of c has met the noise.
SHRINKING = 0.9


def _singular_root(misfit: Array, size: Array, model: Spectrum) -> Array:
    """Whether the model has a root, and both r and J's least singular value vanish."""
    singular = jnp.min(model.sigma) <= 16 * SINGLE * jnp.max(model.sigma)
    return singular & (misfit <= SINGLE * size) & (length(model.c) >= 0.99 * misfit)


def still_gains(pair: Pair, model: Spectrum, before: Spectrum, d: Array) -> Array:
    """Whether the Gauss-Newton step d is worth a trial, though rounding may explain it.

    |J||x| overrates the noise if a variable has a large offset, as a peak at 5 GHz has:
    that one cannot move finely, but the others can. So the solve goes on while d
    matters to the cost and to a variable that is not about zero, and c still shrinks.
    """
    assert pair.point is not None and pair.problem is not None
    x, c, r = abs(pair.point.x), length(model.c), length(weighted(pair.point.local)[0])
    moves = jnp.any((abs(d) > pair.problem.eps**0.5 * x) & (abs(d) < x / 2))
    shrinks = pair.reset | (c < SHRINKING * length(before.c))
    return moves & shrinks & (c > NEGLIGIBLE_GAIN**0.5 * r)


def rounding_floor(pair: Pair, free: Array, model: Spectrum) -> tuple[Array, Array]:
    """Whether rounding explains the model's step, and the noise in f.

    A residual is uncertain by about eps (|r| + |J||x|). At the floor that explains
    each entry of the gradient, and also c, the part of r that a step could remove.
    The first test alone would pass in a narrow valley, and the second alone with
    residuals of very different sizes.

    That is no proof of a minimum where J has lost rank, at a start that symmetry
    makes stationary, or with a Jacobian of the caller's. Those are left to the loop,
    unless r itself is rounding: nothing lies below a root, however singular.
    """
    point, problem = pair.point, pair.problem
    assert point is not None and problem is not None
    (r, columns), eps = weighted(point.local), problem.eps
    sizes = jnp.abs(columns)
    error = jnp.abs(r) + combine(jnp.abs(point.x), sizes)
    least = negligible(eps)
    flat = jnp.abs(point.g) <= products(sizes, least * error)
    size = length(error)
    small = jnp.clip(NEGLIGIBLE_GAIN**0.5 * length(r), 2 * eps * size, least * size)
    flat = jnp.all(flat | ~free) & (length(model.c) <= small)
    movable = free_variables(problem.box, point)
    regular = jnp.count_nonzero(model.sigma) >= jnp.count_nonzero(movable)
    symmetric = pair.reset & jnp.all(point.g == 0)
    root = (length(r) <= 2 * eps * size) & (flat | ~regular)
    root |= is_slow(pair, CRAWL) & _singular_root(length(r), size, model)
    settled = (flat & regular & ~symmetric) | root
    if problem.supplied:
        settled = jnp.all(r == 0)
    return settled & jnp.isfinite(size), dot(jnp.abs(r), 2 * eps * error)
