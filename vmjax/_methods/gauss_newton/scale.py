"""The scaling D of the variables.

D is the largest norm that each column of J has had (Moré 1978), so that a variable
whose influence fades does not take ever longer steps. At the start there is no such
memory, so each variable counts at least in proportion to its own size. A variable
that is solved for needs neither restraint, and has its column's present norm.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from vmjax._linalg.factorizations import row_norms
from vmjax._methods.protocol import Pair
from vmjax._problem.problem import Point

# The limit on that raise, since a variable may be small only by chance.
MAX_RAISED = 100
# A column has faded if a step leaves less than this share of its norm.
FADED = 0.1


def as_scale(norms: Array) -> Array:
    """The scaling D for these column norms. A zero column must not be moved along."""
    return jnp.where(norms > 0, norms, jnp.finfo(norms.dtype).tiny ** 0.5)


def next_norms(
    col_norms: Array, last: Array, pair: Pair, linear: tuple[int, ...]
) -> Array:
    """D, from the columns' own norms and the last D. A restart forgets that."""
    assert pair.point is not None
    x = jnp.abs(pair.point.x)
    raised = jnp.where(
        x == 0, 0, jnp.fmin(jnp.max(col_norms * x) / x, MAX_RAISED * col_norms)
    )
    restart = pair.reset & jnp.any(last > 0)
    least = jnp.where(pair.usable, last, jnp.where(restart, 0, raised))
    return jnp.where(
        np.isin(np.arange(x.size), linear), col_norms, jnp.maximum(col_norms, least)
    )


def first_radius(pair: Pair, radius: Array, gain: Array) -> Array:
    """The first radius is |Dx|. An x that is lost beside the way to go counts as 0."""
    assert pair.problem is not None
    lost = pair.reset & (radius < pair.problem.eps**0.5 * gain)
    return jnp.where(lost, gain, radius)


def first_fraction(
    pair: Pair, scale: Array, d: Array, linear: tuple[int, ...]
) -> Array:
    """The fraction of a first step that changes no nonlinear variable by over its size.

    Projection lets a wild step lower the cost, and so be taken. Of 192 hard NIST
    runs from moved starts, 7 ended in another minimum without this limit, and none
    with it.
    """
    assert pair.point is not None
    x = jnp.abs(pair.point.x)
    sizes = jnp.maximum(x, jnp.max(scale * x) / MAX_RAISED / scale)
    limited = np.isin(np.arange(x.size), linear, invert=True) & (sizes > 0)
    excess = jnp.max(jnp.where(limited, jnp.abs(d) / sizes, 0))
    return jnp.where(pair.reset & (excess > 1), 1 / excess, 1)


def leaps_onto_a_plateau(point: Point, trial: Point) -> Array:
    """Whether some variable moves by over its size, and so loses its influence.

    Without a trust region nothing restrains it, and no derivative would lead back. A
    shorter step passes, so the search goes on, though along the plateau's edge slowly.
    """
    before, after = (row_norms(p.local.jacobian) for p in (point, trial))
    leaps = (abs(trial.x - point.x) > abs(point.x)) & (point.x != 0)
    return jnp.any(leaps & (after < FADED * before))
