"""A solve with no constraints but bounds, in three stages.

1. `descent` steps the method until it meets a tolerance, or stalls.
2. `convergence/` checks that the point is a minimum. With a gtol there is no check,
   since only meeting that is a success.
3. `rescue/` deals with a point that is no solution, and hands back to descent.

The phase in the state says whose turn it is. `driver.py` has the loops round them.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from vmjax._core.settings import settings
from vmjax._core.status import RUNNING
from vmjax._jax.checks import unchecked
from vmjax._jax.lanes import only_if
from vmjax._linalg import vectors
from vmjax._linalg.vectors import Vector, each, max_abs, select
from vmjax._loop import descent, stopping
from vmjax._loop.convergence import check, stall
from vmjax._loop.convergence.rounding import noise
from vmjax._loop.protocol import Iteration
from vmjax._loop.rescue import escape, gradient_check, gtol
from vmjax._loop.rescue.restart import Outcome
from vmjax._loop.state import (
    ESCAPE,
    FLOOR_TEST,
    NEWTON,
    NO_STEP,
    ORIGIN,
    PERTURB,
    REJECTED,
    RESTART,
    SCALE,
    SEARCH,
    STALLED,
    UNSTARTED,
    Run,
    Sizes,
    State,
    blank_check,
)
from vmjax._loop.stopping import Evidence, among
from vmjax._problem.problem import Point


@settings
class Loop(Iteration):
    """See `Iteration`."""

    def init(self, like: Point, keep_best: bool = True) -> State:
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
            trend=stall.fresh_trend(point.f, sizes),
        )

    def start(
        self, state: State, x: Vector, unmoved: Any = False, check: Any = None
    ) -> Run:
        unmoved = jnp.asarray(unmoved)
        x = self.problem.clip(select(unmoved, state.point.x, x))
        spent = self.problem.spent
        return Run(
            state._replace(point=state.point._replace(x=x)),
            check=vectors.shard_like(blank_check(x), x) if check is None else check,
            starting=jnp.bool_(True),
            auditing=jnp.bool_(False),
            unmoved=unmoved,
            horizon=jnp.maximum(max_abs(x), 1) / vectors.epsilon(x) ** 2,
            nit=jnp.int32(0),
            nfev=jnp.int32(0) if spent is None else spent,
            status=jnp.int32(RUNNING),
        )

    def ask(self, run: Run) -> Vector:
        state = run.state
        x, step = state.point.x, state.direction * state.t
        if self.problem.supplied:
            aside = gradient_check.offset(self.problem.eps, state)
            step = select(run.auditing, aside, step)
        return select(run.starting, x, self.problem.clip(x + step))

    def is_descending(self, run: Run) -> Array:
        steps = among(run.state.phase, SEARCH, RESTART, PERTURB)
        return (run.starting | steps) & ~run.auditing

    def is_ready(self, run: Run) -> Array:
        return run.starting | run.auditing | ~among(run.state.phase, *self._unplanned)

    @property
    def _unplanned(self) -> tuple[int, ...]:
        """The phases with no next evaluation, and those of a call of the other kind."""
        if self.limits.gtol is None:
            return STALLED, NO_STEP, REJECTED, FLOOR_TEST
        return STALLED, NO_STEP, REJECTED, SCALE, NEWTON, ESCAPE, ORIGIN

    def _awaits(self, run: Run, *phases: int) -> Array:
        busy = run.starting | run.auditing | (run.status != RUNNING)
        return ~busy & among(run.state.phase, *phases)

    @unchecked
    def descend(self, run: Run, new: Point, live: Any = True) -> tuple[Run, Any]:
        return descent.descend(self, run, self.problem.with_finite_slopes(new), live)

    @unchecked
    def check(self, run: Run, new: Point, fresh: Any, remember: Any) -> Run:
        problem, new = self.problem, self.problem.with_finite_slopes(new)
        if run.state.best is not None:
            keep = fresh & self._is_lowest(run, new)
            keep = keep if remember is None else keep | remember
            best = only_if(keep, lambda _: new, run.state.best)
            run = run._replace(state=run.state._replace(best=best))
        if problem.supplied:
            run = only_if(fresh & run.auditing, lambda run: self._audit(run, new), run)
        if self.limits.gtol is not None:
            return run

        def tell(run: Run) -> Run:
            state, progress, minimum = check.tell(problem, run.state, run.check, new)
            run = run._replace(state=state, check=progress, nfev=run.nfev + 1)
            return self.conclude(run, Evidence(floor=minimum))

        def begin(run: Run) -> Run:
            state = run.state
            goes_on = (state.phase == STALLED) & ~stall.is_idle(
                state.trend, self.limits
            )
            goes_on &= stall.still_moves(problem.eps, state) | stall.lands(
                problem, state
            )
            begun, progress = check.begin(problem, state, run.check)
            d, t, phase = select(
                goes_on,
                (state.direction, state.t, jnp.int32(SEARCH)),
                (begun.direction, begun.t, begun.phase),
            )
            state = state._replace(direction=d, t=t, phase=phase)
            return run._replace(state=state, check=progress)

        told = fresh & self._awaits(run, SCALE, NEWTON)
        begins = self._awaits(run, STALLED, NO_STEP, FLOOR_TEST)
        return only_if(begins, begin, only_if(told, tell, run))

    def _is_lowest(self, run: Run, new: Point) -> Array:
        """Whether a probe is the point to report, should the solve fail.

        It is not if it may have moved a variable that the gradient ignores.
        """
        state, old = run.state, run.state.point
        assert state.best is not None
        change = (new.f - old.f).astype(state.t.dtype)
        unclear = noise(self.problem.eps, old.f, state.sizes, state.trend.scatter)
        ignored = each(lambda s, g: jnp.where(g == 0, s, 0), new.x - old.x, old.g)
        sound = max_abs(ignored + new.g * 0) == 0
        return sound & (change < -unclear) & (new.f < state.best.f)

    def _audit(self, run: Run, new: Point) -> Run:
        wrong = gradient_check.refutes(self.problem.eps, run.state, new)
        status = stopping.status(Evidence(met=jnp.bool_(True), refuted=wrong))
        return run._replace(auditing=jnp.bool_(False), nfev=run.nfev + 1, status=status)

    def needs_rescue(self, run: Run, fresh: Any) -> Array:
        if self.limits.gtol is None:
            return self._awaits(run, REJECTED) | (
                fresh & self._awaits(run, ESCAPE, ORIGIN)
            )
        return self._awaits(run, *self._unplanned) | (
            fresh & self._awaits(run, FLOOR_TEST)
        )

    @unchecked
    def rescue(self, run: Run, new: Point, fresh: Any) -> Run:
        problem, limits = self.problem, self.limits
        new = problem.with_finite_slopes(new)

        def begin(run: Run) -> Run:
            if limits.gtol is not None:
                return run._replace(state=gtol.begin(problem, limits, run.state))
            state, progress = escape.begin(problem, run.state, run.check)
            return run._replace(state=state, check=progress)

        def tell(run: Run) -> Run:
            if limits.gtol is not None:
                return self._after(
                    run, gtol.tell(problem, limits, run.state, run.check, new)
                )
            return self._after(run, escape.tell(problem, run.state, run.check, new))

        begins = self.needs_rescue(run, False)
        told = self.needs_rescue(run, fresh) & ~begins
        return only_if(begins, begin, only_if(told, tell, run))

    def _after(self, run: Run, outcome: Outcome) -> Run:
        state, progress, floor, stuck, walled = outcome
        run = run._replace(state=state, check=progress, nfev=run.nfev + 1)
        falls = stuck & stopping.has_run_away(state, run.horizon)
        evidence = Evidence(
            falls=falls, floor=floor, stuck=stuck, not_finite=stuck & walled
        )
        return self.conclude(run, evidence)

    def conclude(self, run: Run, evidence: Evidence, live: Any = True) -> Run:
        """The status after an evaluation. A supplied gradient must first be checked."""
        limits, due = self.limits, False
        if self.problem.supplied:
            due = stopping.success(evidence, limits.gtol) & (run.nfev < limits.maxfev)
            due &= run.state.trend.doubt | (limits.gtol is None)
            run = run._replace(auditing=jnp.where(live, due, run.auditing))
        evidence = evidence._replace(
            no_iterations=run.nit >= limits.maxiter,
            no_evaluations=run.nfev + self.method.traits.evaluations >= limits.maxfev,
            pending=due,
        )
        status = stopping.status(evidence, limits.gtol)
        return run._replace(status=jnp.where(live, status, run.status))
