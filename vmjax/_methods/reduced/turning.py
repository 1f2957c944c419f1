"""Ways to bring a gradient into a basis that does not grow.

They are those of Vlcek and Luksan (2002), sections 2.3 and 2.5.
"""

import jax.numpy as jnp
from jax import Array

from vmjax._linalg import vectors
from vmjax._linalg.vectors import Stack, epsilon, matmul
from vmjax._methods.reduced.frame import Frame, pick, unit


def best_exchange(frame: Frame, needed: Array) -> Array:
    """The vector, bar the latest, whose loss leaves the most of g outside the basis.

    There is none if g'g outside would grow by no more than `needed`.
    """
    gain = jnp.where(frame.newest(), 0, matmul(unit(frame.duals), frame.g) ** 2)
    return frame.slot(jnp.argmax(gain)) & (gain > needed)


def inherited(frame: Frame, at: Array, spare: Array) -> Array:
    """The column of h for g's new basis vector, when the isolated `at` turns into it.

    Of the two signs that the old vector could have, we take that which moves less.
    """
    column = pick(frame.h, at)
    signed = jnp.where(at, 0, column) * jnp.copysign(1, pick(frame.g, at))
    return jnp.where(spare, pick(column, at), signed)


def turn(
    rows: Stack, frame: Frame, spare: Array, outside: Array, tilt: Array, reflect: Array
) -> tuple[Stack, Frame]:
    """Turn one direction z of the span towards g, until the span holds g.

    H turns with it, so h stays. To `tilt`, z is the projection of g. To `reflect`
    as in Lemma 2.3, z is the part of that across s, so that s does not move.
    """
    g, s = frame.g, unit(frame.s)
    across = g - matmul(g, s) * s
    # If g has no such part then any z across s will do.
    other = pick(frame.duals, frame.oldest())
    lost = matmul(across, across) <= epsilon(g) * (matmul(g, g) + outside)
    across = jnp.where(lost, unit(other), across)
    z = unit(jnp.where(reflect, across - matmul(across, s) * s, g))
    along = matmul(z, g)
    length = jnp.sqrt(along**2 + jnp.maximum(outside, 0))
    z = jnp.where((tilt | reflect) & (length > 0), z, 0)
    length = jnp.where(length > 0, length, 1)

    g = g + (length - along) * z
    weights = jnp.where(spare, 1, -matmul(frame.duals, g)) / length
    move = vectors.combine(weights, rows)  # The new z, less the old.
    rows = rows + vectors.outer(matmul(frame.stored, z), move)

    def project(x: Array) -> Array:
        return x - (1 - along / length) * matmul(z, x) * z

    return rows, frame._replace(s=project(frame.s), old_g=project(frame.old_g), g=g)
