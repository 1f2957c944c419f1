"""What raises the suspicion that a solve has reached the rounding floor.

There are three signs: the planned step is at the rounding level of x, a search fails,
or neither f nor the gradient has reached a new low for a while. None depends on the
size of f or of the first gradient. The suspicion is then settled by `examination`
or, if the caller gave a gtol, by `probe.py`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from vmjax._linalg.vectors import Vector, max_abs, negligible, reductions, select
from vmjax._loop.limits import Limits
from vmjax._problem.problem import Point, Problem
from vmjax._steps.protocol import Trial

# How many restarts in a row may bring no real progress: one of each kind that
# `first_step.py` makes.
MOST_STRIKES = 2
# The noise in f, as a multiple of the largest jump that was seen: tiny steps change few
# of its terms, and a long one changes all.
SCATTERS = 8
# Marks `Trend.restarts` once a solve has left a saddle: stored states have no room.
LEFT_SADDLE = 2**30


class Sizes(NamedTuple):
    """The magnitudes at a point, against which all else is called small."""

    x: Array  # max|x|
    g: Array  # max|g|
    sensitivity: Array  # sum|g_i x_i|: the change in f per relative change in x


class Trend(NamedTuple):
    """What tells slow progress from none."""

    first_f: Array
    f: Array  # f at the last sign of progress
    g: Array  # the lowest max|g| since f last fell
    reach: Array  # the largest max|x| since the last examination that gained
    scatter: Array  # how far f was seen to jump between neighbouring points
    doubt: Array  # the last step that f could measure disagreed with its slopes
    idle: Array  # iterations since the last sign of progress
    strikes: Array  # restarts since f last fell by more than noise
    restarts: Array  # restarts in all
    age: Array  # iterations in all


def fresh_trend(f: Array, sizes: Sizes) -> Trend:
    zero = jnp.zeros((), jnp.int32)
    reach = jnp.where(sizes.x > 0, sizes.x, 1)
    scatter, doubt = jnp.zeros_like(reach), jnp.bool_(False)
    return Trend(f, f, sizes.g, reach, scatter, doubt, zero, zero, zero, zero)


def least_size(eps: float, x_size: Array, reach: Array) -> Array:
    """The size taken for a variable at zero: it counts once all of x nears zero."""
    least = eps * reach
    return least * jnp.where(x_size > least, least / x_size, 1)


def measure(
    problem: Problem, point: Point, last: Sizes, trend: Trend, also: Any
) -> tuple[Sizes, list[Array]]:
    """The sizes at `point`, given those before it; and `dot` of the pairs in `also`."""
    g = problem.free_gradient(point)
    units = abs(point.x) + least_size(problem.eps, last.x, trend.reach)
    sums, (x_size, g_size) = reductions([(abs(g), units), *also], [point.x, g])
    return Sizes(x_size, g_size, sums[0]), sums[1:]


def rounding(eps: float, f: Array, sizes: Sizes) -> Array:
    """The least change in f that is not explained by rounding f and x."""
    return 4 * eps * (jnp.abs(f).astype(sizes.g.dtype) + sizes.sensitivity)


def noise(eps: float, f: Array, sizes: Sizes, scatter: Any = 0) -> Array:
    """A change in f so small that the slopes are better evidence than it is."""
    magnitude = jnp.abs(f).astype(sizes.g.dtype)
    # f is a sum whose terms may cancel, so the last third of its digits is not trusted.
    expected = eps ** (2 / 3) * magnitude + 4 * eps * sizes.sensitivity
    return expected + SCATTERS * scatter


def note_trial(
    eps: float, trend: Trend, sizes: Sizes, trial: Trial, due: Array
) -> Trend:
    """Learn the noise of an f that is a difference of large terms.

    It shows as a change that the slopes cannot explain, over a tiny step. To tell
    it from a cliff, it must be tiny too beside what f has fallen.
    """
    explained = trial.t * jnp.maximum(jnp.abs(trial.first_slope), jnp.abs(trial.slope))
    jump = jnp.abs(trial.change)
    fallen = (trend.first_f - trend.f).astype(jump.dtype)
    scatter = (explained < eps**0.5 * sizes.sensitivity) & (jump > 100 * explained)
    scatter &= (jump < eps**0.5 * fallen) & (jump > trend.scatter)
    return trend._replace(scatter=select(due & scatter, jump, trend.scatter))


def refine(eps: float, sizes: Sizes, least_gain: Any) -> Sizes:
    """Lower the sensitivity, so that no step which gains that much is negligible."""
    if least_gain is None:
        return sizes
    least, full = negligible(eps), sizes.sensitivity
    finer = jnp.clip(least_gain / least, full * (2 * eps / least), full)
    return sizes._replace(sensitivity=finer)


def note_step(
    eps: float, trend: Trend, f: Array, sizes: Sizes, monotone: bool, limits: Limits
) -> Trend:
    """Account for an accepted step to a point with these values."""
    change = (f - trend.f).astype(sizes.g.dtype)
    moved = change < -rounding(eps, f, sizes)
    if not monotone:  # A fixed step that raises f is not idling.
        moved |= change > 16 * noise(eps, f, sizes, trend.scatter)
    # A new low by less than a tenth could be a lucky draw of the rounding errors.
    flatter = sizes.g < 0.9 * trend.g
    better = moved | flatter
    # A lower gradient is real progress if it is the goal, or if f shows none at all.
    blind = (limits.gtol is not None) | (trend.f == trend.first_f)
    real = moved & (jnp.abs(change) > noise(eps, f, sizes, trend.scatter))
    real |= flatter & blind
    return trend._replace(
        f=select(moved, f, trend.f),
        g=select(better, sizes.g, trend.g),
        reach=jnp.maximum(trend.reach, sizes.x),
        # Noise that was seen at a far higher f says nothing now.
        scatter=jnp.where(change < -1000 * trend.scatter, 0, trend.scatter),
        idle=jnp.where(better, 0, trend.idle + 1),
        strikes=jnp.where(real, 0, trend.strikes),
        age=trend.age + 1,
    )


def note_restart(trend: Trend, restart: Array) -> Trend:
    once = restart.astype(jnp.int32)
    return trend._replace(
        idle=trend.idle * (1 - once),
        strikes=trend.strikes + once,
        restarts=trend.restarts + once,
    )


def stalled(trend: Trend, limits: Limits) -> Array:
    """Whether patience is out. A slowly converging solve sets new lows rarely."""
    # So patience grows with age. It is longer with a gtol, where running out of it
    # leads towards failure, than without, where it only costs an examination.
    if limits.gtol is None:
        return 5 * trend.idle > 25 + trend.age
    return 2 * trend.idle > 40 + trend.age


def moves_nothing(
    eps: float, x: Vector, d: Vector, sizes: Sizes, trend: Trend
) -> Array:
    """Whether d is small beside each variable, also one that the others drown out."""
    units = abs(x) + least_size(eps, sizes.x, trend.reach)
    return max_abs(d / units) <= eps**0.5
