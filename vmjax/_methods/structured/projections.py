"""Least-change updates of a sparse matrix: section 3.1 of Luksan and Spedicato (2000).

P_Q projects on the matrices with Bs = y, P_S on the symmetric ones and P_G on those
with the pattern, each in the Frobenius norm. With r = y - Bs, every update here is

    B+ = B + P_G(vs' + sv'),

so a rule is a function that gives v. It is told `squares`, whose entry i is
|P_i s|^2, the squared length of the part of s that row i sees. Where that is zero
the row can learn nothing, and r is zero too.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from vmjax._linalg.krylov import conjugate_gradients
from vmjax._linalg.vectors import dot, epsilon, max_abs
from vmjax._methods.structured.base import SIGNAL, gather
from vmjax._methods.structured.patterns import Pattern

Rule = Callable[[Pattern, Array, Array, Array], Array]

# Scaled by its diagonal, Toint's matrix has a condition number that does not grow
# with n: this bound on the products is only a safeguard.
MAX_PRODUCTS = 500


def _over(r: Array, diagonal: Array) -> Array:
    return jnp.where(diagonal > 0, r / diagonal, 0)


def _seen(pattern: Pattern, v: Array) -> Array:
    return pattern.row_sums(gather(v, pattern.columns))


def toint(pattern: Pattern, s: Array, r: Array, squares: Array) -> Array:
    """(3.1), P_QSG: solve (P_G(ss') + diag(squares)) v = r."""
    inverse = jnp.where(squares > 0, 1 / (squares + s * s), 0)
    root = jnp.sqrt(inverse)

    def times(u: Array) -> Array:
        v = root * u
        return root * (s * _seen(pattern, s * v) + squares * v)

    rtol = SIGNAL * epsilon(s)
    return (
        root * conjugate_gradients(times, -root * r, rtol, max_products=MAX_PRODUCTS).d
    )


def marwil(pattern: Pattern, s: Array, r: Array, squares: Array) -> Array:
    """(3.2), P_S P_QG."""
    return _over(r, 2 * squares)


def psb(pattern: Pattern, s: Array, r: Array, squares: Array) -> Array:
    """(3.3), P_G P_QS."""
    ss = dot(s, s)
    return _over(r - s * _over(dot(r, s), 2 * ss), ss)


def broyden(pattern: Pattern, s: Array, r: Array, squares: Array) -> Array:
    """(3.4), P_SG P_Q."""
    return _over(r, 2 * dot(s, s))


def fraction(pattern: Pattern, s: Array, r: Array, squares: Array) -> Array:
    """P_QSG for an s within one colour, where Toint's matrix is diagonal."""
    return jnp.where(squares > 0, r / (squares + s * s), 0)


def correction(
    rule: Rule, pattern: Pattern, s: Array, r: Array, x: Array | None = None
) -> Array:
    """B+ - B, leaving out the rows in which s is lost in the rounding of x."""
    unit = jnp.where(max_abs(s) > 0, max_abs(s), 1)
    s, eps = s / unit, epsilon(s)
    squares = _seen(pattern, s * s)
    floor = eps**2 if x is None else _seen(pattern, (SIGNAL * eps * x / unit) ** 2)
    heard = squares > jnp.maximum(floor, eps**2)
    v = rule(pattern, s, jnp.where(heard, r / unit, 0), jnp.where(heard, squares, 0))
    i, j = pattern.rows, pattern.columns
    change = gather(v, i) * gather(s, j) + gather(s, i) * gather(v, j)
    return jnp.where(jnp.isfinite(change), change, 0)
