"""The derivatives at an iterate, and the sizes that they give to everything."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from vmjax._constraints import common, optimality
from vmjax._constraints.interior import barrier, search
from vmjax._constraints.interior import reach as reaches
from vmjax._constraints.interior.newton import Mirror
from vmjax._constraints.interior.state import InteriorState
from vmjax._implicit.hessian_solve import random_like
from vmjax._linalg.vectors import dot, length, max_abs, select
from vmjax._loop.state import State
from vmjax._methods.newton.exact import hessian_at

# The first funnel, as a multiple of the infeasibility, and its least width.
FUNNEL, MIN_FUNNEL = 2.0, 1e-3
# The first mu, over the margin and the typical change in f across one variable.
FIRST_MU = 10.0


class Model(NamedTuple):
    """Of what is being minimized: f, or while restoring, the squared violation."""

    g: Array  # of f, or zero
    jacobian: Array
    hessian: Array
    product: Callable[[Array, Any], Array]  # (v, whether W is mirrored) -> Wv
    mirror: Mirror
    flat: Array  # f has neither slope nor curvature, as if there were no objective
    exact: Array  # `hessian` holds all of W
    outgrown: Array  # the reach has just been found anew
    residual: Array  # c - slacks
    limits: Array  # (2, n + m)
    sizes: Array  # (n + m,)
    frozen: Array  # (n,): fixed, or of no effect on any derivative
    metric: Array  # (n,): a typical curvature
    damping: Array  # (n,): at 1, the curvature for which a step is as long as the reach
    sensitivity: Array  # of the objective: see `optimality.py`


def limits_of(loop: Any, x: Array) -> Array:
    box = loop.problem.box or (x * 0 - jnp.inf, x * 0 + jnp.inf)
    sides = loop.constraints.lower, loop.constraints.upper
    return jnp.stack([jnp.append(*both) for both in zip(box, sides, strict=True)])


def _begun(loop: Any, own: InteriorState, c: Array, spans: Array) -> InteriorState:
    """With new weights, slacks and funnel. `spans` is each c's change across x."""
    constraints = loop.constraints
    share = loop.problem.eps**0.5
    weights = common.weights(spans, abs(constraints.violation(c)), share)
    limits = jnp.stack([constraints.lower, constraints.upper])
    slacks = barrier.pushed(c, limits, 1 / weights, own.margin)
    own = own._replace(weights=weights, slacks=slacks)
    width = FUNNEL * search.infeasibility(own, c - slacks)
    return own._replace(
        funnel=jnp.maximum(width, MIN_FUNNEL),
        damping=jnp.ones_like(own.damping),
        barrier=own.barrier._replace(present=jnp.zeros_like(own.barrier.present)),
    )


def _agree(found: Array, true: Array, sizes: Array, reach: Array, eps: float) -> Array:
    """Whether a matrix from a few products gives another one too."""
    return ~(max_abs((found - true) * reach) > eps**0.5 * max_abs(sizes * reach))


def _bending(values: Any, x: Array, z: Array) -> Array:
    """The second derivative of each constraint along z."""
    return jax.jvp(lambda x: jax.jvp(values, (x,), (z,))[1], (x,), (z,))[1]


def _with_reach(
    loop: Any, state: State, slopes: Array, z: Array, first: Array, anew: Array
) -> tuple[InteriorState, Array, Array]:
    """With the reach at the iterate; whether x had outgrown it; `_bending` along z."""
    own, (x, _, _, _, local), constraints = state.search, state.point, loop.constraints
    reach = jnp.maximum(own.reach, abs(x))
    outgrown = ~anew & reaches.is_outgrown(reach, own.first_reach)
    found = reaches.of_point(loop, state.point, slopes)
    bends = _bending(constraints.values, x, z * jnp.where(first, found, reach))
    violation = abs(constraints.violation(local.values))
    found = select(
        first, reaches.stretched(loop, found, violation, slopes, bends), found
    )
    lower, upper = limits_of(loop, x)[:, : x.size]
    found = jnp.where(upper > lower, jnp.minimum(found, upper - lower), found)
    found = jnp.maximum(reach, found)
    reach, kept = select(first | outgrown, (found, found), (reach, own.first_reach))
    return own._replace(reach=reach, first_reach=kept), outgrown, bends


def derive(loop: Any, state: State, first: Array, anew: Array) -> tuple[State, Model]:
    """The model at the iterate, and the state with what follows from it.

    Args:
        first: The iterate is the start.
        anew: Slacks, multipliers and barrier start afresh.
    """
    system, constraints, eps = loop.system, loop.constraints, loop.problem.eps
    x, _, g, _, local = state.point
    c, jacobian = local.values, system.jacobian(constraints, x)
    slopes = abs(jacobian)
    z, u = jnp.split(random_like(jnp.append(x, c)), [x.size])
    own, outgrown, bends = _with_reach(loop, state, slopes, z, first, anew)
    reach = own.reach
    magnitude = optimality.magnitude(x, reach, eps)
    own = own._replace(sensitivity=system.times(slopes, magnitude))
    own = select(anew, _begun(loop, own, c, system.times(slopes, reach)), own)
    r = search.residual(own, c, own.slacks)
    multipliers = jnp.where(anew, 0, local.multipliers)
    multipliers = jnp.where(own.restoring, -own.weights * r * own.weights, multipliers)

    def pull(x: Array, u: Array) -> Array:
        return jax.vjp(constraints.values, x)[1](u)[0]

    def parts(v: Array, mirrored: Any = False) -> tuple[Array, Array]:
        weights = jnp.where(mirrored & adverse, -multipliers, multipliers)
        held = jax.jvp(lambda x: pull(x, weights), (x,), (v,))[1]
        return jnp.where(own.restoring, 0, hessian_at(loop.problem, x)(v)), held

    def product(v: Array, mirrored: Any = False) -> Array:
        return jnp.subtract(*parts(v, mirrored))

    z, u, signs = z * reach, u * own.weights, jnp.where(z < 0, -reach, reach)
    adverse = multipliers * bends > 0
    hessian, count = system.hessian(product, signs)

    def mirror() -> tuple[Array, Array, Array]:
        """W with the sign turned of each constraint that lowers its curvature.

        A shift would do too, but it stiffens the smooth modes of a long chain as much
        as the one link that is at fault.
        """
        other = lax.cond(
            adverse.any(),
            lambda: system.hessian(lambda v: product(v, True), signs)[0],
            lambda: hessian,
        )
        return other, adverse.any(), count * adverse.any().astype(jnp.int32)

    of_f, of_constraints = parts(z)
    curved, pulled = of_f - of_constraints, pull(x, u)
    both = system.curve(hessian, z), curved, system.curve(abs(hessian), reach)
    exact = _agree(*both, reach, eps)
    both = system.transposed(jacobian, u), pulled, system.transposed(slopes, abs(u))
    wrong_pattern = ~_agree(*both, reach, eps)

    limits, sizes = limits_of(loop, x), jnp.append(reach, 1 / own.weights)
    g, fixed = jnp.where(own.restoring, 0, g), limits[0] == limits[1]
    frozen = fixed[: x.size] | ((g == 0) & (curved == 0) & (pulled == 0))
    g = jnp.where(frozen, 0, g)
    flat = ~own.restoring & jnp.all((g == 0) & (of_f == 0))
    # The typical change in the objective across one variable, from slope and curvature.
    energy = dot(abs(system.diagonal(hessian)) * magnitude, magnitude)
    forces = jnp.where(own.restoring, system.transposed(slopes, abs(multipliers)), g)
    slope = dot(abs(forces), reach) / x.size
    # Where there is no slope, all curvature may lie off the diagonal, as for xy.
    whole = dot(system.curve(abs(hessian), magnitude), magnitude)
    energy = jnp.where(slope > 0, energy, whole)
    scale = slope + energy / jnp.sum((magnitude / reach) ** 2)
    scale = jnp.where(scale > 0, scale, 1)
    sensitivity = dot(abs(g), magnitude) + eps**0.5 * energy
    # The constraints are rounded independently, so their effects add as squares.
    sensitivity += length(multipliers * own.sensitivity) + dot(abs(multipliers), abs(r))

    present = jnp.isfinite(limits) & ~jnp.append(frozen, fixed[x.size :])[None]
    mu = jnp.where(anew, FIRST_MU * own.margin * scale, own.barrier.mu)
    v = jnp.append(x, own.slacks)
    own = own._replace(
        barrier=own.barrier._replace(mu=mu).at(v, limits, sizes, present),
        wrong_pattern=wrong_pattern,
        products=own.products + count + 1,
    )
    point = state.point._replace(local=local._replace(multipliers=multipliers))
    derivatives = g, jacobian, hessian, product, mirror, flat, exact, outgrown
    metric = scale / reach / reach
    damping = own.damping * jnp.where(slope > 0, slope, scale) / reach / reach
    model = Model(*derivatives, r, limits, sizes, frozen, metric, damping, sensitivity)
    return state._replace(point=point, search=own), model
