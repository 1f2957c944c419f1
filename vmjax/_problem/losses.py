"""Robust losses rho(z) of a squared residual z, as SciPy defines them."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vmjax._core.settings import check_choice

Loss = Callable[[Array], Array]
LossName = Literal["linear", "soft_l1", "huber", "cauchy", "arctan"]


def _soft_l1(z: Array) -> Array:
    return 2 * z / (jnp.sqrt(1 + z) + 1)  # 2 (sqrt(1 + z) - 1), without cancellation


def _huber(z: Array) -> Array:
    outlier = z > 1
    return jnp.where(outlier, 2 * jnp.sqrt(jnp.where(outlier, z, 1)) - 1, z)


LOSSES: dict[str, Loss | None] = {
    "linear": None,
    "soft_l1": _soft_l1,
    "huber": _huber,
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


def as_loss(loss: Any) -> Loss | None:
    """The function for a name; None for the plain sum of squares."""
    if callable(loss):
        return loss
    check_choice("loss", loss, LOSSES)
    return LOSSES[loss]


def value_and_slope(loss: Loss, z: Array) -> tuple[Array, Array]:
    """rho(z) and rho'(z). As in SciPy, `loss` may stack rho, rho' and rho''."""

    def rho(z: Array) -> Array:
        values = jnp.asarray(loss(z), z.dtype)
        if values.shape not in (z.shape, (3, *z.shape)):
            raise ValueError(
                f"loss(z) must act on each entry and return the shape of z, {z.shape}, "
                f"or stack rho and two derivatives as in SciPy; got {values.shape}."
            )
        return values if values.shape == z.shape else values[0]

    values, pull = jax.vjp(rho, z)
    return values, pull(jnp.ones_like(values))[0]


def normal_variance(loss: Loss, f_scale: Any, dtype: Any) -> Array:
    """E psi^2 / (E psi')^2, for psi = rho' r and standard normal r.

    A robust fit to such errors has this many times the variance of a plain one. By
    parts, E psi' = E r psi. The sums run over log r, which suits any `f_scale`.
    """
    r = np.geomspace(1e-5, 8, 128).astype(dtype)
    density = r * np.exp(-r * r / 2)
    density /= density @ (r * r)
    psi = r * value_and_slope(loss, jnp.square(r / jnp.asarray(f_scale, dtype)))[1]
    return jnp.sum(density * psi * psi) / jnp.square(jnp.sum(density * r * psi))
