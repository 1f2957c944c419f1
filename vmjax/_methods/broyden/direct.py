"""The Broyden class in direct form, for a trust region.

Equation (2.15) of Luksan and Spedicato (2000) is (2.11) with B, y, s, beta, 1/gamma
and 1/rho for H, s, y, eta, gamma and rho. H is updated beside B, so that a, c and
the Newton step need no solve.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from vmjax._core.settings import settings
from vmjax._linalg.vectors import dot, matmul, select
from vmjax._methods.broyden.family import Family
from vmjax._methods.broyden.rules import Scalars, dual
from vmjax._methods.broyden.secant import condition, first_memory
from vmjax._methods.initial import as_matrix, first_hessian, first_inverse
from vmjax._methods.protocol import Model, Pair
from vmjax._methods.updates import count, credible, rank_two
from vmjax._problem.problem import Point


class DirectState(NamedTuple):
    hessian: Array  # (n, n): B
    h: Array  # (n, n): its inverse
    updates: Array  # since the last reset
    last: Array | None = None  # (2, n): the previous s and y, for "two-step"


def _update(matrix: Array, s: Array, hy: Array, gamma: Any, p: Array, q: Array) -> Any:
    return gamma * matrix + jnp.outer(s, p) + jnp.outer(hy, q)


@settings
class DirectForm(Family):
    """`Broyden`, as a `TrustRegion` runs it."""

    def init(self, x: Array) -> DirectState:
        zero, last = jnp.zeros((x.size, x.size), x.dtype), first_memory(self.secant, x)
        return DirectState(zero, zero, jnp.zeros((), jnp.int32), last)

    def step(self, state: DirectState, pair: Pair) -> tuple[DirectState, Array]:
        (s, y, b, rho), last = condition(self.secant, pair, state.last)
        hy, bs = matmul(state.h, y), matmul(state.hessian, s)
        a, c = dot(y, hy), dot(s, bs)
        usable = credible(pair) & (a > 0) & (c > 0)
        q = Scalars(a, b, lambda: c, s.size)
        eta, ratio = self.parameters(q, state.updates)
        gamma = ratio * rho
        direct = rank_two(y, bs, c, b, dual(q, eta), 1 / gamma, 1 / rho)
        new = (
            _update(state.hessian, y, bs, 1 / gamma, *direct),
            _update(state.h, s, hy, gamma, *rank_two(s, hy, a, b, eta, gamma, rho)),
        )
        first = first_inverse(self.initial, pair)
        hessian, h = select(
            pair.reset,
            (first_hessian(first), as_matrix(first)),
            select(usable, new, (state.hessian, state.h)),
        )
        state = DirectState(hessian, h, count(state.updates, pair, usable), last)
        return state, self.direction(pair.g, matmul(h, pair.g))

    def model(self, state: DirectState, pair: Pair) -> Model:
        return Model(lambda v: matmul(state.hessian, v), state.hessian, definite=True)

    def inverse_times(self, state: DirectState, point: Point, v: Array) -> Array:
        return matmul(state.h, v)
