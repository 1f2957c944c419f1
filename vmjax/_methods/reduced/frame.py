"""An orthonormal basis Q for the span of k stored vectors, and H within it.

Q is never formed. The papers keep a triangular R with QR = the stored vectors, and
restore its shape by a chain of plane rotations after each change. We keep R and its
inverse with no shape, so that each change is one reflection: O(k^2), with no loop
and no solve. Slots are named by masks, and an empty mask changes nothing.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from vmjax._linalg.vectors import matmul


class Frame(NamedTuple):
    """The last axis of each matrix holds coordinates. An empty slot is all zero."""

    stored: Array  # (k, k): row i is stored vector i, so this is R'
    duals: Array  # (k, k): inv(R); row i is orthogonal to all stored vectors but i
    h: Array  # (k, k): Q'HQ
    s: Array  # (k,): the step or, between iterations, the direction
    old_g: Array  # (k,)
    g: Array  # (k,)
    order: Array  # (k,): larger for later vectors, and 0 for an empty slot

    @property
    def size(self) -> Array:
        return jnp.sum(self.order > 0, dtype=jnp.int32)

    def slot(self, index: Array) -> Array:
        return jnp.arange(len(self.order), dtype=jnp.int32) == index.astype(jnp.int32)

    def oldest(self) -> Array:
        last = jnp.iinfo(jnp.int32).max
        return self.slot(jnp.argmin(jnp.where(self.order > 0, self.order, last)))

    def newest(self) -> Array:
        return self.order == jnp.max(self.order)

    def _map(self, change: Any) -> "Frame":
        """Apply a linear change of coordinates."""
        *vectors, order = self
        frame = Frame(*map(change, vectors), order)  # type: ignore[call-arg]
        return frame._replace(h=change(frame.h.T))


def empty(slots: int, dtype: Any) -> Frame:
    matrices = (jnp.zeros((slots, slots), dtype) for _ in range(3))
    vectors = (jnp.zeros(slots, dtype) for _ in range(3))
    return Frame(*matrices, *vectors, jnp.zeros(slots, jnp.int32))  # type: ignore[call-arg]


def unit(x: Array) -> Array:
    """Each row over its length; zero stays zero."""
    largest = jnp.max(jnp.abs(x), axis=-1, keepdims=True)
    x = x / jnp.where(largest > 0, largest, 1)
    return x / jnp.sqrt(jnp.maximum(jnp.sum(x * x, axis=-1, keepdims=True), 1))


def pick(x: Array, at: Array) -> Array:
    """The row, or entry, of x at a mask."""
    return jnp.sum(jnp.where(at.reshape(-1, *[1] * (x.ndim - 1)), x, 0), axis=0)


def isolate(frame: Frame, at: Array) -> Frame:
    """Reflect, so that coordinate `at` is what only stored vector `at` adds."""
    z = unit(pick(frame.duals, at))
    v = unit(jnp.where(at & (frame.order > 0), z + jnp.copysign(1, z), z))
    return frame._map(
        lambda x: x - matmul(x, v)[..., None] * jnp.broadcast_to(2 * v, x.shape)
    )


def remove(frame: Frame, at: Array, keep_hessian: bool) -> Frame:
    """Discard an isolated vector, keeping H or else B on the span of the rest."""
    if keep_hessian:
        column = pick(frame.h, at)
        pivot = pick(column, at)
        ratio = column / jnp.where(pivot > 0, pivot, jnp.inf)
        frame = frame._replace(h=frame.h - jnp.outer(column, ratio))
    frame = frame._map(lambda x: jnp.where(jnp.broadcast_to(at, x.shape), 0, x))
    return frame._replace(
        stored=jnp.where(at[:, None], 0, frame.stored),
        duals=jnp.where(at[:, None], 0, frame.duals),
        order=jnp.where(at, 0, frame.order),
    )


def place(frame: Frame, at: Array, x: Array) -> Frame:
    """Note that an empty or isolated slot now holds the vector with coordinates x."""
    column = jnp.where(at, 1, -matmul(frame.duals, jnp.where(at, 0, x))) / pick(x, at)
    duals = jnp.where(at[:, None], 0, frame.duals)
    return frame._replace(
        stored=jnp.where(at[:, None], x[None, :], frame.stored),
        duals=jnp.where(at[None, :], column[:, None], duals),
        order=jnp.where(at, jnp.max(frame.order) + 1, frame.order),
    )


def border(h: Array, at: Array, column: Array) -> Array:
    """Set a row and a column of h."""
    h = jnp.where(at[:, None], column[None, :], h)
    return jnp.where(at[None, :], column[:, None], h)


def last_pivot(frame: Frame) -> Array:
    """The stored vector that a QR factorization with pivoting would take last.

    The vectors are brought to unit length, and the latest two are taken first.
    """
    favour = 2.0 * (frame.order >= jnp.sort(frame.order)[-2]).astype(frame.h.dtype)

    def take(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, left, last = carry
        lengths = jnp.where(left, jnp.sum(rows * rows, axis=1) + favour, -1)
        at = frame.slot(jnp.argmax(lengths)) & left
        z = unit(pick(rows, at))
        rows = rows - jnp.outer(matmul(rows, z), z)
        return rows, left & ~at, jnp.where(left.any(), at, last)

    held = frame.order > 0
    return lax.fori_loop(0, len(held), take, (unit(frame.stored), held, held))[2]
