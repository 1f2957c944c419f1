"""The second stage: is the point where descent ended a minimum?

It is if a Newton step would gain no more than rounding explains, and no probe lowers f.
The check trusts nothing that the method has learnt. It measures curvature afresh, from
the gradients at a few *probes* x + s, so it needs no second copy of the objective. It
only observes: x stays, and a variable that the gradient ignores is never in a step.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from vmjax._linalg.vectors import Vector, each, max_abs
from vmjax._loop.convergence import newton, probes, scaling
from vmjax._loop.state import (
    NEWTON,
    NO_STEP,
    REJECTED,
    SCALE,
    Check,
    State,
    blank_check,
)
from vmjax._problem.problem import Point, Problem


def begin(problem: Problem, state: State, check: Check) -> tuple[State, Check]:
    """Plan the first probe."""
    u = scaling.guess(problem, state)
    check = blank_check(u)._replace(left_saddle=check.left_saddle, scale=u)
    d, t = scaling.probe(problem, state, u, check.probes), jnp.ones_like(state.t)
    return state._replace(direction=d, t=t, phase=jnp.int32(SCALE)), check


def tell(
    problem: Problem, state: State, check: Check, new: Point
) -> tuple[State, Check, Array]:
    """Take in a probe, and plan the next. Also say whether x has proved a minimum."""
    eps, one, no = problem.eps, jnp.ones_like(state.t), jnp.bool_(False)

    def scale() -> tuple[Any, ...]:
        after, over, solves, saddle = scaling.update(problem, state, check, new)

        def solve() -> tuple[Any, ...]:
            begun, p = newton.begin(problem, state, after)
            return begun, _along(begun.scale, p), jnp.int32(NEWTON)

        def go_on() -> tuple[Any, ...]:
            d = scaling.probe(problem, state, after.scale, after.probes)
            return after, d, jnp.where(over, jnp.int32(REJECTED), SCALE)

        return *lax.cond(solves, solve, go_on), one, no, saddle, one * 0

    def solve() -> tuple[Any, ...]:
        after, p, t, over, saddle, scatter = newton.update(problem, state, check, new)
        minimum = over & (after.gain <= probes.tolerance(eps, state, after))
        phase = jnp.where(
            over, jnp.where(minimum, jnp.int32(NO_STEP), REJECTED), NEWTON
        )
        d = _along(after.scale, p)
        t = probes.up_to_bound(problem, state, after, d, t)
        return after, d, phase, t, minimum, saddle, scatter

    check, d, phase, t, minimum, saddle, scatter = lax.cond(
        state.phase == SCALE, scale, solve
    )
    state = probes.with_scatter(eps, state, scatter)._replace(
        direction=d, t=t, phase=phase
    )
    return state, check._replace(left_saddle=check.left_saddle | saddle), minimum


def _along(u: Vector, p: Vector) -> Vector:
    size = max_abs(p)
    return each(lambda u, p: jnp.where(size > 0, u * (p / size), 0), u, p)
