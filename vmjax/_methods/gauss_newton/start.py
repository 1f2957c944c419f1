"""A start from which the derivatives lead somewhere.

First the linear variables get their best values. Then another variable may prove
*insensitive*: a change by its own size would hardly move the residuals, beyond what the
linear ones can do, or its column repeats those of others. That is a rate of 1 for times
in hours or microseconds, a peak outside the data, the second of two equal rates, or a
factor of zero.

No derivative shows the way off such a plateau, so the insensitive variables are
multiplied by 1/3, 1/9, ... and then by 3, 9, ...: first all together, as a change of
the predictor's unit would do, and then each alone. A clearly lower point is kept. A
scan ends at the first clearly higher one, so it stays in the nearest valley.

A rate of the wrong sign would have to pass zero, where the linear variables are
infinite. Scans lead such a rate towards zero, where a solve would stall in rounding, so
a third scan leads outwards from the mirror image of the best point. A rate that is not
insensitive is tried negated if the Gauss-Newton step takes it past zero, and if it is
the only one: among several that would lose the order in which the start has them.

A variable that is frozen, by `stop_gradient` or a mask, looks insensitive too, and must
keep its start. So a point is kept only if each variable that it moves has had a column
that is not zero, there or at a point kept before.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vmjax._jax.kernel import one_kernel
from vmjax._linalg.factorizations import row_norms, triangular_factor
from vmjax._linalg.vectors import dot, length, select
from vmjax._methods.gauss_newton import spectrum
from vmjax._methods.gauss_newton.projection import linear_step
from vmjax._methods.gauss_newton.scale import as_scale
from vmjax._problem.problem import Point
from vmjax._problem.residuals import FitProblem, rows, weighted

# An effect below this fraction of |r| is insensitive. A false alarm costs a short scan.
INSENSITIVE = 0.01
# A scan reaches 3^26 = 2.5e12 times the start, or that fraction of it; and 1 at least.
RATIO, STEPS = 3.0, 26
# With more nonlinear variables than this, scans would cost more than a solve.
MAX_SCANNED = 16
# Scan 3k + side moves all the insensitive variables for k = 0, and else variable k - 1.
DOWN, UP, ACROSS = range(3)


class Start(NamedTuple):
    x: Array
    misfit: Array  # the root of twice the cost; inf if that is not finite
    size: Array  # of the terms in the residuals
    insensitive: Array
    crossing: Array
    felt: Array  # the variables whose columns are not zero


def size_of(point: Point) -> Array:
    """|r| + |J||x|: about the size of the data, and 1/eps times the rounding of r."""
    r, columns = weighted(point.local)
    return length(r) + dot(row_norms(columns), jnp.abs(point.x))


def _misfit(point: Point) -> Array:
    plain = point.local.weights is None  # Then the square need not be in range.
    misfit = length(point.local.residuals) if plain else jnp.sqrt(2 * point.f)
    return jnp.where(jnp.isfinite(misfit), misfit, jnp.inf)


def _insensitive(
    problem: FitProblem, point: Point, nonlinear: tuple[int, ...]
) -> Array:
    r, columns = weighted(point.local)
    x, order = point.x, problem.linear + nonlinear
    scanned: Any = np.isin(np.arange(len(x)), nonlinear)
    if problem.box is not None:
        varied = problem.box.lower < problem.box.upper
        columns, scanned = jnp.where(varied[:, None], columns, 0), varied & scanned
    norms = row_norms(columns)
    triangle = triangular_factor(rows(columns / as_scale(norms)[:, None], order))
    diagonal = jnp.sum(jnp.abs(triangle) * np.eye(len(x), dtype=x.dtype), axis=0)
    beyond = jnp.sqrt(jnp.sum(jnp.square(triangle[len(problem.linear) :]), axis=0))
    back = tuple(np.argsort(order).tolist())
    effect = rows(beyond, back) * norms * jnp.abs(x)
    rounding = problem.eps * size_of(point)
    faint = (x != 0) & (effect < INSENSITIVE * length(r) + 16 * rounding)
    repeated = rows(diagonal, back) < 16 * problem.eps
    insensitive = (faint | repeated) & (length(r) > rounding)
    overflow = jnp.any(jnp.isinf(r)) & jnp.all(r == r)
    return (insensitive | (overflow & (x != 0))) & scanned


def _crossing(problem: FitProblem, point: Point) -> Array:
    """The nonlinear variables whose sign the Gauss-Newton step would change."""
    (r, columns), x = weighted(point.local), point.x
    scale, size = as_scale(row_norms(columns)), as_scale(length(r))
    stack = jnp.vstack([columns / scale[:, None], r / size])
    triangle = triangular_factor(stack)[: x.size]
    model = spectrum.decompose(triangle[:, :-1], triangle[:, -1], problem.eps)
    end = x + spectrum.newton_step(model) * (size / scale)
    nonlinear = np.isin(np.arange(x.size), problem.linear, invert=True)
    return (jnp.sign(end) * jnp.sign(x) < 0) & nonlinear


class _Search(NamedTuple):
    best: Start
    base: Start  # where this scan began
    least: Array  # the lowest misfit on it
    moving: Array  # its variables
    scan: Array  # -1 the start, -2 its mirror; then as above
    step: Array
    spent: Array


def search_start(problem: FitProblem, x: Array, budget: Array) -> tuple[Start, Array]:
    """The better start, and how many evaluations it took: at most `budget`."""
    n, m = x.size, problem.residuals.shapes.size
    nonlinear = tuple(sorted(set(range(n)) - set(problem.linear)))
    scans = 0 < len(nonlinear) <= MAX_SCANNED and m >= n
    mirrors = scans and len(nonlinear) == 1 and bool(problem.linear)
    linear, index = np.isin(np.arange(n), problem.linear), np.arange(n, dtype=np.int32)
    calls = 2 if problem.linear else 1  # of the residuals, in a visit
    # A change in chi-square of 4, where the residuals are many.
    clear = max(min(0.01, 2 / m), 16 * problem.eps)

    def visit(x: Array) -> tuple[Start, Array]:
        """The point with its linear variables solved for, and the misfit before."""
        before = jnp.full((), jnp.inf, x.dtype)
        if problem.linear:
            part = problem.linear_part(x)
            before = _misfit(part)
            x = problem.clip(x + linear_step(problem, x, part.local))
        point = problem.evaluate(x)
        insensitive = (
            _insensitive(problem, point, nonlinear) if scans else jnp.zeros(n, bool)
        )
        crossing = _crossing(problem, point) if mirrors else insensitive & False
        felt = row_norms(point.local.jacobian) > 0
        return Start(
            x, _misfit(point), size_of(point), insensitive, crossing, felt
        ), before

    def advance(search: _Search) -> _Search:
        best, base, least, moving, scan, step, spent = search
        starting, mirror = scan == -1, scan == -2
        down, up, across = ((scan >= 0) & (scan % 3 == k) for k in (DOWN, UP, ACROSS))
        power = jnp.where(down, -step, jnp.where(across, step - 1, step))
        moved = jnp.where(base.x == 0, RATIO, base.x) * RATIO ** power.astype(x.dtype)
        moved = jnp.where(across, -moved, moved)
        moved = jnp.where(mirror, -base.x, moved)
        x_new = jnp.where(moving, moved, jnp.where(linear & base.felt, 0, base.x))
        new, before = visit(select(starting, best.x, problem.clip(x_new)))
        new = new._replace(felt=new.felt | best.felt)
        unfelt = moving & ~new.felt
        lower = new.misfit < best.misfit * (1 - clear)
        taken = jnp.where(starting, new.misfit <= before, lower & ~jnp.any(unfelt))
        # A start far too large drowns the data in rounding, so solve once more.
        drowned = taken & (new.size < problem.eps**0.5 * before) & (before < jnp.inf)
        rounding = jnp.where(jnp.isfinite(new.size), problem.eps * new.size, 0)
        level = new.misfit <= least * (1 + clear) + rounding
        short = jnp.where(down, jnp.abs(moved) > 1, jnp.abs(moved) < 1)
        short = jnp.any(moving & short & (moved != 0) & jnp.isfinite(moved))
        level &= (step < STEPS) | short
        level &= jnp.any(moving & (problem.clip(x_new) == x_new))
        again = jnp.where(starting, drowned & (new.size > 0), level & ~mirror)
        # If only some are felt, take this step again without the others.
        repeat = lower & jnp.any(unfelt) & jnp.any(moving & new.felt)
        again, moving = again | repeat, moving & ~(repeat & unfelt)
        kept = best._replace(size=jnp.where(starting, before, best.size))
        best = select(taken, new, kept)

        # The next scan that has an insensitive variable to move.
        count = jnp.sum(best.insensitive, dtype=jnp.int32)
        first = jnp.min(jnp.where(best.insensitive & (index >= scan // 3), index, n))
        following = jnp.where((scan < 0) & (count > 1), 0, 3 * first + 3)
        following = jnp.where(starting & jnp.any(best.crossing), -2, following)
        turning = down | up
        scan = jnp.where(again, scan, jnp.where(turning, scan + 1, following))
        chosen = jnp.where(scan == 0, best.insensitive, index == first)
        chosen = jnp.where(scan == -2, best.crossing, chosen)
        moving = jnp.where(again | turning, moving, chosen)
        base = select(again | down, base, best)
        least = jnp.where(repeat, least, jnp.minimum(least, new.misfit))
        least = jnp.where(again, least, base.misfit)
        step = jnp.where(again, jnp.where(repeat, step, step + 1), 1)
        return _Search(best, base, least, moving, scan, step, spent + calls)

    def unfinished(search: _Search) -> Array:
        return (search.scan < 3 * n + 3) & (search.spent + calls <= budget)

    def run() -> _Search:
        one, nothing = jnp.ones((), x.dtype), jnp.zeros(n, bool)
        given = Start(problem.clip(x), one * jnp.inf, one, nothing, nothing, nothing)
        first = _Search(
            given, given, one, nothing, jnp.int32(-1), jnp.int32(1), jnp.int32(0)
        )
        return lax.while_loop(unfinished, advance, first)

    search = one_kernel(run)
    return search.best, search.spent
