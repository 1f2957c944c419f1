"""Pairs kept in float32 beside a float64 x, which halves the passes over them.

float32 has a narrow range, so both rows of a pair are brought near a length of one:
the pair is divided by |y|, which changes no update, and its s is stored divided by b
too. The state marks such a pair by holding -b. Pairs without the mark are stored as
they are, so a float64 state stays valid if a checkpoint casts it.

The products are taken in float32 too: XLA is three times slower at mixed dtypes.

A method goes by the dtype of the state that it is given, whatever its own setting.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vmjax._linalg import vectors
from vmjax._linalg.vectors import Stack, Vector, dtype_of, each
from vmjax._methods.protocol import Pair

# No entry is larger, so that a stored row has a finite product with a unit vector.
_LARGEST = 1e28
# The fields of a method's state that may be in either dtype.
FIELDS = ("s", "y", "ring")


def check_storage(storage: Any) -> str | None:
    """The setting, as the name of a dtype."""
    try:
        name = None if storage is None else np.dtype(storage).name
    except TypeError:
        name = ""
    if name not in (None, "float32"):
        raise ValueError(
            f'storage must be "float32", or None for the dtype of x; got {storage!r}.'
        )
    return name


def empty(rows: int, x: Vector, storage: Any) -> Stack:
    stack = vectors.empty_stack(rows, x)
    return stack if storage is None else each(lambda v: v.astype(storage), stack)


def is_narrow(stack: Stack, v: Vector) -> bool:
    return dtype_of(stack) != dtype_of(v)


def scaled(pair: Pair, k: Array) -> Pair:
    """The pair for a step k times as long."""
    slopes = pair.slopes and (pair.slopes[0] * k, pair.slopes[1] * k)
    s, y, b, yy = pair.s * k, pair.y * k, pair.b * k * k, pair.yy * k * k
    return dataclasses.replace(pair, s=s, y=y, b=b, yy=yy, t=pair.t * k, slopes=slopes)


def to_unit_length(pair: Pair) -> Array:
    """The k for `scaled`."""
    return lax.rsqrt(jnp.where((pair.yy > 0) & (pair.yy < jnp.inf), pair.yy, 1))


def multiples(marked_b: Array) -> Array:
    """What each stored s has to be multiplied by."""
    return jnp.where(marked_b < 0, -marked_b, 1)


def inverse_curvature(marked_b: Array) -> Array:
    """Roughly how much longer Hv is than v."""
    most = jnp.max(-marked_b)
    return jnp.where(most > 0, most, 1)


def _cast(v: Vector, like: Stack) -> Vector:
    return each(lambda v: jnp.clip(v, -_LARGEST, _LARGEST).astype(dtype_of(like)), v)


def write_row(stack: Stack, index: Array | int, v: Vector) -> Stack:
    v = _cast(v, stack) if is_narrow(stack, v) else v
    return vectors.write_row(stack, index, v)


def _narrowed(v: Vector, like: Stack, size: Any = None) -> tuple[Vector, Array]:
    size = vectors.max_abs(v) if size is None else size
    size = jnp.maximum(size, jnp.finfo(dtype_of(v)).tiny)
    return _cast(v * (1 / size), like), size


def products(stack: Stack, v: Vector, size: Array | None = None) -> Array:
    """`vectors.products`, given roughly max|v|, or else at the cost of a pass."""
    if not is_narrow(stack, v):
        return vectors.products(stack, v)
    v, size = _narrowed(v, stack, size)
    return vectors.products(stack, v).astype(size.dtype) * size


def combine(weights: Array, stack: Stack) -> Vector:
    if not is_narrow(stack, weights):
        return vectors.combine(weights, stack)
    weights, size = _narrowed(weights, stack)
    return each(lambda v: v.astype(size.dtype) * size, vectors.combine(weights, stack))
