"""What the updates of several families share."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from vmjax._linalg.vectors import dot
from vmjax._methods.protocol import Pair

# A rejected trial teaches nothing about x if f rose by this many times s'g: on a
# parabola it then lies two hundred times as far as the minimum.
WILD = 100


def weights(
    a: Array, b: Array, eta: Any, gamma: Any, rho: Any = 1.0
) -> tuple[Array, Array, Array]:
    """Those of ss', of Hyy'H and of -(Hys' + sy'H) in (2.11) of the survey."""
    cross = gamma / b * eta
    return rho / b + cross * (a / b), gamma / a * (eta - 1), cross


def rank_two(
    s: Array, hy: Array, a: Array, b: Array, eta: Any, gamma: Any, rho: Any = 1.0
) -> tuple[Array, Array]:
    """p and q such that (2.11) of the survey is H+ = gamma H + s p' + Hy q'."""
    on_s, on_hy, cross = weights(a, b, eta, gamma, rho)
    return on_s * s - cross * hy, on_hy * hy - cross * s


def count(updates: Array, pair: Pair, usable: Array) -> Array:
    return jnp.where(pair.reset, 0, updates + usable.astype(jnp.int32))


def credible(pair: Pair) -> Array:
    """Whether the pair is usable, and not from a trial far outside the model."""
    wild = -pair.decrease > WILD * jnp.abs(dot(pair.s, pair.g))
    return pair.usable & (pair.moved | ~wild)
