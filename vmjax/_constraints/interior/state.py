"""What the interior point method carries. Its layout is a stored format.

It holds no matrix, and so is the same for a dense and a sparse system.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vmjax._constraints.interior.barrier import Barrier

# What the next trip is, after `UNSTARTED` and `SEARCH` as a `Loop` has them.
RESTART = 2  # a move, after which slacks, multipliers and barrier start afresh
LAND = 3  # the last step, which puts variables exactly on their bounds
ENDED = 4

# The share of its size by which each variable and slack starts inside its limits.
MARGIN = 0.01


class Step(NamedTuple):
    """The trials lie at v + t d + t^2 bend, where v = (x, slacks)."""

    d: Array
    bend: Array
    multipliers: Array  # their change at t = 1
    dual: Array  # the change in the barrier's duals, whatever t is
    noise: Array  # in the barrier function
    gain: Array  # twice what the model promises, with the worth of the violation
    centred: Array  # it ends near the minimum of the barrier function
    blocked: Array  # the limits cut it very short
    trials: Array


class Progress(NamedTuple):
    """What tells slow progress from none."""

    first_f: Array
    fall: Array  # of the barrier function, since the last sign of progress
    infeasibility: Array  # the least since it last fell
    gain: Array  # likewise
    idle: Array  # iterations since the last sign of progress
    short: Array  # very short steps in a row
    restarts: Array
    saddle: Array  # the objective at the last point of negative curvature, or inf
    left_saddle: Array


class InteriorState(NamedTuple):
    """It stands in `State.search`."""

    slacks: Array
    barrier: Barrier
    step: Step
    reach: Array  # (n,): the largest size of each variable
    first_reach: Array  # (n,): what that was when it was last found anew
    weights: Array  # (m,): what makes the constraints comparable
    sensitivity: Array  # (m,): see `optimality.py`
    margin: Array  # for the next restart
    funnel: Array  # the largest infeasibility that a step may lead to
    restoring: Array  # f is set aside, and the squared violation minimized
    goal: Array  # the infeasibility at which that ends
    damping: Array  # the multiple of the metric that keeps steps short
    shift: Array  # the multiple that made the last model convex
    wrong_pattern: Array
    products: Array  # with the Hessian, in this call
    progress: Progress


def fresh(x: Array, c: Array, f: Array) -> InteriorState:
    zero, none, no = jnp.zeros((), x.dtype), jnp.int32(0), jnp.bool_(False)
    v, inf = jnp.zeros(x.size + c.size, x.dtype), zero + jnp.inf
    sides, zeros = jnp.stack([v, v]), jnp.zeros_like(c)
    return InteriorState(
        slacks=zeros,
        barrier=Barrier(zero, sides > 0, sides + 1, sides, sides + 1),
        step=Step(v, v, zeros, sides, zero, zero, no, no, none),
        reach=jnp.zeros_like(x),
        first_reach=jnp.ones_like(x),
        weights=zeros + 1,
        sensitivity=zeros,
        margin=zero + MARGIN,
        funnel=zero,
        restoring=no,
        goal=zero,
        damping=zero,
        shift=zero,
        wrong_pattern=no,
        products=none,
        progress=Progress(f.astype(x.dtype), zero, inf, inf, none, none, none, inf, no),
    )
