"""The first stage: a method and a step control, one evaluation at a time.

It leaves at the first unusual event, a stall or a failed search, and sets the phase.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from vmjax._jax.lanes import gate, when
from vmjax._linalg import vectors
from vmjax._linalg.vectors import Vector, max_abs, reductions, select
from vmjax._loop import stopping
from vmjax._loop.convergence import stall
from vmjax._loop.convergence.rounding import noise, rounding
from vmjax._loop.rescue import gradient_check
from vmjax._loop.state import (
    NO_STEP,
    PERTURB,
    RESTART,
    SEARCH,
    STALLED,
    UNSTARTED,
    Run,
    Sizes,
    State,
)
from vmjax._loop.stopping import Evidence, among, first_that_holds
from vmjax._methods.protocol import Assessment, Pair
from vmjax._problem.problem import Point, Problem
from vmjax._steps.protocol import Plan, Trial, Verdict

if TYPE_CHECKING:
    from vmjax._loop.loop import Loop

# Up to this many variables, an accelerator that plans in every trip should lose less
# than one that asks the host: a tenth of the trips need no plan, a plan reads 250 n
# bytes, and a wait is worth some 50 MB. That is an estimate, and not a measurement.
LIGHT = 2**21
# The first step is at least this share of |x|, since f may be near zero by chance.
MIN_FIRST_STEP = 1e-4
# With a gtol a search goes on to steps this much finer than the rounding of the largest
# variables: the small ones still move, which may meet it.
FINER_WITH_GTOL = 1000
# A search does not notice a change of this share in the gradient.
UNCHANGED = 0.01


class _Event(NamedTuple):
    """What an evaluation turned out to be. Each is a boolean scalar."""

    accepted: Array  # a trial that the step control takes
    failed: Array  # one after which it gives up
    learn: Array  # the pair is one for the method
    starts: Array  # the start of a call, unless it goes on exactly
    reset: Array  # the method starts afresh
    moves: Array  # the new point becomes the iterate
    stepped: Array  # and that is an iteration
    replans: Array  # a new direction is wanted


def descend(loop: "Loop", run: Run, new: Point, live: Any) -> tuple[Run, Any]:
    """Judge the evaluation `new`; move, update the metric, and plan the next.

    A run that is not `live` stays as it is. Also say whether `new` has yet to be kept
    as the lowest point that was not taken; None if that never happens.
    """
    old, y = run.state, new.g - run.state.point.g
    sizes, slope, yy = _measure(loop, old, new, y)
    known = loop.method.assess(old.metric, old.point, new)
    searching = live & ~run.starting & (old.phase == SEARCH)

    trial = _trial(loop, old, new, sizes, slope, known)
    search, verdict = loop.search.judge(old.search, trial)
    event = _classify(loop, run, new, sizes, trial, verdict, yy, live, searching)
    search, t = select(searching, (search, verdict.t), (old.search, old.t))
    state = _move(loop, run, new, sizes, trial, event, yy)

    def pair() -> Pair:
        return _pair(loop, run, state, new, trial, event, y, yy)

    state = _plan(loop, state._replace(search=search, t=t), event.replans, pair)

    stalled = stall.is_idle(state.trend, loop.limits)
    if loop.limits.gtol is None:
        eps = loop.problem.eps
        stalled |= stall.is_negligible(eps, state, old.slope, known.least_gain)
    downhill = (state.slope < 0) & jnp.isfinite(state.slope * state.t)
    phase = first_that_holds(
        (event.failed | (event.replans & ~downhill), NO_STEP),
        (event.replans & stalled, STALLED),
        (event.replans, SEARCH),
        otherwise=old.phase,
    )
    best, remember = _best(
        loop, old, new, trial, searching & _is_finite(new, sizes), event
    )
    more = loop.method.traits.evaluations * event.learn.astype(jnp.int32)
    run = run._replace(
        state=state._replace(phase=phase, best=best),
        starting=run.starting & jnp.logical_not(live),
        nit=run.nit + event.stepped.astype(jnp.int32),
        nfev=run.nfev + jnp.int32(live) + more,
    )
    evidence = _evidence(loop, old, run.state, new, event)
    return loop.conclude(run, evidence, live), remember


def _is_finite(point: Point, sizes: Sizes) -> Array:
    return jnp.isfinite(point.f) & jnp.isfinite(sizes.g)


def _classify(
    loop: "Loop",
    run: Run,
    new: Point,
    sizes: Sizes,
    trial: Trial,
    verdict: Verdict,
    yy: Array,
    live: Any,
    searching: Array,
) -> _Event:
    """A trial is the step control's to judge. A point to begin at is simply taken."""
    state, gtol, finite = run.state, loop.limits.gtol, _is_finite(new, sizes)
    accepted = verdict.accept
    if gtol is not None:
        accepted |= (sizes.g <= gtol) & (trial.change <= trial.noise)
    accepted &= searching
    failed = searching & verdict.failed & ~accepted
    revised = accepted | (searching & ~failed & loop.search.replans)
    unchanged = _is_unchanged(loop.problem.eps, run, new, trial.slope, yy)
    starts = live & run.starting & ~unchanged
    rescued = live & ~run.starting & among(state.phase, RESTART, PERTURB)
    begins = (starts | rescued) & finite
    return _Event(
        accepted=accepted,
        failed=failed | (rescued & ~finite),
        learn=revised & jnp.isfinite(trial.change),
        starts=starts,
        reset=begins & (state.phase == jnp.where(starts, UNSTARTED, RESTART)),
        moves=accepted | starts | begins,
        stepped=accepted | (rescued & finite & (state.t > 0)),
        replans=begins | revised,
    )


def _move(
    loop: "Loop",
    run: Run,
    new: Point,
    sizes: Sizes,
    trial: Trial,
    event: _Event,
    yy: Array,
) -> State:
    """The state with its next iterate."""
    state, moves, monotone = run.state, event.moves, loop.search.monotone
    if vectors.size(new.g) >= vectors.LONG:
        # yy is never negative. Waiting for it lets XLA overwrite g without a copy.
        moves &= ~(yy < 0)
    point = select(moves, new, state.point)
    point = point._replace(aux=select(run.starting, new.aux, point.aux))
    eps, limits = loop.problem.eps, loop.limits
    trend = stall.after_step(eps, state.trend, new.f, sizes, monotone, limits)
    if loop.problem.supplied:
        trend = trend._replace(doubt=gradient_check.mismatch(trial, trend.doubt))
    trend = select(event.stepped, trend, state.trend)
    trend = select(event.starts, stall.fresh_trend(new.f, sizes), trend)
    sizes = select(moves, sizes, state.sizes)
    return state._replace(point=point, sizes=sizes, trend=trend)


def _evidence(
    loop: "Loop", old: State, state: State, new: Point, event: _Event
) -> Evidence:
    limits, before = loop.limits, old.point
    step = None if limits.xtol is None else max_abs(new.x - before.x)
    met = event.accepted & limits.is_small_step(before.f, new.f, step, state.sizes.x)
    settled = False
    if limits.gtol is None:
        settled = loop.method.assess(state.metric, state.point).settled
    else:
        met |= state.sizes.g <= limits.gtol
    bad_start = event.starts & ~event.replans
    return Evidence(
        falls=~event.starts & ((new.f == -jnp.inf) | stopping.has_run_away(state)),
        met=met & ~bad_start,
        floor=settled & ~bad_start,
        not_finite=bad_start,
    )


def _measure(
    loop: "Loop", state: State, new: Point, y: Vector
) -> tuple[Sizes, Array, Array]:
    """The sizes of the new point, its slope g'd, and y'y: in one pass."""
    g = loop.problem.free_gradient(new)
    pairs, others = [(abs(g), abs(new.x)), (new.g, state.direction), (y, y)], [new.x, g]
    if loop.limits.gtol is None:
        others.append(vectors.each(lambda x, g: jnp.where(g == 0, 0, x), new.x, g))
    (sensitivity, slope, yy), (x_size, g_size, *felt) = reductions(pairs, others)
    if felt:  # If x tends to zero no step is small beside it, so give it a least size.
        least = loop.problem.eps * state.trend.reach
        sensitivity += jnp.where(felt[0] < least, least * g_size, 0)
    return Sizes(x_size, g_size, sensitivity), slope, yy


def _trial(
    loop: "Loop", state: State, new: Point, seen: Sizes, slope: Array, known: Assessment
) -> Trial:
    f, sizes, eps = state.point.f, state.sizes, loop.problem.eps
    sound = _is_finite(new, seen) & jnp.isfinite(slope) & jnp.logical_not(known.refused)
    finest = eps / 2 / (1 if loop.limits.gtol is None else FINER_WITH_GTOL)
    return Trial(
        t=state.t,
        change=jnp.where(sound, (new.f - f).astype(slope.dtype), jnp.inf),
        slope=slope,
        first_slope=state.slope,
        noise=noise(eps, f, sizes, state.trend.scatter) + known.noise,
        resolution=finest * sizes.sensitivity / -state.slope,
    )


def _is_unchanged(eps: float, run: Run, new: Point, slope: Array, yy: Array) -> Array:
    """Whether a start repeats the stored iterate and its evaluation.

    The solve then goes on in the phase where it stopped. The last bits may differ, if
    the objective was compiled anew.
    """
    state = run.state
    change = (new.f - state.point.f).astype(slope.dtype)
    same = run.unmoved & (jnp.abs(change) <= rounding(eps, new.f, state.sizes))
    same_slope = jnp.abs(slope - state.slope) <= UNCHANGED * jnp.abs(state.slope)
    same &= (state.phase != UNSTARTED) & ((state.phase != SEARCH) | same_slope)
    return same & (jnp.sqrt(yy) <= UNCHANGED * state.sizes.g)


def _first_scale(problem: Problem, point: Point, sizes: Sizes) -> Array:
    """The multiple of I to start from, whatever the units of f and x.

    The first step goes to the minimum of a parabola that loses all of |f|, but no
    further than |x|. On the tuning half of CUTEst that took 9% fewer evaluations
    than 0.3 |x|, and ended in a worse minimum less often than |x| itself.
    """
    size = jnp.where(sizes.x > 0, sizes.x, 1)
    steepest = jnp.where(sizes.g > 0, sizes.g, 1)
    g = problem.free_gradient(point) / steepest
    parabola = 2 * jnp.abs(point.f).astype(size.dtype) / steepest / vectors.dot(g, g)
    limited = jnp.clip(parabola, MIN_FIRST_STEP * size, size)
    length = lax.select(sizes.x > 0, limited, parabola)
    return lax.select((parabola > 0) & jnp.isfinite(parabola), length, size) / steepest


def _pair(
    loop: "Loop",
    run: Run,
    state: State,
    new: Point,
    trial: Trial,
    event: _Event,
    y: Vector,
    yy: Array,
) -> Pair:
    """What the method is told. After a restart its first metric is the rescue's."""
    old, own, starts = run.state, loop.search.own, event.starts
    scale = when(
        starts, lambda: _first_scale(loop.problem, new, state.sizes), run.check.level
    )
    return loop.method.pair(
        old.direction * old.t if own else new.x - old.point.x,
        y,
        state.point.g,
        valid=event.learn,
        reset=event.reset,
        scale=scale,
        t=jnp.where(event.learn, old.t, 0),
        decrease=-trial.change,
        slopes=(trial.t * trial.first_slope, trial.t * trial.slope) if own else None,
        yy=yy,
        own=own,
        diagonal=vectors.each(lambda v: jnp.where(starts, scale, v), run.check.scale),
        moved=event.moves,
        point=state.point,
        trial=new,
        previous=old.point,
        problem=loop.problem,
    )


def _plan(loop: "Loop", state: State, wanted: Array, pair: Callable[[], Pair]) -> State:
    """The state with the method's next step, if one is `wanted`."""
    kept = state.search, state.metric, Plan(state.direction, state.t, state.slope)

    def plan() -> tuple[Any, Any, Plan]:
        return loop.search.plan(state.search, loop.method, state.metric, pair())

    if loop.method.traits.idles and loop.search.own:
        enter, needless = gate(wanted, light=vectors.size(state.direction) < LIGHT)
        search, metric, planned = lax.cond(enter, plan, lambda: kept)
        search, planned = select(needless, kept[::2], (search, planned))
    else:
        search, metric, planned = lax.cond(wanted, plan, lambda: kept)
    return state._replace(search=search, metric=metric, **planned._asdict())


def _best(
    loop: "Loop", state: State, new: Point, trial: Trial, tried: Array, event: _Event
) -> tuple[Point | None, Any]:
    """The lowest point that was evaluated and not kept, to report after a failure.

    From LONG entries on, selecting it would cost a pass over x at every evaluation, so
    return a flag and let the outer loop copy it. A fresh or warm start clears it.
    """
    best, later = state.best, None
    if best is None:
        return None, None
    change = (new.f - state.point.f).astype(trial.noise.dtype)
    if loop.search.monotone:
        tried &= ~event.accepted
    else:
        new, change = select(event.accepted, (state.point, -change), (new, change))
    lowest = tried & (change < -trial.noise) & (new.f < best.f)
    long = max(leaf.size for leaf in jax.tree.leaves(new)) >= vectors.LONG
    if long and loop.search.monotone:
        later = lowest
    else:
        best = select(lowest, new, best)
    return best._replace(f=jnp.where(event.starts, jnp.inf, best.f)), later
