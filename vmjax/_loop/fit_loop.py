"""The loop, with what a least-squares method knows that its cost does not show."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from vmjax._core.settings import array_field, settings
from vmjax._core.status import RUNNING, Status
from vmjax._linalg.vectors import max_abs
from vmjax._loop import floor as stopping
from vmjax._loop.loop import Loop
from vmjax._loop.machine import Decision, Reading
from vmjax._loop.state import SEARCH, UNSTARTED, Run, State
from vmjax._methods.gauss_newton.floor import NEGLIGIBLE_GAIN
from vmjax._problem.problem import Point


@settings
class FitLoop(Loop):
    """Stops, with no probe, as soon as the method finds itself at the floor."""

    method: Any = array_field()

    def start(self, state: State, x: Array, unmoved: Any = False) -> Run:
        run = super().start(state, x, unmoved)
        state = run.state

        def survey() -> Any:
            return self.method.survey(state.metric, self.problem, state.point.x)

        if jax.eval_shape(survey) is None:
            return run
        due = (state.phase == UNSTARTED) & (self.limits.maxfev > 1)
        state = state._replace(metric=lax.cond(due, survey, lambda: state.metric))
        return run._replace(state=state, nfev=due.astype(jnp.int32))

    def advance(self, run: Run, new: Point) -> Run:
        run = super().advance(run, new)
        if self.limits.gtol is not None:
            return run
        status = run.status
        spent = (status == int(Status.MAXITER)) | (status == int(Status.MAXFEV))
        done = (spent | (status == RUNNING)) & self.method.settled(run.state.metric)
        return run._replace(status=jnp.where(done, int(Status.CONVERGED), status))

    def noise(self, state: State) -> Array:
        return super().noise(state) + self.method.noise(state.metric)

    def read(self, run: Run, new: Point) -> Reading:
        reading, state = super().read(run, new), run.state
        searching = ~run.starting & (state.phase == SEARCH)
        refused = searching & self.method.refuses(state.point, new)
        # A probe that seems not to turn leads to a restart.
        doubted = ~run.starting & ~searching & self.method.stale(state.metric)
        doubted &= state.trend.strikes == 0
        # The sensitivity sets which steps are negligible. If the method knows the noise
        # in f, none is that lowers f by a good share and is above rounding level.
        least, full = stopping.negligible(self.problem.eps), reading.sizes.sensitivity
        finest = full * (2 * self.problem.eps / least)
        finer = jnp.clip(NEGLIGIBLE_GAIN * new.f / least, finest, full)
        sensitivity = jnp.where(self.method.noise(state.metric) > 0, finer, full)
        return reading._replace(
            sizes=reading.sizes._replace(sensitivity=sensitivity),
            f=jnp.where(refused, jnp.inf, reading.f),
            slope=jnp.where(doubted, state.slope, reading.slope),
        )

    def best_after(self, state: State, new: Point, decision: Decision) -> Point | None:
        """A refused trial may be the lowest point yet."""
        if state.best is not None:
            lowest = jnp.minimum(state.best.f, state.point.f - decision.trial.noise)
            refused = ~decision.move & (new.f < lowest) & jnp.isfinite(max_abs(new.g))
            decision = decision._replace(remember=decision.remember | refused)
        return super().best_after(state, new, decision)
