"""Entries of a Jacobian that are not finite though their residuals are.

The chain rule gives 0 * inf for (d / k)^n at d = 0, and inf / inf for 1 / (1 + e^u)
where e^u overflows. The residuals are smooth there, so a difference fills the hole.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from vmjax._linalg.vectors import products
from vmjax._problem.problem import Box


def filled(
    residuals: Callable[[Array], Array],
    x: Array,
    r: Array,
    columns: Array,
    variables: Any,
    box: Box | None,
    eps: float,
) -> Array:
    """`columns`, which belong to these entries of x, with one call for each holed one.

    The loop makes no trip if there is no hole, under `vmap` too.
    """
    holes = ~jnp.isfinite(columns)
    at, here = lax.stop_gradient((x, r))
    h = eps**0.5 * jnp.where(at == 0, 1, jnp.abs(at))
    beside = at + h
    if box is not None:
        lower, upper = lax.stop_gradient(box)
        beside = jnp.clip(
            jnp.where(upper - at >= at - lower, beside, at - h), lower, upper
        )
    index = jnp.arange(x.size, dtype=jnp.int32)

    def fill(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left, found = carry
        j = jnp.min(jnp.where(left, variables, x.size))
        moved = jnp.where(index == j, beside, at)
        step = jnp.sum(moved - at)
        slope = jnp.where(step == 0, 0, (residuals(moved) - here) / step)
        found = jnp.where((variables == j)[:, None], slope[None], found)
        return left & (variables != j), found

    holed = products(holes.astype(r.dtype), jnp.ones_like(r)) > 0
    first = holed & jnp.all(jnp.isfinite(here)), jnp.full_like(columns, jnp.nan)
    found = lax.while_loop(lambda carry: jnp.any(carry[0]), fill, first)[1]
    return jnp.where(holes, found, columns)
