"""After a stall above `gtol`: is it rounding that keeps it out of reach?

No success rests on this, so one evaluation is enough, a small relative distance
downhill. At the rounding floor the slope there is uphill, and far steeper than at x. At
a kink, or with a wrong gradient, it is not. Short of a verdict the metric restarts.

At the floor the gradient is rounding noise, and one point may meet a gtol that its
neighbour misses. So if gtol is near, x is *perturbed* instead: by a step too short to
change f, from which the same metric leads back to another such point.
"""

import jax.numpy as jnp

from vmjax._linalg.vectors import Vector, each, max_abs, negligible, reductions, select
from vmjax._loop.convergence import probes, stall
from vmjax._loop.convergence.probes import Probe
from vmjax._loop.convergence.rounding import least_size, noise, rounding
from vmjax._loop.convergence.stall import MAX_STRIKES
from vmjax._loop.limits import Limits
from vmjax._loop.rescue.restart import Outcome, restart
from vmjax._loop.state import FLOOR_TEST, NO_STEP, PERTURB, Check, State
from vmjax._problem.problem import Point, Problem

# How much steeper than at x the slope at the probe must be. Across a kink it is about
# as steep; at the floor the slope at x is mere rounding.
STEEPER = 10
# The first probe lies this many negligible steps away, so that its slope is surely
# steeper. Later ones lie at this many times sqrt(eps), for a gradient that has only
# half of its digits. None changes x by more than the last share.
FIRST_LENGTH, LATER_LENGTH, MAX_LENGTH = 300, 30, 0.25
# How far above gtol the floor may be for x to be perturbed. On the tuning half of
# CUTEst, with gtol at the floor, that met it in 33 solves of 84 against 25, and took
# 1.5 times the evaluations. In 200 float32 curve fits it met 1e-4 in all, not 146.
NEAR = 100
# A perturbation is 1 to 16 times this many eps, so that they do not repeat a cycle.
PERTURBATION = 16
# A probe whose gradient is this many times smaller, at the same f, is a better point.
FLATTER = 16
# Noise is news only if it is this many times what was known, so that it cannot recur.
NOISIER = 2


def begin(problem: Problem, limits: Limits, state: State) -> State:
    """Plan a step of steepest descent in units of |x|: a probe, or a perturbation."""
    eps, point, sizes, trend = problem.eps, state.point, state.sizes, state.trend
    near = (trend.g < NEAR * limits.gtol) & (trend.strikes < MAX_STRIKES)
    near &= ~stall.is_idle(trend, limits)
    near &= state.slope < 0  # A metric that points uphill leads nowhere.
    least = least_size(eps, sizes.x, trend.reach)
    least = jnp.where(trend.strikes < MAX_STRIKES, least, eps ** (1 / 3) * trend.reach)
    first, later = (
        jnp.full_like(least, min(length, MAX_LENGTH))
        for length in (FIRST_LENGTH * negligible(eps), LATER_LENGTH * eps**0.5)
    )
    tiny = PERTURBATION * eps * (1 + (trend.idle & 15)).astype(least.dtype)
    length = select(near, tiny, select(trend.strikes == 0, first, later))
    size = abs(point.x) + least
    weighted = size * (problem.free_gradient(point) / sizes.g)
    d = weighted / max_abs(weighted) * size
    d = each(lambda part: jnp.where(jnp.isfinite(part), -part, 0), d)
    phase = jnp.where(near, jnp.int32(PERTURB), FLOOR_TEST)
    return state._replace(direction=d, t=length, phase=phase)


def tell(
    problem: Problem, limits: Limits, state: State, check: Check, new: Point
) -> Outcome:
    """Take in the probe.

    A restart's first step is short, since the floor is the usual cause. Every other
    one measures each variable by its own size, which frees those whose units hid them.
    """
    eps, point, sizes, trend = problem.eps, state.point, state.sizes, state.trend
    size = jnp.where(sizes.x > 0, sizes.x, 1)
    steepest = jnp.where(sizes.g > 0, sizes.g, 1)
    s, share = new.x - point.x, abs(point.x) * (1 / size) + eps
    (first, slope), (g_size, weighted) = reductions(
        [(s, point.g), (s, new.g)],
        [problem.free_gradient(new), share * problem.free_gradient(point) / steepest],
    )
    change = (new.f - point.f).astype(first.dtype)
    finite = jnp.isfinite(change + slope)
    # A search that took noise for a rise had a false bracket, so it is made again.
    state = probes.with_noise_of(
        eps, state, Probe(s, None, change, first, slope - first)
    )
    noisier = state.trend.scatter > NOISIER * trend.scatter
    trend = state.trend
    level = finite & (change <= noise(eps, point.f, sizes, trend.scatter))
    lower = finite & (change < -rounding(eps, point.f, sizes))
    last = (
        (trend.strikes >= MAX_STRIKES) & ~noisier & ~(level & (g_size <= limits.gtol))
    )
    floor = last & finite & (slope >= -STEEPER * first)
    stuck = last & ~floor & ~lower
    taken = lower | (level & (g_size <= jnp.maximum(sizes.g / FLATTER, limits.gtol)))

    scale = eps**0.5 * size / steepest
    relative = ((trend.restarts & 1) == 0) & (weighted > 0)
    diagonal: Vector = select(relative, share * share / weighted, share * 0 + 1) * scale
    again, check = restart(state, check, taken, scale, diagonal)
    ends = floor | stuck
    repeats = noisier & ~taken
    again = again._replace(
        phase=jnp.where(ends, NO_STEP, jnp.where(repeats, PERTURB, again.phase)),
        trend=select(ends | repeats, trend, again.trend),
    )
    return Outcome(again, check, floor, stuck, ~finite)
