"""The part of a trip that most trips do without: planning a probe, and keeping a point.

`driver.advance` runs it between loops of the usual part.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from vmjax._linalg.vectors import dot, select
from vmjax._loop import examination, floor, probe
from vmjax._loop.limits import Limits
from vmjax._loop.state import PROBE, SEARCH, Examination, Run
from vmjax._problem.problem import Point, Problem
from vmjax._steps.protocol import Plan, Trial


class Chores(NamedTuple):
    """What the usual part of a trip leaves undone. What cannot be needed is None."""

    probe: Array  # a probe has to be planned
    going_on: Any  # it is the next one of an examination
    remember: Array | None  # `new` was not taken, and is the lowest such point
    new: Point | None
    trial: Trial | None

    @property
    def due(self) -> Array:
        return self.probe if self.remember is None else self.probe | self.remember

    def done(self) -> "Chores":
        no = jnp.bool_(False)
        return self._replace(probe=no, remember=None if self.remember is None else no)


def remember(run: Run, chores: Chores) -> Run:
    if chores.remember is None:
        return run
    best = lax.cond(chores.remember, lambda: chores.new, lambda: run.state.best)
    return run._replace(state=run.state._replace(best=best))


def plan_probe(problem: Problem, limits: Limits, run: Run, chores: Chores) -> Run:
    state = run.state
    kept = state.phase, Plan(state.direction, state.t, state.slope), run.examination
    phase, (d, t, slope), exam = lax.cond(
        chores.probe, lambda: _probe(problem, limits, run, chores), lambda: kept
    )
    state = state._replace(phase=phase, direction=d, t=t, slope=slope)
    return run._replace(state=state, examination=exam)


def _probe(
    problem: Problem, limits: Limits, run: Run, chores: Chores
) -> tuple[Array, Plan, Examination | None]:
    """A probe, unless the planned step still matters to a small variable."""
    state, exam = run.state, run.examination
    point, sizes, trend = state.point, state.sizes, state.trend
    due = (state.phase != PROBE) | floor.stalled(trend, limits)
    due |= floor.moves_nothing(problem.eps, point.x, state.direction, sizes, trend)
    if exam is None:
        d = probe.step(problem, point, sizes, trend, limits)
    else:
        assert chores.new is not None and chores.trial is not None
        more = problem, state, exam, chores.new, chores.trial
        first = examination.reopened(exam)
        exam, d = lax.cond(
            chores.going_on,
            lambda: examination.next_probe(*more),
            lambda: (first, examination.first_probe(problem, point, sizes, trend)),
        )
        due |= chores.going_on
    probing = state.phase, Plan(d, jnp.ones_like(state.t), dot(point.g, d))
    searching = jnp.int32(SEARCH), Plan(state.direction, state.t, state.slope)
    return *select(due, probing, searching), exam
