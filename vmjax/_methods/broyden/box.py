"""The step of a dense inverse Hessian inside a box.

With variable i held still, the inverse Hessian of the others is the Schur complement
H - H e_i e_i'H / H_ii. A variable that a bound holds back is eliminated from H in that
way for as long as it stays, and keeps only its diagonal entry for when it leaves.
The step then follows the model's minimizer, eliminating each variable that meets a
bound on the way. On ill-conditioned quadratics that takes a quarter fewer
evaluations than projecting -Hg.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from vmjax._linalg.vectors import dot, matmul, read_row, select
from vmjax._methods.protocol import Method, Pair
from vmjax._problem.problem import Box

# Keeps an iteration O(n^2). Past it, variables are dropped or clipped instead.
MAX_ELIMINATIONS = 32


def _coupled(h: Array) -> Array:
    """The variables with entries off the diagonal. The rest can just be clipped."""
    return jnp.any((h != 0) & ~jnp.eye(len(h), dtype=bool), axis=1)


def _eliminate_first(h: Array, mask: Array) -> tuple[Array, Array, Array]:
    """For the first i in `mask`: H without it, e_i as a mask, and H e_i / H_ii."""
    places = jnp.arange(mask.size, dtype=jnp.int32)
    i = jnp.min(jnp.where(mask, places, mask.size - 1))
    row, unit = read_row(h, i), places == i
    response = row / read_row(row, i)
    h = jnp.where(unit[:, None] | unit[None, :], 0, h - jnp.outer(row, response))
    return h, unit, response


def _detach(h: Array, held: Array) -> Array:
    def eliminate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        h, unit, _ = _eliminate_first(*carry[:2])
        return h, carry[1] & ~unit, carry[2] + 1

    eye = jnp.eye(len(h), dtype=bool)
    diagonal = jnp.sum(jnp.where(eye, h, 0), axis=1)
    h, _, _ = lax.while_loop(
        lambda carry: jnp.any(carry[1]) & (carry[2] < MAX_ELIMINATIONS),
        eliminate,
        (h, held, jnp.int32(0)),
    )
    alone = jnp.where(eye, diagonal[None, :], 0)
    return jnp.where(held[:, None] | held[None, :], alone, h)


def _follow(h: Array, g: Array, target: Array, room: Box) -> Array:
    """Go from 0 towards the model's minimizer, `target`, and turn at each bound."""

    def blocked(carry: tuple[Array, ...]) -> Array:
        _, _, target, count = carry
        outside = (target < room.lower) | (target > room.upper)
        return jnp.any(outside) & (count < MAX_ELIMINATIONS)

    def turn(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        h, d, target, count = carry
        edge = jnp.clip(target, *room)
        shares = jnp.where(edge != target, (edge - d) / (target - d), jnp.inf)
        share = jnp.min(shares)
        h, unit, response = _eliminate_first(h, shares == share)
        d = jnp.clip(d + share * (target - d), *room)
        target -= response * jnp.sum(jnp.where(unit, target - edge, 0))
        return h, jnp.where(unit, edge, d), jnp.where(unit, edge, target), count + 1

    first: tuple[Array, ...] = (h, jnp.zeros_like(g), target, jnp.int32(0))
    _, reached, target, _ = lax.while_loop(blocked, turn, first)
    d = jnp.clip(target, *room)
    return select(dot(g, d - reached) <= 0, d, reached)


def step(
    method: Method, state: Any, pair: Pair, room: Box, stretch: Array
) -> tuple[Any, Array]:
    """Learn from the pair, and return the state and a step that lies in `room`."""
    g, (down, up) = pair.g, room
    out = (pair.s == 0) & ((down == 0) | (up == 0)) & ~_coupled(state.h)
    y = jnp.where(out, 0, pair.y)
    yy = jnp.where(pair.usable, dot(y, y), 1)
    free = dataclasses.replace(pair, y=y, yy=yy, g=jnp.where(out, 0, g))
    state, _ = method.step(state, free)

    held, coupled = jnp.where(g > 0, down, up) == 0, _coupled(state.h)
    h = _detach(state.h, held & coupled)
    target = -matmul(h, g) * stretch
    target = jnp.where(coupled & ~held, target, jnp.clip(target, down, up))
    return state._replace(h=h), _follow(h, g, target, room)
