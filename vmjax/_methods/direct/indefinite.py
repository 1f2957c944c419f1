"""What the updates that need no positive curvature share."""

import jax.numpy as jnp
from jax import Array

from vmjax._linalg.vectors import Vector, dot


def sr1_exists(pivot: Array, b: Array, lengths: Array) -> Array:
    """Whether r's, for r = y - Bs, is safe to divide by. `lengths` is |r| |s|."""
    eps = float(jnp.finfo(b.dtype).eps)
    return jnp.abs(pivot) > jnp.maximum(eps**0.5 * lengths, 16 * eps * jnp.abs(b))


def downhill(d: Vector, g: Vector) -> Vector:
    """The Newton step, reversed if an indefinite B makes it point uphill."""
    return d * jnp.where(dot(d, g) > 0, -1, 1).astype(dot(d, g).dtype)


def require_trust_region(update: str, trust_region: bool) -> None:
    if not trust_region:
        raise ValueError(
            f"The {update.upper()} update gives indefinite matrices, so it needs "
            "search=vmjax.TrustRegion(), or search=None. Without a trust region use "
            '"sr1-bfgs", "scaled-sr1" or "lbfgs", which stay positive definite.'
        )
