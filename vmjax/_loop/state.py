"""What a solve carries. Each layout is a stored format: see `migration.py`."""

from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from vmjax._linalg import vectors
from vmjax._linalg.vectors import Vector, select
from vmjax._problem.problem import Point

# The *phase* says what the next evaluation, at x + t d, is for.
UNSTARTED = 0
SEARCH = 1  # descent: a trial of the step control
STALLED = 2  # none: descent has ended, since its steps no longer matter
NO_STEP = 3  # none: a search failed, or a later stage gave its verdict, good or bad
SCALE = 4  # the check: a probe for the scale of the variables
NEWTON = 5  # the check: a probe for the Newton step
REJECTED = 6  # none: the check does not accept x
ESCAPE = 7  # the rescue: a trial along the step that the check found
ORIGIN = 8  # the rescue: a trial of x = 0
FLOOR_TEST = 9  # the rescue: whether rounding keeps a gtol out of reach
RESTART = 10  # descent: it goes on from there with a new metric
PERTURB = 11  # descent: it goes on from there with the same metric


class Sizes(NamedTuple):
    """The magnitudes at a point, against which all else is called small."""

    x: Array  # max|x|
    g: Array  # max|g|
    sensitivity: Array  # sum|g_i x_i|: the change in f per relative change in x


class Trend(NamedTuple):
    """What tells slow progress from none."""

    first_f: Array
    f: Array  # f at the last sign of progress
    g: Array  # the lowest max|g| since f last fell
    reach: Array  # the typical size of x: the largest max|x| since the last escape
    scatter: Array  # the noise seen in f, as a jump between neighbouring points
    doubt: Array  # gradient mismatch: the last clear change in f belied its slopes
    idle: Array  # iterations since the last sign of progress
    strikes: Array  # restarts since f last fell by more than noise
    restarts: Array  # restarts in all
    age: Array  # iterations in all


class State(NamedTuple):
    """All that descent needs to go on."""

    point: Point  # the iterate
    sizes: Sizes  # of the iterate
    best: Point | None  # a lower point that was seen and not taken; f = inf if none
    direction: Vector
    t: Array  # the next evaluation is at x + t d
    slope: Array  # g'd, in a search
    phase: Array
    metric: Any  # the method's state
    search: Any  # the step control's state
    trend: Trend


class Check(NamedTuple):
    """How far the check and the rescue have got. Descent only reads it."""

    probes: Array  # made in this phase
    stretches: Array  # of the present probe
    level: Array  # the change in f that a probe aims at; at a restart, H's scale
    energy: Array  # sum of H_ii x_i^2
    gain: Array  # the fall in f that is still to be had
    first_residual: Array  # its length
    left_saddle: Array  # at any time in the solve
    scale: Vector  # u, or zero for what is not probed; at a restart, H's diagonal
    residual: Vector  # of conjugate gradients, in units of u
    step: Vector  # that would bring the gain


class Checkpoint(NamedTuple):
    """`result.state`: all that a solve needs to go on."""

    version: Array
    descent: State
    check: Any  # a `Check`, or under constraints a `Record`

    def __getattr__(self, name: str) -> Any:
        """Up to version 2, `result.state` was a `State`."""
        if name not in State._fields:
            raise AttributeError(name)
        return getattr(self.descent, name)


# What `state=` takes: a `result.state` of this release, or of an earlier one.
StoredState: TypeAlias = Checkpoint | State


class Run(NamedTuple):
    """The state, and what belongs to one call only."""

    state: State
    check: Any  # a `Check`, as in a `Checkpoint`
    starting: Array  # the next evaluation is at the start
    unmoved: Array  # which is the iterate of the state that was given
    auditing: Array  # the next evaluation checks a supplied gradient
    horizon: Array  # a max|x| past which a solve that fails was running away
    nit: Array
    nfev: Array
    status: Array


def blank_check(x: Vector) -> Check:
    nothing, zero = vectors.zeros_like(x), jnp.zeros((), vectors.dtype_of(x))
    none, no = jnp.int32(0), jnp.bool_(False)
    return Check(none, none, zero, zero, zero, zero, no, nothing, nothing, nothing)


def lowest(state: State, converged: Any = False) -> Point:
    """The point to report: the iterate, unless the solve failed and saw better."""
    if state.best is None:
        return state.point
    better = (state.best.f < state.point.f) & ~jnp.asarray(converged)
    return select(better, state.best, state.point)
