"""What SQP carries, beside what every solve does. Its layout is a stored format."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from vmjax._constraints.sqp import survey
from vmjax._constraints.sqp.merit import Merit
from vmjax._constraints.sqp.survey import Survey
from vmjax._linalg.vectors import epsilon

# What the next trip is. As for a `Loop`, a state that is yet to start has phase 0.
UNSTARTED = 0
SEARCH = 1  # a trial along the step
PROBE = 2  # of the survey
SETTLE = 3  # a small move onto the active constraints, for the survey's sake
RESTART = 4  # a move, perhaps of no length, after which the metric starts afresh
ENDED = 5


class Progress(NamedTuple):
    """What tells slow progress from none."""

    first_f: Array
    mark: Array  # (1 + m,): the values when the merit function last clearly fell
    shortest: Array  # the shortest step since then
    gain: Array  # what the last survey since then promised; -1 if there was none
    idle: Array  # iterations since the last sign of progress
    age: Array  # iterations in all
    cramped: Array  # steps in a row that the search cut very short
    settles: Array  # SETTLE trips in a row
    setbacks: Array  # restarts and surveys since the last sign of progress
    leapt: Array  # off a saddle, since the merit function last fell


class Restoration(NamedTuple):
    count: Array  # type: ignore[assignment]
    goal: Array  # the infeasibility at which this one ends
    x: Array  # the least infeasible point so far
    values: Array  # (1 + m,): there


class SQPState(NamedTuple):
    line: Any  # the line search's state
    merit: Merit
    bd: Array  # B times the direction
    bend: Array  # the trials lie at x + t d + t^2 bend
    owner: Array  # (n,): as in `Step`
    reach: Array  # (n,): the largest size of each variable, which a restart may lower
    least_reach: Array
    radius: Array  # the longest step, as a multiple of that
    scatter: Array  # (1 + m,): noise that was seen in the values
    progress: Progress
    restoration: Restoration
    survey: Survey


def fresh(line: Any, x: Array, values: Array, reach: Array, radius: float) -> SQPState:
    zero, none, no = jnp.zeros((), x.dtype), jnp.int32(0), jnp.bool_(False)
    never, n = zero + jnp.inf, x.size
    progress = Progress(
        values[0], values, never, zero - 1, none, none, none, none, none, no
    )
    return SQPState(
        line=line,
        merit=Merit(no, jnp.zeros_like(values[1:]), jnp.ones_like(values[1:])),
        bd=jnp.zeros_like(x),
        bend=jnp.zeros_like(x),
        owner=jnp.zeros(n, jnp.int32),
        reach=reach,
        least_reach=reach * epsilon(x) ** 0.25,
        radius=zero + radius,
        scatter=jnp.zeros_like(values),
        progress=progress,
        restoration=Restoration(none, zero, x, values),
        survey=survey.begin(jnp.zeros((n, n), x.dtype), jnp.zeros(n, bool)),
    )
