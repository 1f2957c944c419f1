"""What the loop carries."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from vmjax._linalg.vectors import Vector, select
from vmjax._loop.floor import Sizes, Trend
from vmjax._problem.problem import Point

# What the next trip is. A `PROBE` gives way to a step that still moves some variable.
UNSTARTED, SEARCH, PROBE, PROBE_AFTER_FAILURE = range(4)


class State(NamedTuple):
    """All that a solve needs to go on. Its layout is a stored format."""

    point: Point  # the iterate
    sizes: Sizes  # of the iterate
    best: Point | None  # a lower point that was seen and not taken; f = inf if none
    direction: Vector
    t: Array  # the next trial is at x + t d
    slope: Array  # g'd
    phase: Array
    metric: Any  # the method's state
    search: Any  # the step control's state
    trend: Trend


class Examination(NamedTuple):
    """How far `examination` has got. One that is cut short begins again."""

    stage: Array
    count: Array  # type: ignore[assignment]  # rounds or steps of this stage
    tries: Array
    flat: Array  # a direction had to be lengthened
    lands: Array  # the Newton step puts a variable on its bound
    walled: Array  # the Newton step led to where f or its gradient is not finite
    first_residual: Array  # its largest entry
    level: Array  # the change in f that a step of one unit makes
    energy: Array  # the largest curvature times x^2
    gain: Array  # what the Newton step promises
    fall: Array  # the most that a probe has clearly gained
    units: Vector  # zero for a variable that a bound holds
    residual: Vector  # of conjugate gradients, in those units
    step: Vector  # the Newton step so far
    lowest: Vector  # the probe with that fall


class Run(NamedTuple):
    """The state, and what belongs to one call only."""

    state: State
    examination: Examination | None  # None if there is a gtol
    starting: Array  # the next trip evaluates the starting point
    unmoved: Array  # which is the iterate of the state that was given
    auditing: Array  # the next trip is the last test of a supplied gradient
    horizon: Array  # a max|x| past which a solve that fails was running away
    nit: Array
    nfev: Array
    status: Array


def lowest(state: State, converged: Any = False) -> Point:
    """The point to report: the iterate, unless the solve failed and saw better."""
    if state.best is None:
        return state.point
    better = (state.best.f < state.point.f) & ~jnp.asarray(converged)
    return select(better, state.best, state.point)
