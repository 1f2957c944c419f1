"""The logarithmic barrier on v = (x, slacks), with its dual variables.

Each array has a row for the lower limits and one for the upper. For a distance d from
a limit, the barrier adds -mu (log d - d / tether) to f. The second term keeps a
variable on which f does not depend much from drifting off to where the first is least.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vmjax._linalg.vectors import epsilon

# A step may use up this share of a distance or of a dual variable.
TO_BOUNDARY = 0.995
# The range of a dual, in units of mu / d, as in (16) of Wächter and Biegler (2006).
# With their far lower floor, variables that come near a limit block step after step.
MIN_DUAL, MAX_DUAL = 0.5, 1e10


def _inward(change: Array) -> Array:
    """What a change in v does to the distances."""
    return jnp.stack([change, -change])


def distances(v: Array, limits: Array) -> Array:
    return jnp.stack([v - limits[0], limits[1] - v])


def pushed(v: Array, limits: Array, sizes: Array, share: Array) -> Array:
    """v, moved inside by this share of each limit, or of its size if that is more.

    The margin is at most that share of the range.
    """
    sizes = jnp.maximum(sizes[None], jnp.where(jnp.isinf(limits), 0, abs(limits)))
    margin = share * jnp.minimum(sizes, (limits[1] - limits[0])[None])
    return jnp.clip(v, limits[0] + margin[0], limits[1] - margin[1])


def _longest(values: Array, change: Array, share: float = TO_BOUNDARY) -> Array:
    return share / jnp.maximum(jnp.max(-change / values), share)


class Barrier(NamedTuple):
    mu: Array
    present: Array  # (2, n + m): where there is a limit that matters
    distance: Array  # 1 elsewhere. It is tracked, since v cannot resolve a small one.
    dual: Array  # 0 elsewhere
    tether: Array

    @property
    def terms(self) -> Array:
        return jnp.maximum(jnp.sum(self.present, dtype=self.mu.dtype), 1)

    @property
    def gap(self) -> Array:
        """The duality gap: about what f would gain without the barrier."""
        return jnp.sum(self.distance * self.dual)

    @property
    def stiffness(self) -> Array:
        """(2, n + m): the primal-dual form of its Hessian."""
        return self.dual / self.distance

    @property
    def gradient(self) -> Array:
        force = jnp.where(self.present, 1 / self.distance - 1 / self.tether, 0)
        return self.mu * (force[1] - force[0])

    def _along(self, step: Array) -> Array:
        return jnp.where(self.present, _inward(step), 0)

    def change(self, step: Array) -> Array:
        along = self._along(step)
        return self.mu * jnp.sum(along / self.tether - jnp.log1p(along / self.distance))

    def longest(
        self, step: Array, after: Array | None = None, share: float = TO_BOUNDARY
    ) -> Array:
        """How much of a step, `after` another, uses this share of some distance."""
        used = 0 if after is None else self._along(after)
        return _longest(self.distance + used, self._along(step), share)

    def growth(self, step: Array) -> Array:
        """The share by which a step lengthens each distance."""
        return self._along(step) / self.distance

    def dual_step(self, step: Array) -> Array:
        """Newton's step for distance * dual = mu, cut to keep the duals positive."""
        aim = (self.mu - self.dual * self._along(step)) / self.distance
        change = jnp.where(self.present, aim - self.dual, 0)
        return change * _longest(jnp.where(self.present, self.dual, 1), change)

    def moved(self, step: Array, dual_step: Array) -> "Barrier":
        distance = self.distance + self._along(step)
        return self._replace(distance=distance, dual=self.dual + dual_step)

    def fits(self, v: Array, limits: Array) -> Array:
        """Whether these are the limits that it was made for."""
        error = abs(distances(v, limits) - self.distance)
        close = error <= 4 * epsilon(v) * (abs(v)[None] + self.distance)
        return jnp.all(close | ~self.present)

    def at(self, v: Array, limits: Array, sizes: Array, present: Array) -> "Barrier":
        """In agreement with v. Limits that were not present start at their centre."""
        true, blur = distances(v, limits), 2 * epsilon(v) * abs(v)[None]
        kept = jnp.clip(self.distance, true - blur, true + blur)
        kept = jnp.where(kept > 0, kept, self.distance)
        distance = jnp.where(present, jnp.where(self.present, kept, true), 1)
        centre = self.mu / distance
        dual = jnp.clip(self.dual, centre * MIN_DUAL, centre * MAX_DUAL)
        dual = jnp.where(present, jnp.where(self.present, dual, centre), 0)
        tether = jnp.where(self.present, self.tether, distance + sizes[None])
        tether = jnp.where(present.all(axis=0)[None], jnp.inf, tether)
        return Barrier(self.mu, present, distance, dual, tether)
