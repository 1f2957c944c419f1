"""What the updates of several families share."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from vmjax._linalg.vectors import dot
from vmjax._methods.protocol import Pair

# A rejected trial teaches nothing about x if f rose by this many times s'g.
WILD = 100


def rank_two(
    s: Array, hy: Array, a: Array, b: Array, eta: Any, gamma: Any, rho: Any = 1.0
) -> tuple[Array, Array]:
    """p and q such that (2.11) of the survey is H+ = gamma H + s p' + Hy q'."""
    cross = gamma * eta / b
    p = (rho + cross * a) / b * s - cross * hy
    q = gamma * (eta - 1) / a * hy - cross * s
    return p, q


def count(updates: Array, pair: Pair, usable: Array) -> Array:
    return jnp.where(pair.reset, 0, updates + usable.astype(jnp.int32))


def credible(pair: Pair) -> Array:
    """Whether the pair is usable, and not from a trial far outside the model."""
    wild = -pair.decrease > WILD * jnp.abs(dot(pair.s, pair.g))
    return pair.usable & (pair.moved | ~wild)
