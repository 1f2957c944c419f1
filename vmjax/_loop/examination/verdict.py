"""The last stages, and what each probe shows."""

import jax.numpy as jnp
from jax import Array, lax

from vmjax._linalg.vectors import Vector, select
from vmjax._loop import floor
from vmjax._loop.examination.common import LEAP, RETURN, SCALE, least_gain
from vmjax._loop.examination.scale import MOST_ROUNDS, scale_round
from vmjax._loop.examination.solve import solve_step
from vmjax._loop.floor import Sizes, Trend
from vmjax._loop.machine import Probe
from vmjax._loop.state import Examination, State
from vmjax._problem.problem import Point, Problem
from vmjax._steps.protocol import Trial

# How often the Newton step is shortened, and to what share: eleven digits in all.
MOST_SHORTER, NEARER = 12, 1 / 8


def _is_lower(trial: Trial, least: Array) -> Array:
    """The slopes must bear a fall out, since f may be noisier than we know."""
    steepest = jnp.maximum(jnp.abs(trial.first_slope), jnp.abs(trial.slope))
    uphill = jnp.minimum(trial.first_slope, trial.slope) > least
    return (trial.change < -least) & (steepest > least) & ~uphill


def _too_short(exam: Examination, trial: Trial, least: Array) -> Array:
    """Whether a shorter leap could gain nothing clear, or less than a probe has."""
    promise = -trial.first_slope * NEARER
    return (exam.tries >= MOST_SHORTER) | ~(promise > jnp.maximum(least, exam.fall))


def next_probe(
    problem: Problem, state: State, exam: Examination, new: Point, trial: Trial
) -> tuple[Examination, Vector]:
    """Take in a probe that settled nothing."""
    least = least_gain(problem.eps, state, exam)
    lowest = _is_lower(trial, least) & (-trial.change > exam.fall)
    fall, probe = select(
        lowest, (-trial.change, state.direction), (exam.fall, exam.lowest)
    )
    exam = exam._replace(fall=fall, lowest=probe)

    def leap() -> tuple[Examination, Vector]:
        seen = exam._replace(walled=exam.walled | ~jnp.isfinite(trial.change))
        shorter = seen._replace(tries=exam.tries + 1), state.direction * NEARER
        back = seen._replace(stage=jnp.int32(RETURN)), exam.lowest
        return select(_too_short(exam, trial, least), back, shorter)

    stages = [
        lambda f=f: f(problem, state, exam, new) for f in (scale_round, solve_step)
    ]
    return lax.switch(exam.stage, [*stages, leap])


def judge(
    eps: float, state: State, exam: Examination, trial: Trial, sizes: Sizes
) -> Probe:
    """What a probe to a point of these sizes shows."""
    least = least_gain(eps, state, exam)
    first, change = trial.first_slope, trial.change
    leap, back = exam.stage == LEAP, exam.stage == RETURN
    last = state.trend.strikes >= floor.MOST_STRIKES
    lower = back | (leap & _is_lower(trial, least) & (change < -exam.fall / 2))
    zero = (sizes.x == 0) & (change <= 0) & (sizes.g < state.sizes.g)
    # Where a constant in f hides a gain, the slopes still show it.
    size = jnp.abs(state.point.f).astype(first.dtype)
    flatter = (change <= trial.noise) & (jnp.abs(trial.slope) < -first / 2)
    flatter &= leap & (exam.fall == 0) & (-first > eps * exam.energy + eps * exam.level)
    flatter |= leap & exam.lands & (exam.tries == 0) & (change <= least)
    # Gains that are slight, or that the model missed, are taken, but not for ever.
    slight = -change < eps ** (2 / 3) * size + 64 * least
    better = zero | (lower & leap & ~slight) | ((lower | flatter) & ~last)

    over = lower | back | (leap & _too_short(exam, trial, least) & (exam.fall == 0))
    lost = (exam.stage == SCALE) & (exam.count >= 2 * MOST_ROUNDS)
    # At a kink the gain is a good share of the level, however small that is.
    smooth = exam.gain <= jnp.maximum(8 * least, exam.level / 1000)
    # Before a wall, a gain may be slight only because the step was cut short.
    settled = jnp.where(lower, slight & (smooth | ~exam.walled), smooth)
    return Probe(
        lower=better,
        floor=over & settled & ~better,
        unfinished=~(over | lost | better),
        last=last,
        saddle=lower & (change < -10 * jnp.abs(first)),
    )


def note_gain(
    exam: Examination,
    before: Trend,
    trend: Trend,
    sizes: Sizes,
    gained: Array,
    saddle: Array,
) -> Trend:
    """Amend `trend` if a probe `gained`: what was far is no measure of small now."""
    moved = gained & (sizes.x > 0)
    missed = moved & (exam.stage == RETURN)
    marked = trend.restarts | floor.LEFT_SADDLE
    return trend._replace(
        reach=jnp.where(moved, sizes.x, trend.reach),
        strikes=jnp.where(missed, before.strikes + 1, trend.strikes),
        restarts=jnp.where(gained & saddle, marked, trend.restarts),
    )
