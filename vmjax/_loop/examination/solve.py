"""The second stage: the Newton step, by conjugate gradients on differences."""

import jax.numpy as jnp
from jax import Array, lax

from vmjax._linalg import vectors
from vmjax._linalg.vectors import Vector, dot, each, max_abs, select
from vmjax._loop.examination.common import LEAP, SOLVE, draw, least_gain, room
from vmjax._loop.state import Examination, State
from vmjax._problem.problem import Point, Problem

# Conjugate gradients get this many steps, and one more for every fourth iteration of
# the solve; twice as many once they have met a flat direction. So an examination costs
# only a share of the solve, and a hard problem gets a longer one.
STEPS = 10
# How often a flat direction is lengthened, and by how much if it has no curvature.
MOST_LONGER, FURTHER = 5, 32


def _hold(
    problem: Problem, point: Point, exam: Examination, r: Vector, least: Array
) -> tuple[Vector, Vector]:
    """The units, zero for each variable that a bound holds, and the step onto it."""
    down, up = room(problem, point.x)
    gap = each(lambda g, down, up: jnp.where(g > 0, -down, up), point.g, down, up)

    def arrives(gap: Array, r: Array, u: Array) -> Array:
        return (jnp.abs(gap) < jnp.minimum(jnp.abs(r), 1) * u) | (u == 0)

    held = each(arrives, gap, r, exam.units)
    # One that might leave its bound waits until its slope is among the steepest.
    steepest = max_abs(each(lambda held, r: jnp.where(held, 0, r), held, r))
    steepest = jnp.where(steepest**2 * exam.level > 8 * least, steepest, 0)

    def unit(u: Array, held: Array, r: Array, down: Array, up: Array) -> Array:
        waits = (jnp.minimum(down, up) < u) & (4 * jnp.abs(r) < steepest)
        return jnp.where(held | waits, 0, u)

    step = each(lambda held, gap: jnp.where(held, gap, 0), held, gap)
    return each(unit, exam.units, held, r, down, up), step


def begin_solve(
    problem: Problem, point: Point, exam: Examination, seed: Array, least: Array
) -> tuple[Examination, Vector]:
    units, step = exam.units, vectors.zeros_like(point.g)
    level = jnp.where(exam.level > 0, exam.level, 1)
    if problem.box is not None:
        units, step = _hold(problem, point, exam, point.g * units / level, least)
    r = point.g * units / level
    # A gradient that is exactly zero, as on a saddle, stands for a rounding error.
    hidden = abs(draw(r, seed + 1)) * -problem.eps
    r = each(lambda r, e, u: jnp.where((r == 0) & (u > 0), e, r), r, hidden, units)
    none = jnp.int32(0)
    exam = exam._replace(
        stage=none + SOLVE,
        count=none,
        tries=none,
        units=units,
        residual=r,
        step=step,
        lands=max_abs(step) > 0,
        first_residual=max_abs(r),
    )
    return exam, _along(units, -r)


def _along(units: Vector, p: Vector) -> Vector:
    size = max_abs(p)
    return units * (p / jnp.where(size > 0, size, 1))


def _inside(problem: Problem, x: Vector, step: Vector, units: Vector) -> Vector:
    """The step, cut short at a bound that it meets, and clipped at one beside x."""
    if problem.box is None:
        return step

    def share(step: Array, u: Array, down: Array, up: Array) -> Array:
        space = jnp.where(step > 0, up, down)
        return jnp.abs(step) / jnp.where(space > u, space, jnp.inf)

    excess = max_abs(each(share, step, units, *room(problem, x)))
    return problem.clip(x + step / jnp.maximum(excess, 1)) - x


def solve_step(
    problem: Problem, state: State, exam: Examination, new: Point
) -> tuple[Examination, Vector]:
    point, units, r = state.point, exam.units, exam.residual
    s = new.x - point.x
    p = s / each(lambda u: jnp.where(u > 0, u, 1), units)
    y = (new.g - point.g) * units / exam.level
    curvature = seen = dot(p, y)
    sound = jnp.isfinite(curvature) & jnp.isfinite(new.f)
    # A wall lies within one unit, and f slopes, so nothing bounds what is left to gain.
    flat_enough = problem.eps * exam.energy + least_gain(problem.eps, state, exam)
    slopes = problem.eps ** (1 / 3) * state.sizes.sensitivity > flat_enough
    walled = ~sound & (exam.tries == 0) & slopes
    # A step of one unit should show a curvature near 1. A hundredth of that is flat.
    further = sound & (curvature < 0.01) & (exam.tries < MOST_LONGER) & (max_abs(s) > 0)

    sound &= curvature > 0
    y, curvature = select(sound, (y, curvature), (r * 0, jnp.ones_like(curvature)))
    alpha = jnp.where(sound, -dot(r, p) / curvature, 0)
    step, r = exam.step + s * alpha, r + y * alpha
    # With no curvature at all to go by, the units give the step.
    step = select(~sound & (exam.count == 0), step - units * r, step)
    # A valley shows only once the steep part of the gradient is gone.
    solved = max_abs(r) <= problem.eps**0.5 * exam.first_residual
    flat, steps = exam.flat | (exam.tries > 0), exam.count + 1
    most = jnp.minimum(STEPS + state.trend.age // 4, 2 * vectors.size(s) + 2)
    over = ~sound | solved | (steps >= jnp.where(flat, 2 * most, most))
    leap = _inside(problem, point.x, step, units)
    gain = -dot(point.g, leap) / 2
    after = exam._replace(
        stage=jnp.where(over, LEAP, exam.stage),
        count=steps,
        flat=flat,
        tries=exam.tries * 0,
        walled=walled,
        gain=jnp.where(walled, jnp.inf, jnp.abs(gain)),
        residual=r,
        step=step,
    )
    d = _along(units, p * (dot(r, y) / curvature) - r)
    d = select(over, leap * jnp.where(gain < 0, -1, 1).astype(gain.dtype), d)
    factor = lax.rsqrt(
        jnp.where(seen > 0, jnp.clip(seen, FURTHER**-4, 0.01), FURTHER**-2)
    )
    longer = exam._replace(tries=exam.tries + 1), state.direction * factor
    return lax.cond(further, lambda: longer, lambda: (after, d))
