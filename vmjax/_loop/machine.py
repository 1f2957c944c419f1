"""The loop's decisions. They rest on scalars alone, so each is one kernel."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from vmjax._core.status import RUNNING, Status
from vmjax._linalg.vectors import select
from vmjax._loop import floor as stopping
from vmjax._loop.floor import Limits, Sizes, Trend
from vmjax._loop.state import (
    PROBE,
    PROBE_AFTER_FAILURE,
    SEARCH,
    UNSTARTED,
    Run,
    State,
)
from vmjax._steps.protocol import StepControl, Trial


class Reading(NamedTuple):
    """An evaluation, as scalars."""

    f: Array
    slope: Array  # g'd
    sizes: Sizes
    step: Array | None  # max|s|, if xtol needs it
    noise: Array  # in f at the iterate


class Decision(NamedTuple):
    trial: Trial
    begun: Array  # this is the start, and not where a state left off
    move: Array  # the new point becomes the iterate
    accepted: Array  # and that counts as an iteration
    remember: Array  # the point not taken is the lowest yet
    learn: Array  # the pair is one for the method
    reset: Array
    replan: Array
    failed: Array
    t: Array  # the next trial, if there is no new plan
    search: Any
    sizes: Sizes
    trend: Trend
    status: Array  # before the budgets are looked at


def first_that_holds(*cases: tuple[Array, int], otherwise: Any) -> Array:
    code = jnp.asarray(otherwise, jnp.int32)
    for holds, value in reversed(cases):
        code = lax.select(holds, jnp.int32(value), code)
    return code


def decide(
    run: Run, new: Reading, control: StepControl, limits: Limits, eps: float
) -> Decision:
    state, starting = run.state, run.starting
    finite = jnp.isfinite(new.f) & jnp.isfinite(new.slope) & jnp.isfinite(new.sizes.g)
    trial = _as_trial(state, new, finite, eps, limits)
    searching = ~starting & (state.phase == SEARCH)
    probing = ~starting & (state.phase != SEARCH)
    resumed = starting & run.unmoved & _unchanged(state, new, eps)
    begun = starting & ~resumed

    search, verdict = control.judge(state.search, trial)
    gtol = 0 if limits.gtol is None else limits.gtol
    arrived = ~starting & (new.sizes.g <= gtol) & (trial.change <= trial.noise)
    lower = trial.change < -stopping.rounding(eps, new.f, state.sizes)
    last_try = state.trend.strikes >= stopping.MOST_STRIKES
    turned = probing & finite & (new.slope >= -stopping.PROBE_RATIO * state.slope)
    if limits.gtol is None:
        floor = turned & ((state.trend.strikes > 0) | (state.phase == PROBE))
    else:
        floor = turned & last_try
    hopeless = probing & last_try & ~lower
    nudged = turned & (trial.change <= trial.noise)
    nudged &= stopping.within_reach(state.trend, limits)
    restart = probing & ~floor & ~hopeless & ~nudged
    stepped = searching & verdict.accept
    flatter = (trial.change <= trial.noise) & (new.sizes.g < state.sizes.g / 16)
    accepted = stepped | (restart & (lower | flatter)) | arrived | nudged
    failed = searching & verdict.failed & ~accepted

    move = accepted | begun
    f, sizes = select(move, (new.f, new.sizes), (state.point.f, state.sizes))
    explained = state.t * jnp.maximum(jnp.abs(state.slope), jnp.abs(new.slope))
    trend = stopping.note_trial(eps, state.trend, sizes, trial.change, explained)
    trend = stopping.note_restart(select(starting, state.trend, trend), restart)
    noted = stopping.note_step(eps, trend, f, sizes, control.monotone)
    noted = noted._replace(doubt=_doubt(trial, trend.doubt))
    trend = select(accepted, noted, trend)
    trend = select(begun, stopping.fresh_trend(f, sizes), trend)

    tried = searching & finite if control.replans else searching & accepted
    replan = restart | accepted | (begun & finite)
    if control.replans:
        replan |= searching & ~failed
    escaped = (new.f == -jnp.inf) | (accepted & (sizes.x > run.horizon))
    met = (sizes.g <= gtol) | (stepped & _small_step(state, new, limits))
    status = first_that_holds(
        (starting & ~finite, Status.NOT_FINITE),
        (escaped, Status.UNBOUNDED),
        (met, Status.CONVERGED),
        (floor, Status.CONVERGED if limits.gtol is None else Status.PRECISION_LIMIT),
        (hopeless & ~finite, Status.NOT_FINITE),
        (hopeless, Status.SEARCH_FAILED),
        otherwise=RUNNING,
    )
    return Decision(
        trial=trial,
        begun=begun,
        move=move,
        accepted=accepted,
        remember=~starting & finite & _lowest_yet(state, new, trial, accepted),
        learn=tried,
        reset=restart | (starting & (state.phase == UNSTARTED)),
        replan=replan,
        failed=failed,
        t=select(searching, verdict.t, state.t),
        search=select(searching, search, state.search),
        sizes=sizes,
        trend=trend,
        status=status,
    )


def _as_trial(
    state: State, new: Reading, finite: Array, eps: float, limits: Limits
) -> Trial:
    f, sizes = state.point.f, state.sizes
    # Small variables move even when the large ones cannot, which may meet a gtol.
    finest = eps / (2 if limits.gtol is None else 2000)
    return Trial(
        t=state.t,
        change=jnp.where(finite, (new.f - f).astype(new.slope.dtype), jnp.inf),
        slope=new.slope,
        first_slope=state.slope,
        noise=new.noise,
        resolution=finest * sizes.sensitivity / -state.slope,
    )


def _doubt(trial: Trial, before: Array) -> Array:
    implied = trial.t * (trial.first_slope + trial.slope) / 2
    disagrees = jnp.abs(trial.change - implied) > 0.25 * jnp.abs(trial.change)
    return jnp.where(jnp.abs(trial.change) > 100 * trial.noise, disagrees, before)


def _unchanged(state: State, new: Reading, eps: float) -> Array:
    """Whether an evaluation at the state's iterate repeats the stored one.

    The last bits may differ: XLA can fuse x + t d into the objective.
    """
    f, sizes = state.point.f, state.sizes
    same_slope = jnp.abs(new.slope - state.slope) <= 0.01 * jnp.abs(state.slope)
    same_f = jnp.abs(new.f - f).astype(sizes.g.dtype) <= stopping.rounding(
        eps, f, sizes
    )
    same_g = jnp.abs(new.sizes.g - sizes.g) <= eps ** (1 / 3) * sizes.g
    return same_f & same_g & same_slope & (state.phase != UNSTARTED)


def _lowest_yet(state: State, new: Reading, trial: Trial, accepted: Array) -> Array:
    if state.best is None:
        return jnp.bool_(False)
    gain = jnp.where(accepted, trial.change, -trial.change)
    left_behind = select(accepted, state.point.f, new.f)
    return (gain > trial.noise) & (left_behind < state.best.f)


def _small_step(state: State, new: Reading, limits: Limits) -> Array:
    small = jnp.bool_(False)
    if limits.ftol is not None:
        size = jnp.maximum(jnp.abs(new.f), jnp.abs(state.point.f))
        small |= jnp.abs(new.f - state.point.f) <= limits.ftol.astype(size.dtype) * size
    if new.step is not None:
        small |= new.step <= limits.xtol * new.sizes.x
    return small


def next_phase(
    phase: Array, decision: Decision, t: Array, slope: Array, limits: Limits, eps: float
) -> Array:
    """What the next trip is, given the plan for it.

    A step that is negligible as a whole calls for a probe, pending `Loop._probe`.
    """
    downhill = (slope < 0) & jnp.isfinite(slope * t)
    idle = stopping.stalled(decision.trend, limits)
    if limits.gtol is None:
        idle |= -slope <= stopping.negligible(eps) * decision.sizes.sensitivity
    return first_that_holds(
        (decision.failed | (decision.replan & ~downhill), PROBE_AFTER_FAILURE),
        (decision.replan & idle, PROBE),
        (decision.replan, SEARCH),
        otherwise=phase,
    )


def count(
    run: Run, decision: Decision, limits: Limits, step_evaluations: int
) -> tuple[Array, Array, Array]:
    """The iterations, the evaluations and the status after this trip."""
    nit = run.nit + decision.accepted.astype(jnp.int32)
    extra = (decision.replan & decision.learn).astype(jnp.int32) * step_evaluations
    nfev = run.nfev + 1 + extra
    budget = first_that_holds(
        (nit >= limits.maxiter, Status.MAXITER),
        (nfev + step_evaluations >= limits.maxfev, Status.MAXFEV),
        otherwise=RUNNING,
    )
    return nit, nfev, select(decision.status == RUNNING, budget, decision.status)
