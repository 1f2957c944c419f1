"""Whether rounding keeps a `gtol` out of reach.

No success rests on this, so one evaluation is enough: a *probe*, a small relative
distance downhill. At the floor the slope there is uphill, and far steeper than at x.
At a kink, or with a wrong gradient, it is not. Short of a verdict the metric restarts.

At the floor the gradient is rounding noise, and one point may meet a gtol that its
neighbour misses. So if gtol is near, the probe is a *nudge*: it is taken as a step,
too short to change f, from which the same metric leads back to another such point.
"""

import jax.numpy as jnp
from jax import Array

from vmjax._linalg.vectors import Vector, each, max_abs, negligible, select
from vmjax._loop import floor
from vmjax._loop.floor import Sizes, Trend
from vmjax._loop.limits import Limits
from vmjax._loop.machine import Probe
from vmjax._loop.state import State
from vmjax._problem.problem import Point, Problem
from vmjax._steps.protocol import Trial

# How much steeper than at x the slope at the probe must be. Across a kink it is about
# as steep; at the floor the slope at x is mere rounding.
STEEPER = 10
# How far above gtol the floor may be for nudges to be tried. On the tuning half of
# CUTEst, with gtol at the floor, they met it in 33 solves of 84 against 25, and took
# 1.5 times the evaluations. In 200 float32 curve fits they met 1e-4 in all, not 146.
NEAR = 100


def _within_reach(trend: Trend, limits: Limits) -> Array:
    """Whether gtol is so near that another draw of the rounding errors may meet it."""
    near = trend.g < NEAR * limits.gtol
    return near & (trend.strikes == 0) & ~floor.stalled(trend, limits)


def arrived(trial: Trial, sizes: Sizes, limits: Limits) -> Array:
    """Whether a point of these sizes meets gtol, and is no higher than the iterate."""
    return (trial.change <= trial.noise) & (sizes.g <= limits.gtol)


def judge(
    eps: float, state: State, trial: Trial, sizes: Sizes, limits: Limits
) -> Probe:
    """What a probe to a point of these sizes shows."""
    level, last = trial.change <= trial.noise, state.trend.strikes >= floor.MOST_STRIKES
    turned = jnp.isfinite(trial.change) & (trial.slope >= -STEEPER * state.slope)
    return Probe(
        arrived=arrived(trial, sizes, limits),
        floor=turned & last,
        lower=trial.change < -floor.rounding(eps, state.point.f, state.sizes),
        last=last,
        near=turned & level & _within_reach(state.trend, limits),
        flatter=level & (sizes.g < state.sizes.g / 16),
    )


def step(
    problem: Problem, point: Point, sizes: Sizes, trend: Trend, limits: Limits
) -> Vector:
    """Steepest descent in units of |x|: short at first, longer after a restart.

    Nudges are shorter still, and differ, so that they do not repeat a cycle.
    """
    eps, strict = problem.eps, trend.strikes == 0
    near = floor.least_size(eps, sizes.x, trend.reach)
    far = eps ** (1 / 3) * trend.reach
    # The first probe lies a few hundred negligible steps away, so that the slope there
    # is surely `STEEPER`. Later ones allow for a gradient with only half of its digits.
    units = abs(point.x) + jnp.where(trend.strikes < 2, near, far)
    length = select(
        strict,
        jnp.full_like(near, min(300 * negligible(eps), 0.25)),
        jnp.full_like(near, min(30 * eps**0.5, 0.25)),
    )
    nudge = 16 * eps * (1 + trend.idle % 16).astype(near.dtype)
    length = select(_within_reach(trend, limits), jnp.minimum(nudge, length), length)
    weighted = units * (problem.free_gradient(point) / sizes.g)
    d = weighted / max_abs(weighted) * units * -length
    d = each(lambda part: jnp.where(jnp.isfinite(part), part, 0), d)
    return d if problem.box is None else problem.clip(point.x + d) - point.x
