"""The first stage: a unit for each variable."""

import jax.numpy as jnp
from jax import Array, lax

from vmjax._linalg import vectors
from vmjax._linalg.vectors import Vector, dot, each, max_abs, select
from vmjax._loop.examination.common import draw, least_gain, room
from vmjax._loop.examination.solve import begin_solve
from vmjax._loop.floor import Sizes, Trend
from vmjax._loop.state import Examination, State
from vmjax._problem.problem import Point, Problem

# A round halves the error in the exponent of a unit.
MOST_ROUNDS = 8


def _random_probe(problem: Problem, point: Point, units: Vector, seed: Array) -> Vector:
    """A probe of SCALE. It stays inside the bounds, and leaves alone what they hold.

    Of the two ways off a saddle it prefers the positive one, as most parameters do. A
    step as long as x goes downhill, since on a plateau, such as that of a rate that
    has died away, the other side shows nothing.
    """
    signs = draw(units, seed)
    signs *= jnp.where(dot(signs, abs(signs)) < 0, -1, 1).astype(
        vectors.dtype_of(units)
    )

    def entry(u: Array, sign: Array, x: Array, g: Array) -> Array:
        downhill = (u == jnp.abs(x)) & (g != 0)
        return u * jnp.where(downhill, -jnp.sign(g) * jnp.abs(sign), sign)

    s = each(entry, units, signs, point.x, point.g)
    if problem.box is None:
        return s

    def inward(s: Array, g: Array, down: Array, up: Array) -> Array:
        ahead, behind = jnp.where(s > 0, up, down), jnp.where(s > 0, down, up)
        s = jnp.where(ahead < jnp.minimum(jnp.abs(s), behind), -s, s)
        held = ((g > 0) & (down == 0)) | ((g < 0) & (up == 0))
        return jnp.where(held, 0, jnp.clip(s, -down, up))

    return each(inward, s, point.g, *room(problem, point.x))


def first_probe(problem: Problem, point: Point, sizes: Sizes, trend: Trend) -> Vector:
    """A guess at the units. If x as a whole tends to zero, zero itself is tried."""
    x, eps = point.x, problem.eps
    units = each(lambda v: jnp.where(v == 0, trend.reach, jnp.abs(v)) * eps**0.5, x)
    vanishing = (sizes.x > 0) & (sizes.x < eps * trend.reach)
    drawn = _random_probe(problem, point, units, trend.restarts)
    return select(vanishing, problem.clip(x * 0) - x, drawn)


def scale_round(
    problem: Problem, state: State, exam: Examination, new: Point
) -> tuple[Examination, Vector]:
    point, eps, trend = state.point, problem.eps, state.trend
    x, s, y = point.x, new.x - point.x, new.g - point.g
    dtype, curvature = vectors.dtype_of(x), dot(s, y)
    change = (new.f - point.f).astype(dtype)
    finite = jnp.isfinite(change) & jnp.isfinite(curvature)

    def energy(x: Array, s: Array, y: Array) -> Array:
        return jnp.abs(y * x) * jnp.abs(x / jnp.where(s == 0, jnp.inf, s))

    most = max_abs(each(energy, x, s, y))
    # A wild unit spoils the measure of all the others, and only ever upwards.
    most = jnp.where(exam.level > 0, jnp.minimum(most, 16 * exam.energy), most)
    # Where x is near zero f gives the measure, less any constant that the steps reveal.
    size, fallen = jnp.abs(point.f), jnp.abs(trend.first_f - point.f)
    size = jnp.where(trend.age > 4, jnp.minimum(size, fallen), size).astype(dtype)

    # A step of sqrt(eps) |x| balances the errors of a difference, unless f is far from
    # quadratic over it, as when x has a large offset. Then it is cut, at most twice.
    error = jnp.abs(change - dot(s, point.g) - curvature / 2)
    noise = least_gain(eps, state, exam) + 8 * eps * jnp.sqrt(size) * jnp.sqrt(most)
    bent = error > eps**0.3 * jnp.abs(curvature) + noise
    bent &= max_abs(s * y) < 16 * exam.level
    cuts = jnp.minimum(exam.tries + bent.astype(jnp.int32), 2)
    share = eps ** (1 / 2 + cuts.astype(dtype) / 6)
    # The second term keeps a probe's change in f two digits above the rounding of f.
    level = share * share * most + 256 * eps * size
    # A failed examination may have met more noise than rounding explains.
    level *= eps ** (trend.strikes.astype(dtype) / -4)
    level = jnp.maximum(level, jnp.finfo(dtype).tiny / eps)

    def unit(x: Array, g: Array, s: Array, y: Array, width: Array) -> Array:
        s, least = jnp.abs(s), share * jnp.abs(x)
        measured = (
            jnp.sqrt(level) * jnp.sqrt(s) * lax.rsqrt(jnp.where(y == 0, 1, abs(y)))
        )
        # With no change in its gradient, a variable is too short a step, or unused.
        cap = level / eps / jnp.where(g == 0, 1, jnp.abs(g))
        cap = jnp.where(g == 0, jnp.maximum(jnp.abs(x), trend.reach), cap)
        u = jnp.where(y == 0, jnp.maximum(cap, s), measured)
        u = jnp.minimum(u, s / eps)
        # One that seems to have no effect is first tried at its own size.
        u = jnp.where((8 * s < jnp.abs(x)) & (u > jnp.abs(x)), jnp.abs(x), u)
        u = jnp.where(finite, jnp.maximum(u, least), s * eps**0.5 + least * eps**0.25)
        u = jnp.where(u > 0, u, trend.reach * eps)
        return jnp.minimum(u, jnp.minimum(width, jnp.finfo(dtype).max * eps))

    down, up = room(problem, x)
    units = each(unit, x, point.g, s, y, down + up)

    def misses(u: Array, s: Array) -> Array:
        # Units need be right only to an order of magnitude: the solve does the rest.
        off = (u > 32 * jnp.abs(s)) | (16 * u < jnp.abs(s))
        return ((s != 0) & off).astype(dtype)

    rounds = exam.count + 1
    settled = finite & (max_abs(each(misses, units, s)) == 0) & (rounds > 1)
    settled &= cuts == exam.tries
    level, most = select(finite, (level, most), (exam.level, exam.energy))
    exam = exam._replace(
        count=rounds, tries=cuts, level=level, energy=most, units=units
    )
    seed = trend.restarts + 7 * rounds
    return lax.cond(
        settled | (finite & (rounds >= MOST_ROUNDS)),
        lambda: begin_solve(problem, point, exam, seed, least_gain(eps, state, exam)),
        lambda: (exam, _random_probe(problem, point, units, seed)),
    )


def metric(exam: Examination) -> tuple[Array, Vector]:
    """H from the units: a multiple of I that suits the stiffest, and a diagonal."""
    info = jnp.finfo(exam.level.dtype)
    root = exam.units / jnp.sqrt(jnp.maximum(exam.level, info.tiny))
    diagonal = each(lambda v: jnp.clip(v * v, info.tiny, info.max * info.eps), root)
    stiffness = each(lambda u, d: jnp.where(u > 0, 1 / d, 0), exam.units, diagonal)
    scale = 1 / jnp.maximum(max_abs(stiffness), info.tiny)
    return scale, each(lambda u, d: jnp.where(u > 0, d, scale), exam.units, diagonal)
