"""L-BFGS on a diagonal that is learnt too (Gilbert and Lemarechal 1989).

The pairs update H0 = zeta M, where M is diagonal and changes at every step. Y'MY
cannot then be kept up to date, so the compact form is taken in its factored order,

    p = inv(U) S'g,    r = H0 (g - Yp),    Hg = r + S inv(U)' (Dp - Y'r),

which is (1.4) of Vlcek and Luksan (2011) and reads each of S and Y twice.

M changes as Gilbert and Lemarechal propose: scale it so that y'My = b, make a BFGS
update of its inverse, and keep the diagonal of that.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from vmjax._core import vectors
from vmjax._core.layout import Layout
from vmjax._core.settings import array_field, check_integer, settings
from vmjax._core.vectors import Stack, Vector, dot, matmul, select
from vmjax._methods.compact.ring import add_to_inverse, next_slot
from vmjax._methods.initial import pack_initial
from vmjax._methods.protocol import Method, Pair

# The most that an entry of M may grow in one step.
GROWTH = 10


class DiagonalLBFGSState(NamedTuple):
    s: Stack  # (m + 1, n): S', and a spare row for unusable pairs
    y: Stack  # (m + 1, n): Y', likewise
    products: Array  # (m,): S' times the latest g
    inverse_u: Array  # (m, m): zero in the rows and columns of empty slots
    b: Array  # (m,): the diagonal of S'Y
    diagonal: Vector  # M
    zeta: Array
    slot: Array  # where the next pair goes


@settings
class DiagonalLBFGS(Method):
    """Limited-memory BFGS that also learns a scale for each variable.

    It needs far fewer evaluations than `LBFGS` where variables differ in their
    curvature, and about as many where they do not. A step makes the same two
    passes over the history, and about ten more over single vectors.

    Args:
        memory: How many curvature pairs to keep.
        initial: The first inverse Hessian: a number, or a diagonal shaped like x0.

    References:
        Gilbert and Lemaréchal (1989), Mathematical Programming 45.
    """

    memory: int = 10
    initial: Any = array_field()

    def __post_init__(self) -> None:
        check_integer("memory", self.memory, 1)

    def prepare(self, layout: Layout) -> Self:
        initial = pack_initial(self.initial, layout, allow_matrix=False)
        return dataclasses.replace(self, initial=initial)

    def init(self, x: Vector) -> DiagonalLBFGSState:
        m, dtype = self.memory, vectors.dtype_of(x)
        return DiagonalLBFGSState(
            s=vectors.empty_stack(m + 1, x),
            y=vectors.empty_stack(m + 1, x),
            products=jnp.zeros(m, dtype),
            inverse_u=jnp.zeros((m, m), dtype),
            b=jnp.zeros(m, dtype),
            diagonal=vectors.zeros_like(x) + 1,
            zeta=jnp.ones((), dtype),
            slot=jnp.zeros((), jnp.int32),
        )

    def _first(self, pair: Pair) -> Vector:
        first = self.initial
        if first is None:
            first = pair.scale if pair.diagonal is None else pair.diagonal
        return vectors.zeros_like(pair.g) + first

    def _learn(self, old: Vector, pair: Pair) -> tuple[Vector, Array]:
        s, y, b = pair.s, pair.y, pair.b
        a, c = dot(y, old * y), dot(s, s / old)
        sound = pair.usable & (a > 0) & (c > 0) & jnp.isfinite(a / b + c / b)

        def entry(old: Array, s: Array, y: Array) -> Array:
            kept = a / b * (1 - s / old * s / c) + old * y / b * y
            return old / jnp.maximum(kept, a / b / GROWTH)

        new = select(sound, vectors.each(entry, old, s, y), old)
        new = select(pair.reset, self._first(pair), new)
        return new, jnp.where(sound, b / dot(y, new * y), jnp.nan)

    def step(
        self, state: DiagonalLBFGSState, pair: Pair
    ) -> tuple[DiagonalLBFGSState, Vector]:
        m, g = self.memory, pair.g
        row = jnp.where(pair.usable, state.slot, m)
        s = vectors.write_row(state.s, row, pair.s)
        y = vectors.write_row(state.y, row, pair.y)
        s_g = vectors.products(s, g)[:m]
        s_y = s_g - state.products if pair.own else vectors.products(s, pair.y)[:m]
        new = jnp.arange(m, dtype=jnp.int32) == row
        diagonal, zeta = self._learn(state.diagonal, pair)
        state = DiagonalLBFGSState(
            s=s,
            y=y,
            products=s_g,
            inverse_u=add_to_inverse(state.inverse_u, new, s_y, pair),
            b=jnp.where(new, pair.b, state.b),
            diagonal=diagonal,
            zeta=jnp.where(zeta > 0, zeta, jnp.where(pair.reset, 1, state.zeta)),
            slot=next_slot(state.slot, m, pair),
        )

        p = matmul(state.inverse_u, s_g)
        r = diagonal * (g - vectors.combine(jnp.pad(p, (0, 1)), y)) * state.zeta
        q = matmul(state.b * p - vectors.products(y, r)[:m], state.inverse_u)
        return state, vectors.combine(jnp.pad(-q, (0, 1)), s) - r
