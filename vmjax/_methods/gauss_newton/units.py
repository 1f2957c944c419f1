"""The scaling D of the variables.

D is the largest norm that each column of J has had (Moré 1978), raised in two ways
that keep a poor start from throwing the nonlinear variables far off.

A variable with a faint column, such as the rate of an exponential that has died
away, could take steps of any size. So at the start each variable counts at least in
proportion to its own size.

When an amplitude starts far too small, r is large and every variable takes a share
of the blame. But the true Hessian has |J_j|^2 + r'r_jj on its diagonal, where r_jj
is the second derivative in variable j, and zero for an amplitude. So D_j^2 is at
least |r||r_jj|. The ratio |r_jj| / |J_j|, the bending, is measured at the start.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from vmjax._linalg.factorizations import row_norms
from vmjax._linalg.vectors import length
from vmjax._problem.problem import Point
from vmjax._problem.residuals import works


def as_units(norms: Array) -> Array:
    """The scaling D for these column norms. A zero column must not be moved along."""
    return jnp.where(norms > 0, norms, jnp.finfo(norms.dtype).tiny ** 0.5)


def first_norms(norms: Array, x: Array, eps: float) -> Array:
    """Column norms raised until each |D x| is the same, within a limit."""
    level = jnp.max(norms * jnp.abs(x)) / jnp.abs(x)
    return jnp.where(x == 0, norms, jnp.minimum(level, norms / eps**0.5))


def measure_bending(residuals: Callable[[Array], Array], x: Array) -> Array | None:
    """|r_jj| / |J_j| for each variable; None if there are no such derivatives."""

    def along(v: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: jax.jvp(residuals, (x,), (v,))[1], (x,), (v,))

    if not works(along, x):
        return None
    first, second = jax.vmap(along)(jnp.eye(x.size, dtype=x.dtype))
    ratio = row_norms(second) / row_norms(first)
    return jnp.where(jnp.isfinite(ratio), ratio, 0)


def curved_norms(norms: Array, r: Array, bending: Array, eps: float) -> Array:
    """The square root of |r||r_jj|, within a limit."""
    curved = jnp.sqrt(length(r) * bending) * jnp.sqrt(norms)
    return jnp.minimum(curved, norms / eps**0.5)


def runs_away(old: Point, new: Point) -> Array:
    """Whether a variable grew by a quarter and lost nine tenths of its influence.

    The cost may well fall on such a step, thanks to the other variables, but no
    later step brings this one back.
    """
    grown = (jnp.abs(new.x) > 1.25 * jnp.abs(old.x)) & (old.x != 0)

    def faded() -> Array:
        before, after = (row_norms(end.local.jacobian) for end in (old, new))
        return jnp.any(grown & (after < 0.1 * before))

    return lax.cond(jnp.any(grown), faded, lambda: jnp.bool_(False))
