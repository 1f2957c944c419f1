"""Minimize g'd + d'Bd/2 subject to |d| <= radius.

Each solver does at least as well as the Cauchy point, for any symmetric B.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from vmjax._linalg.krylov import Linear, Step, conjugate_gradients, to_boundary
from vmjax._linalg.vectors import Vector, dot, length, matmul, norm, select

# Moré and Sorensen's sigma: the exact step gains (1 - sigma)^2 of the most possible.
ACCURACY = 0.01
# Only a safeguard: a few are usual, and the best step so far is kept.
MAX_FACTORIZATIONS = 40


def valued(times: Linear, g: Vector, d: Vector) -> Step:
    return Step(d, dot(d, g + times(d) / 2), jnp.ones((), jnp.int32))


def _better(step: Step, fallback: Step) -> Step:
    best = select(step.value <= fallback.value, step, fallback)
    return best._replace(products=step.products + fallback.products)


def cauchy(times: Linear, g: Vector, radius: Array) -> Step:
    """The best step along -g."""
    size = length(g)
    u = g / jnp.where(size > 0, -size, 1)
    curvature = dot(u, times(u))
    tau = jnp.where(curvature > 0, jnp.minimum(size / curvature, radius), radius)
    return Step(u * tau, tau * (tau * curvature / 2 - size), jnp.ones((), jnp.int32))


def dogleg(times: Linear, g: Vector, newton: Vector, radius: Array) -> Step:
    """Powell's path from the Cauchy point towards the Newton step."""
    corner = cauchy(times, g, radius)
    leg = newton - corner.d
    bent = corner.d + leg * to_boundary(corner.d, leg, radius)
    d = select(length(newton) <= radius, newton, bent)
    return _better(valued(times, g, d), corner)


def definite_dogleg(times: Linear, g: Vector, newton: Vector, radius: Array) -> Step:
    """The dogleg where B is definite and B newton = -g, which gives the value.

    A product would lose it to rounding along the flat directions of a compact B.
    """
    corner = cauchy(times, g, radius)
    leg = newton - corner.d
    w = jnp.where(length(newton) <= radius, 1, to_boundary(corner.d, leg, radius))
    value = (1 - w) ** 2 * corner.value + w * (1 - w / 2) * dot(g, newton)
    return Step(corner.d * (1 - w) + newton * w, value, corner.products)


def steihaug(
    times: Linear,
    g: Vector,
    radius: Array,
    rtol: Array,
    precondition: Linear | None = None,
    max_products: int | None = None,
) -> Step:
    """Conjugate gradients, ended at the boundary."""
    step = conjugate_gradients(
        times,
        g,
        rtol,
        precondition=precondition,
        radius=radius,
        max_products=max_products,
    )
    # A preconditioned path does not pass through the Cauchy point.
    return step if precondition is None else _better(step, cauchy(times, g, radius))


class _Bracket(NamedTuple):
    shift: Array  # the lambda to try next
    low: Array
    high: Array
    z: Array  # tends to the eigenvector of B's least eigenvalue
    best: Step
    tries: Array
    done: Array


def more_sorensen(matrix: Array, g: Array, radius: Array) -> Step:
    """The exact step of Moré and Sorensen (1983), by Cholesky factorizations.

    Newton's method on 1/|p| = 1/radius finds the lambda of p = -inv(B + lambda I) g.
    In the hard case no such p reaches the boundary, and p + tau z does, with z from
    inverse iteration. The work is in units that make the radius 1 and B, g small.
    """
    unit = jnp.maximum(length(g), radius * jnp.max(jnp.abs(matrix)))
    b, g = matrix * (radius / unit), g / unit
    n, one, g_size = g.size, jnp.ones_like(radius), length(g)
    eye = jnp.eye(n, dtype=g.dtype)

    def times(v: Array) -> Array:
        return matmul(b, v)

    def advance(old: _Bracket) -> _Bracket:
        shift = old.shift
        factor = jnp.linalg.cholesky(b + shift * eye), True
        p, z = cho_solve(factor, jnp.stack([-g, old.z], axis=1)).T
        size = length(p)
        definite, u, z = jnp.isfinite(size), p / size, z / length(z)
        w, next_z = cho_solve(factor, jnp.stack([u, z], axis=1)).T
        newton = shift + (size - 1) / dot(u, w)
        growth = length(next_z)
        gap = dot(z, next_z / growth) / growth  # z'(B + lambda I)z for the next z
        z = jnp.where(jnp.isfinite(gap), next_z / growth, old.z)

        inside = definite & (size < 1)
        z = jnp.where(dot(z, p) < 0, -z, z)
        tau = to_boundary(p, z, one)
        best = _better(valued(times, g, p / jnp.maximum(size, 1)), old.best)
        edge = jnp.where(inside & (shift > 0), p + tau * z, jnp.nan)
        best = _better(valued(times, g, edge), best)
        bound = (dot(g, p) - shift) / 2  # by duality, no step does better
        done = (inside & (shift == 0)) | (best.value <= (1 - ACCURACY) ** 2 * bound)

        low = jnp.fmax(jnp.where(inside, old.low, shift), shift - gap)
        high = jnp.where(inside, shift, old.high)
        blind = jnp.maximum(jnp.sqrt(low) * jnp.sqrt(high), low + 0.01 * (high - low))
        shift = jnp.where((newton > low) & (newton < high), newton, blind)
        done |= ~(high > low) | (old.tries + 1 >= MAX_FACTORIZATIONS)
        return _Bracket(shift, low, high, z, best, old.tries + 1, done)

    spread = jnp.max(jnp.sum(jnp.abs(b), axis=1))
    low = jnp.maximum(jnp.maximum(-jnp.min(jnp.diag(b)), g_size - spread), 0)
    high = (g_size + spread) * (1 + ACCURACY)
    z = jnp.sin(jnp.arange(1, n + 1, dtype=g.dtype) ** 2)  # in no special subspace
    start, tries = cauchy(times, g, one), jnp.zeros((), jnp.int32)
    first = _Bracket(low, low, high, z / norm(z), start, tries, jnp.bool_(False))
    best = lax.while_loop(lambda it: ~it.done, advance, first).best
    return Step(best.d * radius, best.value * radius * unit, best.products)
