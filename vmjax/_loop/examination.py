"""Whether an iterate is a minimum, judged without the units of f or of any variable.

With no `gtol`, this is the only way to success. It trusts nothing that the method has
learnt. It measures curvature afresh, from differences of gradients, so it serves any
objective and costs no second copy of it. Each trip is one probe x + s, in these stages:

SCALE   finds a unit u for each variable, such that a step of u changes f by about the
        same small *level*: u|y| = level (Ruiz 2001, with random signs for s).
SOLVE   runs conjugate gradients for the Newton step, in those units. A direction with
        no clear curvature is probed further and further, which finds the bottom of a
        valley or the way off a saddle.
LEAP    tries the Newton step, and shorter ones.
RETURN  goes back to the lowest probe, if no leap did as well.

If f clearly falls, the solve goes on from there, and the units are its new metric.
"""

import jax.numpy as jnp
from jax import Array, lax

from vmjax._linalg import vectors
from vmjax._linalg.vectors import Vector, dot, each, max_abs, negligible, select
from vmjax._loop import floor
from vmjax._loop.floor import Sizes, Trend
from vmjax._loop.machine import Probe
from vmjax._loop.state import Examination, State
from vmjax._problem.problem import Point, Problem
from vmjax._steps.protocol import Trial

SCALE, SOLVE, LEAP, RETURN = range(4)

# A round of SCALE halves the error in the exponent of a unit.
MOST_ROUNDS = 8
# n steps find the Newton step. Past this many, the method's own evidence must do.
MOST_STEPS = 10
# How often a direction is lengthened, and the Newton step shortened, and by how much.
MOST_LONGER, FURTHER = 5, 32
MOST_SHORTER, NEARER = 12, 1 / 8


def blank(x: Vector) -> Examination:
    nothing, zero = vectors.zeros_like(x), jnp.zeros((), vectors.dtype_of(x))
    none = jnp.int32(0)
    return Examination(none, none, none, *[zero] * 4, *[nothing] * 4)


def _draw(like: Vector, seed: Array) -> Vector:
    """Entries of either sign, between 0.5 and 1 in size, new for each seed."""
    count = 0

    def part(zero: Array) -> Array:
        nonlocal count
        place = lax.iota(jnp.int32, zero.size).reshape(zero.shape) + count
        count += zero.size
        code = (place % 8191 + 1) * (seed % 97 * 2017 + 3571) % 8191
        wave = ((code * code + seed % 97 * 1021) % 8191).astype(zero.dtype) / 8191 - 0.5
        return zero + wave + jnp.where(wave < 0, -0.5, 0.5).astype(zero.dtype)

    return each(part, vectors.zeros_like(like))


def _room(problem: Problem, x: Vector) -> tuple[Vector, Vector]:
    """How far each variable may go down, and up."""
    if problem.box is None:
        return (vectors.zeros_like(x) + jnp.inf,) * 2
    return x - problem.box.lower, problem.box.upper - x


def _scatter(problem: Problem, point: Point, units: Vector, seed: Array) -> Vector:
    """A probe of SCALE. It stays inside the bounds, and leaves alone what they hold.

    Of the two ways off a saddle it prefers the positive one, as most parameters do.
    """
    signs = _draw(units, seed)
    s = (
        units
        * signs
        * jnp.where(dot(signs, abs(signs)) < 0, -1, 1).astype(vectors.dtype_of(units))
    )
    if problem.box is None:
        return s

    def inward(s: Array, g: Array, down: Array, up: Array) -> Array:
        ahead, behind = jnp.where(s > 0, up, down), jnp.where(s > 0, down, up)
        s = jnp.where(ahead < jnp.minimum(jnp.abs(s), behind), -s, s)
        held = ((g > 0) & (down == 0)) | ((g < 0) & (up == 0))
        return jnp.where(held, 0, jnp.clip(s, -down, up))

    return each(inward, s, point.g, *_room(problem, point.x))


def first_probe(problem: Problem, point: Point, sizes: Sizes, trend: Trend) -> Vector:
    """A guess at the units. If x as a whole tends to zero, zero itself is tried."""
    x, eps = point.x, problem.eps
    units = each(lambda v: jnp.where(v == 0, trend.reach, jnp.abs(v)) * eps**0.5, x)
    vanishing = (sizes.x > 0) & (sizes.x < eps * trend.reach)
    scatter = _scatter(problem, point, units, trend.restarts)
    return select(vanishing, problem.clip(x * 0) - x, scatter)


def _least_gain(eps: float, state: State, exam: Examination) -> Array:
    """A fall in f that rounding does not explain."""
    size = jnp.abs(state.point.f).astype(exam.level.dtype)
    own = 4 * eps * state.sizes.sensitivity + 8 * state.trend.scatter
    return 8 * negligible(eps) * size + own + 4 * negligible(eps) ** 2 * exam.energy


def _scale(
    problem: Problem, state: State, exam: Examination, new: Point
) -> tuple[Examination, Vector]:
    point, eps, trend = state.point, problem.eps, state.trend
    x, s, y = point.x, new.x - point.x, new.g - point.g
    dtype, curvature = vectors.dtype_of(x), dot(s, y)
    change = (new.f - point.f).astype(dtype)
    finite = jnp.isfinite(change) & jnp.isfinite(curvature)

    # A step of sqrt(eps) |x| balances the errors of a difference, unless f is far from
    # quadratic over it, as when x has a large offset. Then it is cut, at most twice.
    error = jnp.abs(change - dot(s, point.g) - curvature / 2)
    bent = error > eps**0.3 * jnp.abs(curvature) + _least_gain(eps, state, exam)
    bent &= max_abs(s * y) < 16 * exam.level
    cuts = jnp.minimum(exam.tries + bent.astype(jnp.int32), 2)
    share = eps ** (1 / 2 + cuts.astype(dtype) / 6)

    def energy(x: Array, s: Array, y: Array) -> Array:
        return jnp.where(
            s == 0, 0, jnp.abs(y * x) * jnp.abs(x / jnp.where(s == 0, 1, s))
        )

    most = max_abs(each(energy, x, s, y))
    # A wild unit spoils the measure of all the others, and only ever upwards.
    most = jnp.where(exam.level > 0, jnp.minimum(most, 16 * exam.energy), most)
    # Where x is near zero, f gives the measure. After some steps, a constant in it shows.
    size, fallen = jnp.abs(point.f), jnp.abs(trend.first_f - point.f)
    size = jnp.where(trend.age > 4, jnp.minimum(size, fallen), size).astype(dtype)
    level = share * share * most + 256 * eps * size
    # A failed examination may have met more noise than rounding explains.
    level *= eps ** (trend.strikes.astype(dtype) / -4)
    level = jnp.maximum(level, jnp.finfo(dtype).tiny / eps)

    def unit(x: Array, g: Array, s: Array, y: Array, width: Array) -> Array:
        s, least = jnp.abs(s), share * jnp.abs(x)
        measured = (
            jnp.sqrt(level) * jnp.sqrt(s) / jnp.sqrt(jnp.where(y == 0, 1, abs(y)))
        )
        # With no change in its gradient, a variable is too short a step, or unused.
        cap = level / eps / jnp.where(g == 0, 1, jnp.abs(g))
        cap = jnp.where(g == 0, jnp.maximum(jnp.abs(x), trend.reach), cap)
        u = jnp.where(y == 0, jnp.maximum(cap, s), measured)
        u = jnp.minimum(u, s / eps)
        u = jnp.where(finite, jnp.maximum(u, least), s * eps**0.5 + least * eps**0.25)
        u = jnp.where(u > 0, u, trend.reach * eps)
        return jnp.minimum(u, jnp.minimum(width, jnp.finfo(dtype).max * eps))

    down, up = _room(problem, x)
    units = each(unit, x, point.g, s, y, down + up)

    def misses(u: Array, s: Array) -> Array:
        off = (u > 32 * jnp.abs(s)) | (16 * u < jnp.abs(s))
        return ((s != 0) & off).astype(dtype)

    before, rounds = exam, exam.count + 1
    settled = finite & (max_abs(each(misses, units, s)) == 0) & (rounds > 1)
    settled &= cuts == exam.tries
    exam = exam._replace(
        count=rounds, tries=cuts, level=level, energy=most, units=units
    )
    exam = exam._replace(
        level=jnp.where(finite, level, before.level),
        energy=jnp.where(finite, most, before.energy),
    )
    seed = trend.restarts + 7 * rounds
    again = exam, _scatter(problem, point, units, seed)
    return select(
        settled | (finite & (rounds >= MOST_ROUNDS)),
        _begin_solve(problem, point, exam, seed, _least_gain(eps, state, exam)),
        again,
    )


def _begin_solve(
    problem: Problem, point: Point, exam: Examination, seed: Array, least: Array
) -> tuple[Examination, Vector]:
    """Variables that would go to a bound are put there, and take no further part."""
    g, units, step = point.g, exam.units, vectors.zeros_like(point.g)
    r = g * units / exam.level
    if problem.box is not None:
        down, up = _room(problem, point.x)
        gap = each(lambda g, down, up: jnp.where(g > 0, -down, up), g, down, up)
        held = each(lambda gap, r, u: jnp.abs(gap) < jnp.abs(r) * u, gap, r, units)
        held = each(
            lambda a, u, gap: (a & (jnp.abs(gap) <= u)) | (u == 0), held, units, gap
        )
        step, r = each(jnp.where, held, gap, step), each(jnp.where, held, step, r)
        units = each(lambda held, u: jnp.where(held, 0, u), held, units)
        # One that might leave its bound waits until its slope is among the steepest.
        steepest = max_abs(r)
        steepest = jnp.where(steepest**2 * exam.level > 8 * least, steepest, 0)
        weak = each(
            lambda r, u, down, up: (
                (jnp.minimum(down, up) < u) & (4 * jnp.abs(r) < steepest)
            ),
            r,
            units,
            down,
            up,
        )
        r, units = (
            each(lambda weak, v: jnp.where(weak, 0, v), weak, v) for v in (r, units)
        )
    # A gradient that is exactly zero, as on a saddle, stands for a rounding error.
    hidden = abs(_draw(r, seed + 1)) * -problem.eps
    r = each(lambda r, e, u: jnp.where((r == 0) & (u > 0), e, r), r, hidden, units)
    none = jnp.int32(0)
    exam = exam._replace(
        stage=none + SOLVE, count=none, tries=none, units=units, residual=r, step=step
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
        room = jnp.where(step > 0, up, down)
        return jnp.abs(step) / jnp.where(room > u, room, jnp.inf)

    excess = max_abs(each(share, step, units, *_room(problem, x)))
    return problem.clip(x + step / jnp.maximum(excess, 1)) - x


def _solve(
    problem: Problem, state: State, exam: Examination, new: Point
) -> tuple[Examination, Vector]:
    point, units, r = state.point, exam.units, exam.residual
    s = new.x - point.x
    p = s / each(lambda u: jnp.where(u > 0, u, 1), units)
    y = (new.g - point.g) * units / exam.level
    curvature = dot(p, y)
    sound = jnp.isfinite(curvature) & jnp.isfinite(new.f)
    further = sound & (curvature < 0.01) & (exam.tries < MOST_LONGER) & (max_abs(s) > 0)

    sound &= curvature > 0
    y, curvature = select(sound, (y, curvature), (r * 0, jnp.ones_like(curvature)))
    alpha = jnp.where(sound, -dot(r, p) / curvature, 0)
    step, r = exam.step + s * alpha, r + y * alpha
    # With no curvature at all to go by, the units give the step.
    step = select(~sound & (exam.count == 0), step - units * r, step)
    spent = exam.count + 1 + exam.tries // 2
    over = ~sound | (spent > min(vectors.size(s), MOST_STEPS)) | (max_abs(r) == 0)
    leap = _inside(problem, point.x, step, units)
    gain = -dot(point.g, leap) / 2
    after = exam._replace(
        stage=jnp.where(over, LEAP, exam.stage),
        count=spent,
        tries=exam.tries * 0,
        gain=jnp.abs(gain),
        residual=r,
        step=step,
    )
    d = _along(units, p * (dot(r, y) / curvature) - r)
    d = select(over, leap * jnp.where(gain < 0, -1, 1).astype(gain.dtype), d)
    longer = exam._replace(tries=exam.tries + 1), state.direction * FURTHER
    return select(further, longer, (after, d))


def _is_lower(trial: Trial, least: Array) -> Array:
    """The slopes must bear a fall out, since f may be noisier than we know."""
    steepest = jnp.maximum(jnp.abs(trial.first_slope), jnp.abs(trial.slope))
    return (trial.change < -least) & (steepest > least)


def _too_short(exam: Examination, trial: Trial, least: Array) -> Array:
    """Whether a shorter leap could gain nothing clear, or less than a probe has."""
    promise = -trial.first_slope * NEARER
    return (exam.tries >= MOST_SHORTER) | ~(promise > jnp.maximum(least, exam.fall))


def next_probe(
    problem: Problem, state: State, exam: Examination, new: Point, trial: Trial
) -> tuple[Examination, Vector]:
    """Take in a probe that settled nothing."""
    least = _least_gain(problem.eps, state, exam)
    lowest = _is_lower(trial, least) & (-trial.change > exam.fall)
    noted = exam._replace(fall=-trial.change, lowest=state.direction)
    exam = select(lowest, noted, exam)

    def leap() -> tuple[Examination, Vector]:
        shorter = exam._replace(tries=exam.tries + 1), state.direction * NEARER
        back = exam._replace(stage=jnp.int32(RETURN)), exam.lowest
        return select(_too_short(exam, trial, least), back, shorter)

    stages = [lambda f=f: f(problem, state, exam, new) for f in (_scale, _solve)]
    return lax.switch(exam.stage, [*stages, leap])


def judge(
    eps: float, state: State, exam: Examination, trial: Trial, sizes: Sizes
) -> Probe:
    """What a probe to a point of these sizes shows."""
    least, first, change = (
        _least_gain(eps, state, exam),
        trial.first_slope,
        trial.change,
    )
    leap, back = exam.stage == LEAP, exam.stage == RETURN
    last = state.trend.strikes >= floor.MOST_STRIKES
    lower = back | (leap & _is_lower(trial, least) & (change < -exam.fall / 2))
    zero = (sizes.x == 0) & (change <= 0) & (sizes.g < state.sizes.g)
    # Where a constant in f hides a gain, the slopes still show it.
    size = jnp.abs(state.point.f).astype(first.dtype)
    flatter = (change <= trial.noise) & (jnp.abs(trial.slope) < -first / 2)
    flatter &= leap & (exam.fall == 0) & (-first > eps * exam.energy + eps * exam.level)
    # Gains that are slight, or that the model missed, are taken, but not for ever.
    slight = -change < eps ** (2 / 3) * size + 64 * least
    better = zero | (lower & leap & ~slight) | ((lower | flatter) & ~last)

    over = lower | back | (leap & _too_short(exam, trial, least) & (exam.fall == 0))
    lost = (exam.stage == SCALE) & (exam.count >= 2 * MOST_ROUNDS)
    # At a kink the gain is a good share of the level, however small that is.
    smooth = exam.gain <= jnp.maximum(8 * least, exam.level / 1000)
    return Probe(
        lower=better,
        floor=over & jnp.where(lower, slight, smooth) & ~better,
        unfinished=~(over | lost | better),
        last=last,
        saddle=lower & (change < -10 * jnp.abs(first)),
    )


def metric(exam: Examination) -> tuple[Array, Array, Vector]:
    """Whether the units are known, and H from them: a multiple of I, and a diagonal."""
    info = jnp.finfo(exam.level.dtype)
    known = exam.stage != SCALE
    root = exam.units / jnp.sqrt(jnp.where(known, exam.level, 1))
    diagonal = each(lambda v: jnp.clip(v * v, info.tiny, info.max * info.eps), root)
    stiffness = each(lambda u, d: jnp.where(u > 0, 1 / d, 0), exam.units, diagonal)
    scale = 1 / jnp.maximum(max_abs(stiffness), info.tiny)
    return (
        known,
        scale,
        each(lambda u, d: jnp.where(u > 0, d, scale), exam.units, diagonal),
    )
