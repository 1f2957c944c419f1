"""The scaling D of the variables.

D is the largest norm that each column of J has had (Moré 1978), so that a variable
whose influence fades does not take ever longer steps. A linear variable needs no such
restraint, and has its column's present norm.
"""

import os
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vmjax._linalg.factorizations import row_norms
from vmjax._methods.protocol import Pair
from vmjax._problem.problem import Point
E = lambda k, d: float(os.environ.get(k, d))

def as_units(norms: Array) -> Array:
    """The scaling D for these column norms. A zero column must not be moved along."""
    return jnp.where(norms > 0, norms, jnp.finfo(norms.dtype).tiny ** 0.5)


def remembered(own: Array, before: Array, linear: tuple[int, ...]) -> Array:
    """D, from the columns' norms and the D of the last iterate."""
    kept = np.isin(np.arange(own.size), linear, invert=True)
    return jnp.maximum(own, jnp.where(kept, before * E("FADE", 0.5), 0))


def first_radius(pair: Pair, radius: Array, gain: Array) -> Array:
    """The first radius is |Dx|. An x that is lost beside the way to go counts as 0."""
    assert pair.problem is not None
    lost = pair.reset & (radius < pair.problem.eps**0.5 * gain)
    return jnp.where(lost, gain, radius)


def runs_away(old: Point, new: Point, linear: tuple[int, ...]) -> Array:
    """Whether a variable grew by a quarter and lost nine tenths of its influence.

    The cost may well fall on such a step, thanks to the other variables, but no
    later step brings this one back.
    """
    grown = (jnp.abs(new.x) > 1.25 * jnp.abs(old.x)) & (old.x != 0)
    grown &= np.isin(np.arange(old.x.size), linear, invert=True) & bool(E('RUN', 1))

    def faded() -> Array:
        before, after = (row_norms(end.local.jacobian) for end in (old, new))
        return jnp.any(grown & (after < 0.1 * before))

    return lax.cond(jnp.any(grown), faded, lambda: jnp.bool_(False))
