"""Variable projection (Golub and Pereyra 1973).

The residuals of most fits are affine in some variables, such as amplitudes and
offsets. For any values of the others these have an exact best value. If every point
gets it, their start and their units do not matter, and no valley has to be followed
along them. From such a point the Gauss-Newton step of the others is that of Kaufman
(1975), so the model needs no change.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
from jax import Array

from vmjax._linalg.factorizations import row_norms, triangular_factor
from vmjax._linalg.vectors import combine, dot, length, products
from vmjax._methods.gauss_newton import spectrum
from vmjax._methods.gauss_newton.active_set import free_variables, step_in_box
from vmjax._methods.gauss_newton.scale import as_scale
from vmjax._problem.problem import Point
from vmjax._problem.residuals import Fit, FitProblem, rows, weighted


def _placed(part: Array, indices: tuple[int, ...], n: int) -> Array:
    """Undo `rows`, with zeros for the rest."""
    places = dict(zip(indices, itertools.count()))
    rest = itertools.count(len(part))
    order = tuple(places[i] if i in places else next(rest) for i in range(n))
    return rows(jnp.pad(part, (0, n - len(part))), order)


def linear_step(problem: FitProblem, x: Array, fit: Fit) -> Array:
    """The step to the best linear variables, given `fit = problem.linear_part(x)`.

    It is zero if rounding explains it. With a robust loss it is one reweighted step.
    """
    r, columns = weighted(fit)
    a, box = jax.tree.map(lambda v: rows(v, problem.linear), (x, problem.box))
    norms, size = row_norms(columns), as_scale(length(r))
    scale = as_scale(norms)
    scaled, side = columns * (1 / scale)[:, None], r / size
    free = free_variables(box, Point(a, size, products(scaled, side))) & (norms > 0)
    triangle = triangular_factor(jnp.vstack([scaled, side]))[: len(a)]
    matrix, q = triangle[:, :-1], triangle[:, -1]

    def solve(free: Array, active: Array, _: object = None) -> Array:
        model = spectrum.restricted(matrix, q, free, active, problem.eps)
        return spectrum.newton_step(model)

    value = functools.partial(spectrum.change, matrix, q)
    first = jnp.where(free, solve(free, jnp.zeros_like(a)), 0)
    d = step_in_box(box, a, scale / size, free, jnp.inf, first, value, solve)
    rounding = 4 * problem.eps * (size + dot(norms, jnp.abs(a)))
    useful = (length(combine(d, columns)) > rounding) & jnp.all(jnp.isfinite(a + d))
    return _placed(jnp.where(useful, d, 0), problem.linear, len(x))
