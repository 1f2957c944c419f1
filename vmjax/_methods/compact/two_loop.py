"""L-BFGS by the Strang recurrences of Nocedal (1980)."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from vmjax._core.settings import check_integer, settings
from vmjax._linalg import vectors
from vmjax._linalg.vectors import Stack, Vector, dot, read_row
from vmjax._methods.compact.ring import next_slot, record
from vmjax._methods.memory import fit_memory
from vmjax._methods.protocol import Method, Pair
from vmjax._problem.layout import Layout


class TwoLoopState(NamedTuple):
    ring: Stack  # (2m + 1, n): the rows of S', those of Y', and the latest g
    inverse_b: Array  # (m,): 1 / s'y; zero for an empty slot
    zeta: Array
    slot: Array  # where the next pair goes


@settings
class TwoLoopLBFGS(Method):
    """L-BFGS by the two-loop recursion, the usual baseline of the literature.

    It makes the directions of `LBFGS`, but visits the 2 * memory vectors one after
    another, which is slower.

    Args:
        memory: How many curvature pairs to keep.

    References:
        Nocedal (1980), as in section 3.3 of Lukšan and Spedicato (2000).
    """

    memory: int = 10

    def __post_init__(self) -> None:
        check_integer("memory", self.memory, 1)

    def prepare(self, layout: Layout) -> Self:
        return fit_memory(self, layout)

    def init(self, x: Vector) -> TwoLoopState:
        dtype = vectors.dtype_of(x)
        return TwoLoopState(
            ring=vectors.empty_stack(2 * self.memory + 1, x),
            inverse_b=jnp.zeros(self.memory, dtype),
            zeta=jnp.ones((), dtype),
            slot=jnp.zeros((), jnp.int32),
        )

    def step(self, state: TwoLoopState, pair: Pair) -> tuple[TwoLoopState, Vector]:
        m, usable = self.memory, pair.usable
        index = jnp.arange(m, dtype=jnp.int32)
        ring = record(state.ring, m, state.slot, pair.usable, pair.s, pair.y, pair.g)
        inverse_b = jnp.where(
            usable & (index == state.slot), 1 / pair.b, state.inverse_b
        )
        zeta = jnp.where(usable, pair.b / pair.yy, state.zeta)
        state = TwoLoopState(
            ring=ring,
            inverse_b=jnp.where(pair.reset, 0, inverse_b),
            zeta=jnp.where(pair.reset, pair.scale, zeta),
            slot=next_slot(state.slot, m, pair),
        )

        def backward(u: Vector, j: Array) -> tuple[Vector, Array]:
            sigma = dot(read_row(ring, j), u) * state.inverse_b[j]
            return u - read_row(ring, j + m) * sigma, sigma

        def forward(v: Vector, item: tuple[Array, Array]) -> tuple[Vector, None]:
            j, sigma = item
            tau = dot(read_row(ring, j + m), v) * state.inverse_b[j]
            return v + read_row(ring, j) * (sigma - tau), None

        oldest_first = (index + state.slot) % m
        u, sigmas = lax.scan(backward, -pair.g, oldest_first, reverse=True)
        return state, lax.scan(forward, u * state.zeta, (oldest_first, sigmas))[0]
