"""A line search inside a box, after Byrd, Lu, Nocedal and Zhu (1995).

Gradient projection finds the *active* variables: those that -tau g carries to a
bound, with tau = s'y / y'y. They go to that bound. The rest take the method's step,
which is projected onto the box (Morales and Nocedal 2011) or, if that is steeper,
cut short at the bound that blocks it. The search then runs along a straight segment,
so each of its trials is feasible.

The method sees each pair on the free variables only, so it learns the Hessian of
the face that the iterates lie on, at the cost of an unconstrained step. L-BFGS-B
instead restricts its matrix anew in each iteration, at O(m^2) a changed variable.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from vmjax._core.settings import settings
from vmjax._linalg.vectors import (
    Vector,
    dot,
    each,
    epsilon,
    length,
    max_abs,
    norm,
    select,
)
from vmjax._methods.protocol import Method, Pair
from vmjax._problem.problem import Box
from vmjax._steps.line_search import Backtracking
from vmjax._steps.protocol import Plan, StepControl, Trial, Verdict
from vmjax._steps.wolfe import Wolfe

# A bound keeps the search from extrapolating, and where f is not convex the method
# learns nothing. So each such step makes the next this many times longer.
GROWTH = 4


class BoundedState(NamedTuple):
    line: Any  # the line search's state
    tau: Array  # the length of the gradient projection step
    stretch: Array  # what the method's step is multiplied by


@settings
class Bounded(StepControl):
    """A line search for a problem with a box."""

    search: Wolfe | Backtracking

    own: ClassVar[bool] = False

    def init(self, dtype: Any) -> BoundedState:
        one = jnp.ones((), dtype)
        return BoundedState(self.search.init(dtype), one, one)

    def plan(
        self, state: BoundedState, method: Method, metric: Any, pair: Pair
    ) -> tuple[BoundedState, Any, Plan]:
        assert pair.point and pair.problem and pair.problem.box
        room = Box(*(bound - pair.point.x for bound in pair.problem.box))
        stretch = jnp.maximum(GROWTH * state.stretch * pair.t, 1)
        stretch = jnp.where(pair.usable | pair.reset, 1, stretch)
        tau = jnp.where(pair.reset, pair.scale, state.tau)

        if own := method.step_in_box(metric, pair, room, stretch):
            metric, d = own
        else:
            gap = each(lambda g, down, up: jnp.where(g > 0, down, up), pair.g, *room)
            free = _on_face(pair, room, gap)
            size = length(free.y)
            tau = jnp.where(pair.usable, free.b / size / size, tau)
            active = each(jnp.less_equal, abs(gap), abs(pair.g) * (tau * stretch))
            free = dataclasses.replace(free, g=_without(active, pair.g))
            metric, p = method.step(metric, free)
            d = _project(_without(active, p * stretch), pair.g, active, gap, room)

        d, t_max = _to_boundary(d, room)
        if self.search.max_step is not None:
            t_max = jnp.minimum(t_max, self.search.max_step / norm(d))
        slope = dot(pair.g, d)
        line, t = self.search.begin(state.line, pair, slope, t_max)
        return BoundedState(line, tau, stretch), metric, Plan(d, t, slope)

    def judge(self, state: BoundedState, trial: Trial) -> tuple[BoundedState, Verdict]:
        line, verdict = self.search.judge(state.line, trial)
        return state._replace(line=line), verdict


def _without(mask: Vector, v: Vector) -> Vector:
    return each(lambda out, part: jnp.where(out, 0, part), mask, v)


def _beyond(v: Vector) -> float:
    """x + (bound - x) can round short. Aim this much further, and the loop clips."""
    return 1 + 4 * epsilon(v)


def _on_face(pair: Pair, room: Box, gap: Vector) -> Pair:
    """The pair without the variables that stayed on a bound.

    Those that have just reached one go too, unless they hold most of s'y. That
    saves 5% of the evaluations on the large CUTEst problems.
    """
    rest = dot(_without(each(lambda gap: gap == 0, gap), pair.s), pair.y)
    arrivals = rest > pair.b / 2

    def is_out(s: Array, gap: Array, down: Array, up: Array) -> Array:
        return ((s == 0) & ((down == 0) | (up == 0))) | (arrivals & (gap == 0))

    out = each(is_out, pair.s, gap, *room)
    s, y = _without(out, pair.s), _without(out, pair.y)
    b, yy = jnp.where(arrivals, rest, pair.b), jnp.where(pair.usable, dot(y, y), 1)
    return dataclasses.replace(pair, s=s, y=y, b=b, yy=yy)


def _project(p: Vector, g: Vector, active: Vector, gap: Vector, room: Box) -> Vector:
    """A feasible step downhill, from the step `p` of the free variables.

    Clipping a variable that moves uphill only steepens the slope. So p, scaled until
    no variable that moves downhill is clipped, is always a way down.
    """

    def inside(p: Vector) -> Vector:
        return each(jnp.where, active, gap, each(jnp.clip, p, *room))

    def share(p: Array, g: Array, gap: Array) -> Array:
        return jnp.where(jnp.where(g > 0, p < 0, p > 0), p / gap, 0)

    excess = max_abs(each(share, p, g, gap)) / _beyond(p)
    whole, short = inside(p), inside(p / jnp.maximum(excess, 1))
    return select(dot(g, whole - short) <= 0, whole, short)


def _to_boundary(d: Vector, room: Box) -> tuple[Vector, Array]:
    """A feasible d, made sure to land where it should, and the largest t for it."""

    def share(d: Array, down: Array, up: Array) -> Array:
        return jnp.where(d == 0, 0, d / jnp.where(d < 0, down, up))

    def aimed(d: Array, down: Array, up: Array) -> Array:
        return jnp.where((d == down) | (d == up), d * _beyond(d), d)

    most = max_abs(each(share, d, *room))
    return each(aimed, d, *room), jnp.where(most >= 1, 1, _beyond(d) / most)
