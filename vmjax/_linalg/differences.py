"""Derivatives of a map between flat vectors, where JAX's usual way is closed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vmjax._linalg.vectors import max_abs, select

# The steps to try, in turn: a multiple of eps^(1/3) |z|, and the least |z| to assume.
# The later ones serve a z that is zero but for rounding, a noisy function, and one
# that varies on a scale far below |z|.
_STEPS = np.array(
    [(1, 0), (1, 1), (30, 0), (1 / 30, 0), (1e3, 0), (1e-3, 0), (1e-5, 0)]
)
# Of the outer offsets to the inner. Rounding errors cannot agree in this ratio.
_RATIO = (1 + 5**0.5) / 2
# A relative error past which an estimate says nothing.
_USELESS = 0.03


def by_columns(
    slope: Callable[[Array], Array], like: Array, at_once: int | None = None
) -> Array:
    """`slope` along each axis of `like`. No identity matrix is formed."""
    index = jnp.arange(like.size)

    def along(i: Array) -> Array:
        return slope((index == i).astype(like.dtype).reshape(like.shape))

    return lax.map(along, index, batch_size=at_once).reshape(like.shape)


class _Estimate(NamedTuple):
    slope: Array
    error: Array
    share: Array  # the error over the function's variation, at most `_USELESS`


def central(
    function: Callable[[Array], Array], z: Array, v: Array, eps: float, room: Any = None
) -> Array:
    """The derivative at z along v, by central differences of the fourth order.

    Two differences of the second order give it, and an estimate of the error. Other
    steps are tried while that exceeds sqrt(eps), and the best is kept. No entry of z
    moves further than its `room`. `function` is traced once.
    """
    unit = max_abs(v)
    v = v / jnp.where(unit > 0, unit, 1)
    steps = jnp.asarray(_STEPS, z.dtype)
    nodes = jnp.array([1, -1, _RATIO, -_RATIO], z.dtype)

    def estimate(k: Array) -> _Estimate:
        size = jnp.maximum(abs(z), steps[k, 1])
        reach = steps[k, 0] * eps ** (1 / 3) * jnp.where(size > 0, size, 1)
        if room is not None:
            reach = jnp.minimum(reach, room / (2 * _RATIO))
        h = 1 / jnp.where(unit > 0, max_abs(v / reach), 1)
        a, b, c, d = lax.map(lambda node: function(z + node * h * v), nodes)
        h = h.astype(a.dtype)
        near, far = (a - b) / (2 * h), (c - d) / (2 * _RATIO * h)
        error, variation = max_abs(near - far), max_abs(near) + max_abs(c - a) / h
        share = error / jnp.where(variation > 0, variation, 1)
        share = jnp.where((variation > 0) & (share < _USELESS), share, _USELESS)
        error = jnp.where(jnp.isfinite(error), error, jnp.inf)
        return _Estimate(near + (near - far) / (_RATIO**2 - 1), error, share)

    def attempt(carry: tuple[Array, _Estimate]) -> tuple[Array, _Estimate]:
        k, best = carry
        new = estimate(k)
        closer = (new.share == best.share) & (new.error < best.error)
        return k + 1, select((k == 0) | (new.share < best.share) | closer, new, best)

    def unsure(carry: tuple[Array, _Estimate]) -> Array:
        k, best = carry
        return (unit > 0) & (k < len(_STEPS)) & (best.share > eps**0.5)

    like = jnp.zeros_like(jax.eval_shape(function, z))
    worst = jnp.ones((), like.dtype)
    first = jnp.int32(0), _Estimate(like, worst, worst)
    return lax.while_loop(unsure, attempt, first)[1].slope * unit.astype(like.dtype)
