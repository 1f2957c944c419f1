"""Minimize |Ap + q| subject to |p| <= radius, by the singular values of A.

The answer is the Levenberg-Marquardt step p = -inv(A'A + lambda I) A'q. With
A = U diag(sigma) V' and c = U'q its coordinates are -sigma c / (sigma^2 + lambda), so
each lambda costs O(n), A'A is never formed, and a rank-deficient A gets the
shortest step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vmjax._linalg.factorizations import singular
from vmjax._linalg.vectors import combine, dot, matmul, products

# 1/|p| is nearly linear in lambda, and what is left of the excess is scaled away.
NEWTON_STEPS = 4


class Spectrum(NamedTuple):
    sigma: Array  # zero where it is lost in rounding
    vt: Array
    c: Array


def decompose(a: Array, q: Array, eps: float) -> Spectrum:
    sigma, vt, c = singular(a, q)
    kept = sigma > 4 * eps * jnp.max(sigma)
    return Spectrum(jnp.where(kept, sigma, 0), vt, jnp.where(kept, c, 0))


def restricted(a: Array, q: Array, free: Array, active: Array, eps: float) -> Spectrum:
    """That of the `free` variables, once the others have made the step `active`."""
    return decompose(jnp.where(free[None], a, 0), q + matmul(a, active), eps)


def change(a: Array, q: Array, p: Array) -> Array:
    """What the step p adds to |Ap + q|^2 / 2."""
    image = matmul(a, p)
    return dot(image, q + image / 2)


def _inverse(sigma: Array, damping: Array | float) -> Array:
    return jnp.where(sigma > 0, 1 / (sigma * sigma + damping), 0)


def newton_step(spectrum: Spectrum) -> Array:
    sigma, vt, c = spectrum
    return -combine(jnp.where(sigma > 0, c / sigma, 0), vt)


def damped_step(spectrum: Spectrum, radius: Array) -> Array:
    """Newton's method on 1/|p| = 1/radius, which rises to lambda from below."""
    sigma, vt, c = spectrum
    unit = jnp.maximum(jnp.max(jnp.abs(c)), jnp.finfo(c.dtype).tiny)
    slopes, radius = sigma * (c / unit), radius / unit
    # No single coordinate may exceed the radius.
    damping = jnp.max(jnp.abs(slopes) / radius - sigma * sigma, initial=0)
    for _ in range(NEWTON_STEPS):
        inverse = _inverse(sigma, damping)
        squares = jnp.square(slopes * inverse)
        total = jnp.sum(squares)
        excess = jnp.sqrt(total) / radius - 1
        rise = excess / jnp.sum(squares / total * inverse)
        damping += jnp.where(excess > 0, rise, 0)
    p = slopes * _inverse(sigma, damping)
    shrink = jnp.fmin(radius / jnp.sqrt(jnp.sum(p * p)), 1)
    return -combine(p, vt) * (shrink * unit)


def damped_solve(spectrum: Spectrum, damping: Array, v: Array) -> Array:
    """inv(A'A + lambda I) v, within the range of A'."""
    sigma, vt, _ = spectrum
    return combine(products(vt, v) * _inverse(sigma, damping), vt)
