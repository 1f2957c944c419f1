"""The ring of pairs."""

import jax.numpy as jnp
from jax import Array

from vmjax._linalg.vectors import Stack, Vector, matmul
from vmjax._methods.compact.storage import write_row
from vmjax._methods.protocol import Pair


def record(
    ring: Stack,
    m: int,
    slot: Array,
    usable: Array,
    s: Vector,
    y: Vector,
    g: Vector = None,
) -> Stack:
    """Write to a ring laid out as that of `LBFGS`."""
    for index, v in ((slot, s), (slot + m, y)):
        ring = write_row(ring, jnp.where(usable, index, 2 * m), v)
    return ring if g is None else write_row(ring, 2 * m, g)


def next_slot(slot: Array, memory: int, pair: Pair) -> Array:
    return jnp.where(pair.usable, jnp.where(slot == memory - 1, 0, slot + 1), slot)


def add_to_inverse(inverse_u: Array, new: Array, s_y: Array, pair: Pair) -> Array:
    """inv(U) once the pair has taken the slot that the mask `new` marks."""
    kept = jnp.where(new[:, None] | new[None, :] | pair.reset, 0, inverse_u)
    added = jnp.where(new, 1, -matmul(kept, s_y)) / pair.b
    return jnp.where(new[None, :], added[:, None], kept)
