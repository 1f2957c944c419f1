"""Flat arrays cut into pieces."""

import itertools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Up to this many pieces, a kernel for each costs less than half a second to compile.
_FEW = 16


def cut(
    v: Array, shapes: Sequence[tuple[int, ...]], alike: bool = False
) -> list[Array]:
    """A flat array as consecutive arrays of these shapes.

    XLA compiles equal kernels once. With `alike` it sees neither where a piece starts
    nor how `v` was made, so that all pieces of one shape share a kernel. Code that
    reads a traced program for its structure then cannot see that either.
    """
    sizes = list(map(math.prod, shapes))
    starts = list(itertools.accumulate(sizes[:-1], initial=0))
    if not alike or len(shapes) <= _FEW or v.size >= 2**31:
        parts = [v[start : start + n] for start, n in zip(starts, sizes, strict=True)]
    else:
        v = lax.optimization_barrier(v)
        hidden = lax.optimization_barrier(list(map(np.int32, starts)))
        parts = [
            lax.dynamic_slice(v, [start], [n], allow_negative_indices=False)
            for start, n in zip(hidden, sizes, strict=True)
        ]
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def recut(parts: Sequence[Array], sizes: Sequence[int]) -> list[Array]:
    """Flat arrays laid end to end, cut into others of these sizes."""
    starts = list(itertools.accumulate(map(len, parts), initial=0))
    cut = []
    for low, high in itertools.pairwise(itertools.accumulate(sizes, initial=0)):
        within = [
            part[max(low - start, 0) : high - start]
            for part, start in zip(parts, starts, strict=False)
            if start < high and start + len(part) > low
        ]
        cut.append(jnp.concatenate(within) if within else parts[0][:0])
    return cut
