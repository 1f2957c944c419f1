"""The loop that every front door shares.

Each trip evaluates the objective once: `ask` says where, and `tell` takes it in. A
line search is thus not a nested loop. The objective is traced once, and under `vmap`
no lane waits for another lane's search.

A trip is the start, a trial of the step control, a probe for the rounding floor
(`examination`, `probe.py`) or the audit of a supplied gradient (`audit.py`).
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from vmjax._core.checks import unchecked
from vmjax._core.kernel import one_kernel
from vmjax._core.settings import array_field, settings
from vmjax._linalg import vectors
from vmjax._linalg.vectors import Vector, dot, max_abs, select
from vmjax._loop import audit, examination, floor, machine, probe, stopping
from vmjax._loop.decision import Decision, Reading, decide
from vmjax._loop.first_step import first_metric
from vmjax._loop.floor import Sizes
from vmjax._loop.limits import Limits
from vmjax._loop.machine import Event, among
from vmjax._loop.state import PROBE, SEARCH, UNSTARTED, Examination, Run, State
from vmjax._loop.stopping import Evidence
from vmjax._methods.protocol import Method, Pair
from vmjax._problem.problem import Point, Problem
from vmjax._steps.protocol import Plan, StepControl


@settings
class Loop:
    """A problem, a method and a step control, and when to stop."""

    problem: Problem = array_field()
    method: Method = array_field()
    search: StepControl = array_field()
    limits: Limits = array_field()

    def init(self, like: Point, keep_best: bool = True) -> State:
        """The state before any evaluation, given the shapes of a point."""
        point = vectors.zeros_like(like)
        zero = jnp.zeros((), vectors.dtype_of(point.x))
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
            trend=floor.fresh_trend(point.f, sizes),
        )

    def start(self, state: State, x: Vector, unmoved: Any = False) -> Run:
        """Begin at `x`, keeping what `state` has learnt.

        With `unmoved`, begin at the state's own iterate. If the objective there
        proves unchanged too, the solve goes on exactly where it stopped.
        """
        unmoved = jnp.asarray(unmoved)
        x = self.problem.clip(select(unmoved, state.point.x, x))
        spent = self.problem.spent
        return Run(
            state._replace(point=state.point._replace(x=x)),
            examination=examination.blank(x) if self.limits.gtol is None else None,
            starting=jnp.bool_(True),
            auditing=jnp.bool_(False),
            unmoved=unmoved,
            horizon=jnp.maximum(max_abs(x), 1) / vectors.epsilon(x) ** 2,
            nit=jnp.int32(0),
            nfev=jnp.int32(0) if spent is None else spent,
            status=stopping.status(Evidence()),
        )

    def ask(self, run: Run) -> Vector:
        """The point to evaluate next."""
        state = run.state
        x, step = state.point.x, state.direction * state.t
        if self.problem.supplied:
            step = select(run.auditing, audit.offset(self.problem.eps, state), step)
        return select(run.starting, x, self.problem.clip(x + step))

    def trip(self, run: Run) -> Run:
        return self.tell(run, self.problem.evaluate(self.ask(run)))

    @unchecked
    def tell(self, run: Run, new: Point) -> Run:
        """Take in the evaluation at `ask(run)`."""
        state, limits, eps = run.state, self.limits, self.problem.eps
        new = self.problem.with_finite_slopes(new)
        reading = self._read(run, new)
        decision = one_kernel(lambda: decide(run, reading, self.search, limits, eps))
        point, search, metric, plan = self._step(run, decision, new)
        evidence = self._evidence(run, decision, new, point, metric)

        def conclude() -> tuple[Any, ...]:
            return self._phase(state, decision, plan), self._end(
                run, decision, evidence
            )

        (phase, probing), end = one_kernel(conclude)
        phase, plan, exam = lax.cond(
            probing,
            lambda: self._probe(run, decision, new, point, phase, plan),
            lambda: (phase, plan, run.examination),
        )
        best = self._best(run, decision, new)
        sizes, trend, (d, t, slope) = decision.sizes, decision.trend, plan
        state = State(point, sizes, best, d, t, slope, phase, metric, search, trend)
        return run._replace(
            state=state, examination=exam, starting=jnp.bool_(False), **end
        )

    def _read(self, run: Run, new: Point) -> Reading:
        state = run.state
        step = None if self.limits.xtol is None else max_abs(new.x - state.point.x)
        afresh = run.starting | (state.phase != SEARCH) | (step is not None)
        sizes = floor.measure(self.problem, new, state.sizes, state.trend, afresh)
        assessment = self.method.assess(state.metric, state.point, new)
        sizes = floor.refine(self.problem.eps, sizes, assessment.least_gain)
        return Reading(new.f, dot(new.g, state.direction), sizes, step, assessment)

    def _step(
        self, run: Run, decision: Decision, new: Point
    ) -> tuple[Point, Any, Any, Plan]:
        """Move, learn and plan, as far as the decision says."""
        state, old = run.state, run.state.point
        y = new.g - old.g
        yy = dot(y, y)
        # yy is never negative. Waiting for it lets XLA overwrite g without a copy.
        point = select(decision.act.move & ~(yy < 0), new, old)
        point = point._replace(aux=select(run.starting, new.aux, point.aux))

        def plan() -> tuple[Any, Any, Plan]:
            pair = self._pair(run, decision, point, new, y, yy)
            return self.search.plan(decision.search, self.method, state.metric, pair)

        def keep() -> tuple[Any, Any, Plan]:
            again = Plan(state.direction, decision.t, state.slope)
            return decision.search, state.metric, again

        search, metric, planned = lax.cond(decision.act.replan, plan, keep)
        return point, search, metric, planned

    def _pair(
        self,
        run: Run,
        decision: Decision,
        point: Point,
        new: Point,
        y: Vector,
        yy: Array,
    ) -> Pair:
        state, trial, act, own = (
            run.state,
            decision.trial,
            decision.act,
            self.search.own,
        )
        scale, diagonal = first_metric(
            self.problem, point, decision.sizes, decision.trend, run.starting, act.reset
        )
        if (exam := run.examination) is not None:
            scale, diagonal = lax.cond(
                act.reset & ~run.starting & (exam.stage != examination.SCALE),
                lambda: examination.metric(exam),
                lambda: (scale, diagonal),
            )
        slopes = trial.t * trial.first_slope, trial.t * trial.slope
        return self.method.pair(
            state.direction * state.t if own else new.x - state.point.x,
            y,
            point.g,
            valid=act.learn,
            reset=act.reset,
            scale=scale,
            t=jnp.where(act.learn, state.t, 0),
            decrease=-trial.change,
            slopes=slopes if own else None,
            yy=yy,
            own=own,
            diagonal=diagonal,
            moved=act.move,
            point=point,
            trial=new,
            previous=state.point,
            problem=self.problem,
        )

    def _evidence(
        self, run: Run, decision: Decision, new: Point, point: Point, metric: Any
    ) -> Evidence:
        """The trip's own, with that of the method and of the audit."""
        evidence = decision.evidence
        if self.limits.gtol is None:
            settled = self.method.assess(metric, point).settled
            evidence = evidence._replace(floor=evidence.floor | settled)
        if self.problem.supplied:
            wrong = lax.cond(
                run.auditing,
                lambda: audit.disagrees(self.problem.eps, run.state, new),
                lambda: jnp.bool_(False),
            )
            evidence = evidence._replace(met=evidence.met | run.auditing, refuted=wrong)
        return evidence

    def _end(
        self, run: Run, decision: Decision, evidence: Evidence
    ) -> dict[str, Array]:
        """The counts and the status after this trip."""
        limits, extra = self.limits, self.method.traits.evaluations
        nit = run.nit + decision.act.count.astype(jnp.int32)
        nfev = run.nfev + 1 + decision.act.learn.astype(jnp.int32) * extra
        due = jnp.bool_(False)
        if self.problem.supplied:
            due = stopping.success(evidence, limits.gtol)
            due &= decision.trend.doubt | (limits.gtol is None)
            due &= ~run.auditing & (nfev < limits.maxfev)
        evidence = evidence._replace(
            no_iterations=nit >= limits.maxiter,
            no_evaluations=nfev + extra >= limits.maxfev,
            pending=due,
        )
        status = stopping.status(evidence, limits.gtol)
        return {"nit": nit, "nfev": nfev, "auditing": due, "status": status}

    def _phase(
        self, state: State, decision: Decision, plan: Plan
    ) -> tuple[Array, Array]:
        """The next phase, and whether a probe has to be planned for it."""
        downhill = (plan.slope < 0) & jnp.isfinite(plan.slope * plan.t)
        idle = floor.stalled(decision.trend, self.limits)
        if self.limits.gtol is None:
            least = vectors.negligible(self.problem.eps) * decision.sizes.sensitivity
            idle |= -plan.slope <= least
        phase = machine.next_phase(state.phase, decision.event, downhill, idle)
        anew = decision.act.replan | among(decision.event, Event.FAILURE, Event.MEASURE)
        return phase, anew & (phase != SEARCH)

    def _probe(
        self,
        run: Run,
        decision: Decision,
        new: Point,
        point: Point,
        phase: Array,
        plan: Plan,
    ) -> tuple[Array, Plan, Examination | None]:
        """Plan a probe, unless the planned step still matters to a small variable."""
        problem, exam = self.problem, run.examination
        sizes, trend = decision.sizes, decision.trend
        going_on = among(decision.event, Event.MEASURE)
        if exam is None:
            d = probe.step(problem, point, sizes, trend, self.limits)
        else:
            more = problem, run.state, exam, new, decision.trial
            first = examination.reopened(exam)
            exam, d = lax.cond(
                going_on,
                lambda: examination.next_probe(*more),
                lambda: (first, examination.first_probe(problem, point, sizes, trend)),
            )
        due = going_on | (phase != PROBE) | floor.stalled(trend, self.limits)
        due |= floor.moves_nothing(problem.eps, point.x, plan.direction, sizes, trend)
        probing = Plan(d, jnp.ones_like(decision.t), dot(point.g, d))
        phase, plan = select(due, (phase, probing), (jnp.int32(SEARCH), plan))
        return phase, plan, exam

    def _best(self, run: Run, decision: Decision, new: Point) -> Point | None:
        """The lowest point that was not taken. A new beginning forgets it."""
        state = run.state

        def left_behind() -> Point:
            if self.search.monotone:
                return new
            return select(decision.act.count, state.point, new)

        if state.best is None:
            return None
        best = lax.cond(decision.remember, left_behind, lambda: state.best)
        begun = run.starting & decision.act.move
        return best._replace(f=jnp.where(begun, jnp.inf, best.f))
