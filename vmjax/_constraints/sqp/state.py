"""What SQP carries, beside what every solve does. Its layout is a stored format."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from vmjax._constraints.sqp import examination
from vmjax._constraints.sqp.examination import Examination
from vmjax._constraints.sqp.merit import Merit
from vmjax._linalg.vectors import epsilon

# What the next trip is, after `UNSTARTED` and `SEARCH` as a `Loop` has them.
PROBE = 2  # of the examination
SETTLE = 3  # a small move onto the active constraints, for the examination's sake
RESTART = 4  # a move, perhaps of no length, after which the metric starts afresh
ENDED = 5

# The longest step, in units of the variables' reach. A constraint that the subproblem
# finds inactive has no penalty, so nothing else keeps a step from flying past it.
RADIUS = 2.0


class Progress(NamedTuple):
    """What tells slow progress from none."""

    first_f: Array
    mark: Array  # (1 + m,): the values when the merit function last clearly fell
    saddle: Array  # (1 + m,): those at the last saddle
    leapt: Array  # there was one
    shortest: Array  # the shortest step since the mark
    gain: Array  # what the last examination since then promised; -1 if there was none
    idle: Array  # iterations since the last sign of progress
    age: Array  # iterations in all
    cramped: Array  # steps in a row that the search cut very short
    settles: Array  # SETTLE trips in a row
    setbacks: Array  # restarts and examinations since the last sign of progress


class Restoration(NamedTuple):
    share: Array  # of the infeasibility, that the last one was to leave
    goal: Array  # the infeasibility at which this one ends
    x: Array  # the least infeasible point so far
    values: Array  # (1 + m,): there


class SQPState(NamedTuple):
    """It stands in `State.search`."""

    line: Any  # the line search's state
    merit: Merit
    bd: Array  # B times the direction d
    bend: Array  # the trials lie at x + t d + t^2 bend
    owner: Array  # (n,): as in `Step`
    reach: Array  # (n,): the largest size of each variable, which a restart may lower
    least_reach: Array
    radius: Array
    scatter: Array  # (1 + m,): noise that was seen in the values
    progress: Progress
    restoration: Restoration
    exam: Examination


def fresh(line: Any, x: Array, values: Array, reach: Array) -> SQPState:
    zero, none, n = jnp.zeros((), x.dtype), jnp.int32(0), x.size
    c, no = values[1:], jnp.bool_(False)
    counts = none, none, none, none, none
    return SQPState(
        line=line,
        merit=Merit(no, jnp.zeros_like(c), jnp.ones_like(c)),
        bd=jnp.zeros_like(x),
        bend=jnp.zeros_like(x),
        owner=jnp.zeros(n, jnp.int32),
        reach=reach,
        least_reach=reach * epsilon(x) ** 0.25,
        radius=zero + RADIUS,
        scatter=jnp.zeros_like(values),
        progress=Progress(
            values[0], values, values, no, zero + jnp.inf, zero - 1, *counts
        ),
        restoration=Restoration(zero + 1, zero, x, values),
        exam=examination.begin(jnp.zeros((n, n), x.dtype), jnp.zeros(n, bool)),
    )
