"""When descent ends: its step is at the rounding level, or it sets no new low.

Neither sign depends on the units of f or x, and neither is proof of a minimum.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from vmjax._linalg.vectors import each, max_abs, negligible
from vmjax._loop.convergence.rounding import least_size, noise, rounding
from vmjax._loop.limits import Limits
from vmjax._loop.state import Sizes, State, Trend
from vmjax._problem.problem import Problem

# How many restarts in a row may bring no real progress.
MAX_STRIKES = 2
# A new low of max|g| by less than a tenth could be a lucky draw of rounding errors.
NEW_LOW = 0.9
# Noise that was seen before f fell by this many times as much says nothing now.
STALE_NOISE = 1000
# A fixed step that raises f by this many times its noise is not idling.
CLEAR_RISE = 16
# A gain below this share of f is a twentieth of the last bit of a float64. Only the
# gradient can show it, and a slow solve would take as long again to reach its floor.
UNMEASURABLE = 1e-17
# Those digits are still taken while each step leaves at most this share of the gain.
FAST = 1e-3
# Descent may idle for this many iterations, and for one in so many of all so far, since
# a slow solve sets new lows rarely. Running out only costs a check. Patience is long if
# it leads towards failure, as with a gtol, or if f is too coarse to show any fall.
PATIENCE, LONG_PATIENCE = (5, 5), (20, 2)


def fresh_trend(f: Array, sizes: Sizes) -> Trend:
    zero = jnp.zeros((), jnp.int32)
    typical = jnp.where(sizes.x > 0, sizes.x, 1)
    scatter, mismatch = jnp.zeros_like(typical), jnp.bool_(False)
    return Trend(f, f, sizes.g, typical, scatter, mismatch, zero, zero, zero, zero)


def after_step(
    eps: float, trend: Trend, f: Array, sizes: Sizes, monotone: bool, limits: Limits
) -> Trend:
    """Account for an accepted step to a point with these values."""
    change = (f - trend.f).astype(sizes.g.dtype)
    unclear = noise(eps, f, sizes, trend.scatter)
    moved = change < -rounding(eps, f, sizes)
    if not monotone:
        moved |= change > CLEAR_RISE * unclear
    flatter = sizes.g < NEW_LOW * trend.g
    better = moved | flatter
    real = moved & (jnp.abs(change) > unclear)
    # A lower gradient is real progress if it is the goal, or if f shows none at all.
    real |= flatter & ((limits.gtol is not None) | (trend.f == trend.first_f))
    zero, none = jnp.zeros_like(change), jnp.zeros_like(trend.idle)
    return trend._replace(
        f=lax.select(moved, f, trend.f),
        g=lax.select(better, sizes.g, trend.g),
        reach=lax.max(trend.reach, sizes.x),
        scatter=lax.select(change < -STALE_NOISE * trend.scatter, zero, trend.scatter),
        idle=lax.select(better, none, trend.idle + 1),
        strikes=lax.select(real, none, trend.strikes),
        age=trend.age + 1,
    )


def is_idle(trend: Trend, limits: Limits) -> Array:
    def out_of(least: int, share: int) -> Array:
        return share * (trend.idle - least) > trend.age

    if limits.gtol is not None:
        return out_of(*LONG_PATIENCE)
    return lax.select(
        trend.f == trend.first_f, out_of(*LONG_PATIENCE), out_of(*PATIENCE)
    )


def is_negligible(
    eps: float, state: State, last_slope: Array, least_gain: Any
) -> Array:
    """Whether the planned step gains no more than rounding x, or f, could.

    `least_gain` is a gain that the method never calls negligible, or None.
    """
    sensitivity = state.sizes.sensitivity
    last_digits = negligible(eps) * sensitivity
    if least_gain is not None:
        last_digits = jnp.clip(least_gain, 2 * eps * sensitivity, last_digits)
    slow = state.slope < FAST * last_slope
    return (-state.slope <= last_digits) | (slow & _is_unmeasurable(state))


def _is_unmeasurable(state: State) -> Array:
    """A constant in f does not count, so f is taken as at most what it has fallen."""
    f = state.point.f
    size = jnp.minimum(jnp.abs(f), state.trend.first_f - f).astype(state.slope.dtype)
    return -state.slope <= UNMEASURABLE * size


def still_moves(eps: float, state: State) -> Array:
    """Whether the planned step matters to a variable that larger ones drown out."""
    least = least_size(eps, state.sizes.x, state.trend.reach)
    share = each(lambda d, x: d / (jnp.abs(x) + least), state.direction, state.point.x)
    matters = ~_is_unmeasurable(state)
    return matters & (max_abs(share) > eps**0.5)


def lands(problem: Problem, state: State) -> Any:
    """Whether the planned step, however short, puts a variable on its bound."""
    if problem.box is None:
        return False

    def arrives(x: Array, d: Array, lower: Array, upper: Array) -> Array:
        slack = jnp.where(d > 0, upper - x, x - lower)
        return jnp.where((slack > 0) & (slack <= state.t * jnp.abs(d)), slack, 0)

    return max_abs(each(arrives, state.point.x, state.direction, *problem.box)) > 0
