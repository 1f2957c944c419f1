"""From an evaluation to the machine's event, and to the evidence for stopping.

All of this is on scalars, so that it compiles to one kernel.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from vmjax._linalg.vectors import select
from vmjax._loop import examination, floor, machine, probe
from vmjax._loop.floor import Sizes, Trend
from vmjax._loop.limits import Limits
from vmjax._loop.machine import Actions, Event, among
from vmjax._loop.state import SEARCH, Run, State
from vmjax._loop.stopping import Evidence
from vmjax._methods.protocol import Assessment
from vmjax._steps.protocol import StepControl, Trial


class Reading(NamedTuple):
    """An evaluation, as scalars."""

    f: Array
    slope: Array  # g'd
    sizes: Sizes
    step: Array | None  # max|s|, if xtol needs it
    assessment: Assessment


class Decision(NamedTuple):
    event: Array
    act: Actions
    trial: Trial
    remember: Array  # the point not taken is the lowest yet
    t: Array  # the next trial, if there is no new plan
    search: Any
    sizes: Sizes  # of the iterate, after any move
    trend: Trend
    evidence: Evidence


def decide(
    run: Run, new: Reading, control: StepControl, limits: Limits, eps: float
) -> Decision:
    state = run.state
    searching = ~run.starting & ~run.auditing & (state.phase == SEARCH)
    sound = jnp.isfinite(new.f) & jnp.isfinite(new.slope) & jnp.isfinite(new.sizes.g)
    finite = sound & ~(searching & new.assessment.refused)
    trial = _as_trial(state, new, finite, eps, limits)
    search, verdict = control.judge(state.search, trial)
    if run.examination is None:
        shown = probe.judge(eps, state, trial, new.sizes, limits)
    else:
        shown = examination.judge(eps, state, run.examination, trial, new.sizes)

    accept = verdict.accept | shown.arrived
    event = select(
        searching,
        machine.after_trial(accept, verdict.failed, control.replans),
        machine.after_probe(shown),
    )
    unchanged = run.unmoved & _unchanged(state, new, eps)
    event = select(
        run.starting, machine.after_start(state.phase, finite, unchanged), event
    )
    event = jnp.where(run.auditing, int(Event.AUDIT), event)
    act = machine.actions(event)

    f, sizes = select(act.move, (new.f, new.sizes), (state.point.f, state.sizes))
    small = among(event, Event.STEP) & _small_step(state, new, limits)
    bad_start, stuck = among(event, Event.BAD_START), among(event, Event.STUCK)
    flat = False if limits.gtol is None else sizes.g <= limits.gtol
    evidence = Evidence(
        falls=_falls(run, new.f, f, sizes, stuck) & ~bad_start,
        met=(flat | small) & ~bad_start,
        floor=among(event, Event.FLOOR),
        not_finite=bad_start | (stuck & ~finite),
        stuck=stuck,
    )
    trend = _trend(run, act, trial, f, sizes, control.monotone, eps, limits)
    if run.examination is not None:
        mark = among(event, Event.GAIN) & shown.saddle
        marked = jnp.where(mark, trend.restarts | floor.LEFT_SADDLE, trend.restarts)
        trend = trend._replace(restarts=marked)
    seen = sound & ~run.starting & ~run.auditing
    return Decision(
        event=event,
        act=act._replace(learn=act.learn & finite),
        trial=trial,
        remember=seen & _lowest_yet(state, new, trial, act.count),
        t=select(searching, verdict.t, state.t),
        search=select(searching, search, state.search),
        sizes=sizes,
        trend=trend,
        evidence=evidence,
    )


def _falls(run: Run, tried: Array, f: Array, sizes: Sizes, stuck: Array) -> Array:
    """Whether f fell below zero, and went on falling until the dtype gave out.

    A minimum may lie at any distance, so no size of x is evidence by itself.
    """
    edge = float(jnp.finfo(sizes.x.dtype).max) ** 0.75
    out = (sizes.x > edge) | (stuck & (sizes.x > run.horizon))
    fallen = ~run.starting & (f < jnp.minimum(2 * run.state.trend.first_f, 0))
    return (tried == -jnp.inf) | (fallen & out)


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
        noise=floor.noise(eps, f, sizes, state.trend.scatter) + new.assessment.noise,
        resolution=finest * sizes.sensitivity / -state.slope,
    )


def _trend(
    run: Run,
    act: Actions,
    trial: Trial,
    f: Array,
    sizes: Sizes,
    monotone: bool,
    eps: float,
    limits: Limits,
) -> Trend:
    before = run.state.trend
    explained = trial.t * jnp.maximum(jnp.abs(trial.first_slope), jnp.abs(trial.slope))
    trend = floor.note_trial(eps, before, sizes, trial.change, explained)
    if run.examination is not None:  # A level probe may be long, and so no neighbour.
        trend = select(run.state.phase == SEARCH, trend, before)
    trend = floor.note_restart(trend, act.reset)
    noted = floor.note_step(eps, trend, f, sizes, monotone, limits)
    trend = select(act.count, noted._replace(doubt=_doubt(trial, trend.doubt)), trend)
    if run.examination is not None:  # What was once far is no measure of small now.
        gained = act.count & act.reset & (sizes.x > 0)
        missed = gained & (run.examination.stage == examination.RETURN)
        trend = trend._replace(
            reach=jnp.where(gained, sizes.x, trend.reach),
            strikes=jnp.where(missed, before.strikes + 1, trend.strikes),
        )
    begun = select(act.move, floor.fresh_trend(f, sizes), before)
    return select(run.starting | run.auditing, begun, trend)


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
    same_f = jnp.abs(new.f - f).astype(sizes.g.dtype) <= floor.rounding(eps, f, sizes)
    same_g = jnp.abs(new.sizes.g - sizes.g) <= eps ** (1 / 3) * sizes.g
    return same_f & same_g & same_slope


def _lowest_yet(state: State, new: Reading, trial: Trial, accepted: Array) -> Array:
    if state.best is None:
        return jnp.bool_(False)
    change = (new.f - state.point.f).astype(trial.noise.dtype)
    gain = jnp.where(accepted, change, -change)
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
