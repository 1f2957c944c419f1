"""After a check that failed: try its step, and shorter ones.

If f bears the step out, descent restarts from its end, with the check's scale as its
metric. That cures bad units, narrow valleys and saddles.

If not, the promised gain was noise, or f is not smooth. Noise shows in these trials, as
a change that no slope explains. A kink shows as a gain that is a share of the level L,
however small that is: the gradient is then about as large as its change over a probe.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from vmjax._linalg.vectors import Vector, dot, each, max_abs, select
from vmjax._loop.convergence import probes
from vmjax._loop.convergence.probes import Probe
from vmjax._loop.convergence.rounding import noise
from vmjax._loop.convergence.stall import MAX_STRIKES
from vmjax._loop.rescue.restart import Outcome, restart
from vmjax._loop.state import ESCAPE, NO_STEP, ORIGIN, Check, State
from vmjax._problem.problem import Point, Problem

# Each trial is this share of the last, and these many span 14 digits.
SHORTER, MAX_TRIALS = 1 / 8, 16
# Armijo's share of the promised fall. Noise far along a line of minima gives less.
SUFFICIENT = 0.1
# A smooth f has a gain below this share of L: its gradient is a tenth of its change.
SMOOTH = 0.01
# A step has landed if the gradient there is this many times smaller.
FLATTER = 16


def is_vanishing(eps: float, state: State) -> Array:
    """Whether x tends to zero, where no step is small beside it."""
    size = max_abs(_towards_origin(state.point))
    return (size > 0) & (size < eps * state.trend.reach)


def _towards_origin(point: Point) -> Vector:
    return each(lambda x, g: jnp.where(g == 0, 0, -x), point.x, point.g)


def begin(problem: Problem, state: State, check: Check) -> tuple[State, Check]:
    """Plan the first trial: the check's step or, if x tends to zero, that point."""
    origin = is_vanishing(problem.eps, state)
    step = check.step * probes.up_to_bound(problem, state, check, check.step, 1)
    d = select(origin, _towards_origin(state.point), step)
    d = each(lambda d: jnp.where(jnp.isfinite(d), d, 0), d)
    phase = jnp.where(origin, jnp.int32(ORIGIN), ESCAPE)
    state = state._replace(direction=d, t=jnp.ones_like(state.t), phase=phase)
    return state, check._replace(probes=jnp.zeros_like(check.probes))


def _metric(check: Check) -> tuple[Array, Vector]:
    """H = u^2 / L; and the multiple of I that suits the stiffest variable."""
    info = jnp.finfo(check.level.dtype)
    root = check.scale / jnp.sqrt(jnp.maximum(check.level, info.tiny))
    diagonal = each(lambda v: jnp.clip(v * v, info.tiny, info.max * info.eps), root)
    stiffness = each(lambda u, d: jnp.where(u > 0, 1 / d, 0), check.scale, diagonal)
    scale = 1 / jnp.maximum(max_abs(stiffness), 1 / (info.max * info.eps))
    return scale, each(lambda u, d: jnp.where(u > 0, d, scale), check.scale, diagonal)


class _Verdict(NamedTuple):
    taken: Array  # descent restarts from the trial
    over: Array  # no shorter one is worth making
    floor: Array
    stuck: Array
    walled: Array


def _judge(
    eps: float, state: State, check: Check, seen: Probe, lands: Array
) -> _Verdict:
    f, first, jump = state.point.f, seen.slope, jnp.abs(seen.change)
    least = probes.least_fall(eps, state, check)
    unclear = least + noise(eps, f, state.sizes, state.trend.scatter)
    last_chance = state.trend.strikes >= MAX_STRIKES

    lower = seen.falls(least) & (seen.change <= SUFFICIENT * first)
    # Where the noise in f, or a constant, hides a gain, the slopes still show it.
    flatter = (jump <= least) & (jnp.abs(first + seen.curvature) < -first / 2)
    # Gains within the noise are taken, but not for ever.
    taken = (lower & (jump > unclear)) | ((lower | flatter | lands) & ~last_chance)

    beside = jnp.abs(first) * SHORTER <= least  # A shorter trial could show nothing.
    uphill = seen.finite & (first > 0)
    over = taken | lower | beside | uphill | (check.probes >= MAX_TRIALS)
    slight = check.gain <= jnp.where(last_chance, unclear, least)
    slight &= check.gain <= SMOOTH * check.level
    # In a winding valley, as a network's, the products belong to no one matrix, and the
    # gain is overrated. In the end it is enough that no variable alone has any left,
    # and that the promise, or f itself, is nothing beside the way that f has come.
    alone = check.level * check.first_residual**2 / 2
    winding = (alone > 0) & (alone <= jnp.minimum(unclear, SMOOTH * check.level))
    left = jnp.minimum(check.gain, jnp.abs(f).astype(jump.dtype))
    winding &= left <= eps ** (2 / 3) * probes.fallen(state)
    floor = over & ~taken & (slight | (last_chance & winding))
    walled = (beside & ~seen.finite) | (check.level == 0)  # Or no probe was finite.
    return _Verdict(taken, over, floor, over & ~taken & ~floor & last_chance, walled)


def tell(problem: Problem, state: State, check: Check, new: Point) -> Outcome:
    """Take in a trial."""
    eps, point, origin = problem.eps, state.point, state.phase == ORIGIN
    s, y, change = probes.differences(point, new)
    seen = Probe(s, y, change, dot(s, point.g), dot(s, y))
    state = probes.with_noise_of(eps, state, seen)
    check = check._replace(probes=check.probes + 1)
    # A step onto a bound, or to the origin, may gain nothing that f can show.
    lands = (change <= 0) & (problem.gradient_norm(new) < state.sizes.g / FLATTER)
    no = jnp.bool_(False)
    taken, over, floor, stuck, walled = select(
        origin,
        _Verdict(lands, ~no, no, no, no),
        _judge(eps, state, check, seen, lands & (problem.box is not None)),
    )

    # What was far is no measure of small now.
    size = max_abs(select(taken, new.x, _towards_origin(point)))
    typical = jnp.where((taken | origin) & (size > 0), size, state.trend.reach)
    state = state._replace(trend=state.trend._replace(reach=typical))
    ends = floor | stuck | (origin & ~taken)
    shorter = state._replace(
        t=state.t * SHORTER, phase=jnp.where(ends, NO_STEP, state.phase)
    )
    restarted = restart(state, check, taken, *_metric(check))
    state, check = jax.tree.map(
        lambda a, b: a if a is b else lax.select(over & ~ends, a, b),
        restarted,
        (shorter, check),
    )
    return Outcome(state, check, floor, stuck, walled)
