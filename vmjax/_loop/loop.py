"""The loop that every front door shares.

Each trip evaluates the objective once, at `trial_point`, and `advance` decides
what follows. A line search is thus not a nested loop: the objective is traced
once, and under `vmap` no lane waits for another lane's search.

A trip is of one of three kinds: the start, a trial of the step control, or a probe
for the rounding floor (see `_loop.floor`).
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from vmjax._core.kernel import one_kernel
from vmjax._core.settings import array_field, settings
from vmjax._core.status import RUNNING
from vmjax._linalg.vectors import (
    Vector,
    dot,
    dtype_of,
    epsilon,
    max_abs,
    select,
    zeros_like,
)
from vmjax._loop import floor as stopping
from vmjax._loop import machine as decisions
from vmjax._loop.first_step import first_metric
from vmjax._loop.floor import Limits, Sizes
from vmjax._loop.machine import Decision, Reading
from vmjax._loop.state import PROBE, SEARCH, UNSTARTED, Run, State
from vmjax._methods.protocol import Method, Pair
from vmjax._problem.problem import Point, Problem
from vmjax._steps.protocol import Plan, StepControl


@settings
class Loop:
    """A problem, a method and a step control, and when to stop.

    A subclass whose method knows more than f and g show can refine `noise`, `read`
    and `best_after`.
    """

    problem: Problem = array_field()
    method: Method = array_field()
    search: StepControl = array_field()
    limits: Limits = array_field()

    def init(self, like: Point, keep_best: bool = True) -> State:
        """The state before any evaluation, given the shapes of a point."""
        point = zeros_like(like)
        zero = jnp.zeros((), dtype_of(point.x))
        sizes = Sizes(zero, zero, zero)
        return State(
            point=point,
            sizes=sizes,
            best=point if keep_best else None,
            direction=point.x,
            t=zero,
            slope=zero,
            phase=jnp.int32(UNSTARTED),
            metric=self.method.init(point.x),
            search=self.search.init(zero.dtype),
            trend=stopping.fresh_trend(point.f, sizes),
        )

    def start(self, state: State, x: Vector, unmoved: Any = False) -> Run:
        """Begin at `x`, keeping what `state` has learnt.

        With `unmoved`, begin at the state's own iterate. If the objective there
        proves unchanged too, the solve goes on exactly where it stopped.
        """
        unmoved = jnp.asarray(unmoved)
        x = self.problem.clip(select(unmoved, state.point.x, x))
        state = state._replace(point=state.point._replace(x=x))
        horizon = jnp.maximum(max_abs(x), 1) / epsilon(x) ** 2
        zero, running = jnp.int32(0), jnp.int32(RUNNING)
        return Run(state, jnp.bool_(True), unmoved, horizon, zero, zero, running)

    def trial_point(self, run: Run) -> Vector:
        x, state = run.state.point.x, run.state
        return select(run.starting, x, self.problem.clip(x + state.direction * state.t))

    def trip(self, run: Run) -> Run:
        return self.advance(run, self.problem.evaluate(self.trial_point(run)))

    def advance(self, run: Run, new: Point) -> Run:
        """Take in the evaluation at `trial_point(run)`."""
        state, old = run.state, run.state.point
        limits, eps = self.limits, self.problem.eps
        reading = self.read(run, new)
        decision = one_kernel(
            lambda: decisions.decide(run, reading, self.search, limits, eps)
        )

        y = new.g - old.g
        yy = dot(y, y)
        # yy is never negative. Waiting for it lets XLA overwrite g without a copy.
        point = select(decision.move & ~(yy < 0), new, old)
        point = point._replace(aux=select(run.starting, new.aux, point.aux))

        def plan() -> tuple[Any, Any, Plan]:
            pair = self._pair(run, decision, point, new, y, yy)
            return self.search.plan(decision.search, self.method, state.metric, pair)

        def keep() -> tuple[Any, Any, Plan]:
            again = Plan(state.direction, decision.t, state.slope)
            return decision.search, state.metric, again

        search, metric, planned = lax.cond(decision.replan, plan, keep)

        def conclude() -> tuple[Array, ...]:
            phase = decisions.next_phase(
                state.phase, decision, planned.t, planned.slope, limits, eps
            )
            probe = (decision.replan | decision.failed) & (phase != SEARCH)
            extra = self.method.step_evaluations
            return phase, probe, *decisions.count(run, decision, limits, extra)

        phase, probe, nit, nfev, status = one_kernel(conclude)
        phase, planned = lax.cond(
            probe,
            lambda: self._probe(point, decision, phase, planned),
            lambda: (phase, planned),
        )
        state = State(
            point,
            decision.sizes,
            self.best_after(state, new, decision),
            planned.direction,
            planned.t,
            planned.slope,
            phase,
            metric,
            search,
            decision.trend,
        )
        return run._replace(
            state=state, starting=jnp.bool_(False), nit=nit, nfev=nfev, status=status
        )

    def read(self, run: Run, new: Point) -> Reading:
        """What the decisions need to know of an evaluation."""
        state = run.state
        step = None if self.limits.xtol is None else max_abs(new.x - state.point.x)
        sizes = stopping.measure(
            self.problem,
            new,
            state.sizes,
            state.trend,
            afresh=run.starting | (state.phase != SEARCH) | (step is not None),
        )
        slope = dot(new.g, state.direction)
        return Reading(new.f, slope, sizes, step, self.noise(state))

    def noise(self, state: State) -> Array:
        """A change in f from the iterate that says nothing."""
        f, scatter = state.point.f, state.trend.scatter
        return stopping.noise(self.problem.eps, f, state.sizes, scatter)

    def best_after(self, state: State, new: Point, decision: Decision) -> Point | None:
        """The lowest point that was not taken. A new beginning forgets it."""

        def left_behind() -> Point:
            if self.search.monotone:
                return new
            return select(decision.accepted, state.point, new)

        if state.best is None:
            return None
        best = lax.cond(decision.remember, left_behind, lambda: state.best)
        return best._replace(f=jnp.where(decision.begun, jnp.inf, best.f))

    def _pair(
        self,
        run: Run,
        decision: Decision,
        point: Point,
        new: Point,
        y: Vector,
        yy: Array,
    ) -> Pair:
        state, trial, own = run.state, decision.trial, self.search.own
        scale, diagonal = first_metric(
            self.problem,
            point,
            decision.sizes,
            decision.trend,
            run.starting,
            decision.reset,
        )
        return self.method.pair(
            state.direction * state.t if own else new.x - state.point.x,
            y,
            point.g,
            valid=decision.learn,
            reset=decision.reset,
            scale=scale,
            t=jnp.where(decision.learn, state.t, 0),
            decrease=-trial.change,
            slopes=(trial.t * trial.first_slope, trial.t * trial.slope)
            if own
            else None,
            yy=yy,
            own=own,
            diagonal=diagonal,
            moved=decision.move,
            point=point,
            trial=new,
            previous=state.point,
            problem=self.problem,
        )

    def _probe(
        self, point: Point, decision: Decision, phase: Array, planned: Plan
    ) -> tuple[Array, Plan]:
        """Plan a probe, unless the planned step still matters to a small variable."""
        sizes, trend = decision.sizes, decision.trend
        d = stopping.probe_step(self.problem, point, sizes, trend, self.limits)
        if self.problem.box is not None:
            d = self.problem.clip(point.x + d) - point.x
        probe = Plan(d, jnp.ones_like(decision.t), dot(point.g, d))
        eps, step = self.problem.eps, planned.direction
        due = (phase != PROBE) | stopping.stalled(trend, self.limits)
        due |= stopping.moves_nothing(eps, point.x, step, sizes, trend)
        return select(due, (phase, probe), (jnp.int32(SEARCH), planned))
