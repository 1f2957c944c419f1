"""The corrected BNS methods of Vlcek and Luksan (2011).

All have the form of their (1.6), for small matrices K and M made from S'Y:

    H = S M S' + zeta (I - S K'Y')(I - Y K S').

They read the ring twice a step, as L-BFGS does. The paper needs a third pass,
for Y's; but after a step along our own direction, s is a known combination of g and
the ring, so Y's follows from the small matrices.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple, Self, get_args

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from vmjax._core.settings import check_between, check_choice, check_integer, settings
from vmjax._linalg import vectors
from vmjax._linalg.vectors import Stack, Vector, matmul
from vmjax._methods.compact.decompositions import by_previous, by_subsequent
from vmjax._methods.compact.ring import next_slot, record
from vmjax._methods.memory import fit_memory
from vmjax._methods.protocol import Method, Pair
from vmjax._methods.updates import count
from vmjax._problem.layout import Layout

_Update = Literal["modified", "subsequent", "previous"]


class CorrectedBNSState(NamedTuple):
    """All but the ring is in order of time, with the latest last."""

    ring: Stack  # (2m + 1, n): the rows of S', those of Y', and the latest g
    products: Array  # (2, m): S'g and Y'g for the latest g
    yd: Array  # (m,): Y'd for the latest direction
    sy: Array  # (m, m): S'Y
    yy: Array  # (m, m): Y'Y
    zeta: Array
    slot: Array  # where the next pair goes
    updates: Array  # since the last reset


class Factors(NamedTuple):
    """Products with the small matrices, for one vector x = S'g."""

    kx: Array
    mx: Array
    k_transposed: Callable[[Array], Array]
    symmetric_mx: Array | None = None  # to fall back on, if M is not symmetric


_upper = partial(solve_triangular, lower=False)
_lower = partial(solve_triangular, lower=True)


def _modified(sy: Array, x: Array) -> Factors:
    """(2.13): K = inv(V) D inv(U), with U and V the two triangles of S'Y."""
    b = jnp.diagonal(sy)
    p = b * _upper(sy, x)
    return Factors(
        _lower(sy, p),
        _upper(sy, p, trans=1),
        lambda z: _upper(sy, b * _lower(sy, z, trans=1), trans=1),
    )


def _subsequent(sy: Array, x: Array, filled: Array, empirical: bool) -> Factors:
    """(2.16), or (2.15) if the decomposition S'Y = RL ended early."""
    both, complete = by_subsequent(sy, filled, empirical)
    # R and L are the triangles of `both`, less the root of its diagonal each.
    factors = _modified(both, x)
    mx = jnp.where(complete, factors.mx, factors.kx)
    return factors._replace(mx=mx, symmetric_mx=factors.mx)


def _previous(
    sy: Array, x: Array, filled: Array, empirical: bool, most: float
) -> Factors:
    """(3.16): BNS on the pairs S L' and Y R."""
    left, right = by_previous(sy, filled, empirical, most)
    u = matmul(matmul(left, sy), right)
    p = _upper(u, matmul(left, x))

    def back(z: Array) -> Array:
        return matmul(_upper(u, z, trans=1), left)

    return Factors(
        matmul(right, p), back(jnp.diagonal(u) * p), lambda z: back(matmul(z, right))
    )


@settings
class CorrectedBNS(Method):
    """L-BFGS with its pairs corrected, so that older secant conditions hold better.

    It keeps 2 * memory vectors and makes two passes over them a step.

    Args:
        update: "subsequent" (Algorithm 2.3) corrects each pair by the later ones,
            and "previous" (Algorithm 3.2) by the earlier ones. "modified" (2.13)
            only brings in the lower triangle of S'Y.
        memory: How many curvature pairs to keep.
        empirical: Whether to apply the authors' tests, which leave out corrections
            that are tiny, or doubtful because f is far from quadratic. Without
            them, HY = S on a quadratic.
        max_asymmetry: For "previous", the largest Delta of Procedure 3.1 at which
            pairs are still corrected. The printed 100 costs many more evaluations.

    References:
        Vlček and Lukšan (2011).
    """

    update: _Update | str = "subsequent"
    memory: int = 10
    empirical: bool = True
    max_asymmetry: float = 0.01

    def __post_init__(self) -> None:
        check_choice("update", self.update, get_args(_Update))
        check_integer("memory", self.memory, 1)
        check_choice("empirical", self.empirical, (False, True))
        check_between("max_asymmetry", self.max_asymmetry, 0, math.inf)

    def prepare(self, layout: Layout) -> Self:
        return fit_memory(self, layout)

    def init(self, x: Vector) -> CorrectedBNSState:
        m, dtype = self.memory, vectors.dtype_of(x)
        return CorrectedBNSState(
            ring=vectors.empty_stack(2 * m + 1, x),
            products=jnp.zeros((2, m), dtype),
            yd=jnp.zeros(m, dtype),
            sy=jnp.zeros((m, m), dtype),
            yy=jnp.zeros((m, m), dtype),
            zeta=jnp.ones((), dtype),
            slot=jnp.zeros((), jnp.int32),
            updates=jnp.zeros((), jnp.int32),
        )

    def _learn(self, state: CorrectedBNSState, pair: Pair) -> CorrectedBNSState:
        """Procedure 2.1."""
        m, usable = self.memory, pair.usable
        ring = record(state.ring, m, state.slot, pair.usable, pair.s, pair.y, pair.g)
        slot = next_slot(state.slot, m, pair)
        updates = count(state.updates, pair, usable)
        held = jnp.arange(m, dtype=jnp.int32) >= m - updates

        def products(v: Vector) -> Array:
            both = vectors.products(ring, v)[:-1].reshape(2, m)
            return jnp.where(held[None, :], jnp.roll(both, -slot, axis=1), 0)

        with_g = products(pair.g)
        if pair.own:
            s_y, y_y = with_g[:, :-1] - state.products[:, 1:]
            y_s = pair.t * state.yd[1:]
        else:
            (s_y, y_y), y_s = products(pair.y)[:, :-1], products(pair.s)[1, :-1]

        def border(old: Array, column: Array, row: Array, corner: Array) -> Array:
            new = jnp.block([[old[1:, 1:], column[:, None]], [row, corner]])
            both_held = held[:, None] & held[None, :]
            return jnp.where(both_held, jnp.where(usable, new, old), 0)

        zeta = jnp.where(usable, pair.b / pair.yy, state.zeta)
        return CorrectedBNSState(
            ring=ring,
            products=with_g,
            yd=state.yd,
            sy=border(state.sy, s_y, y_s, pair.b),
            yy=border(state.yy, y_y, y_y, pair.yy),
            zeta=jnp.where(pair.reset, pair.scale, zeta),
            slot=slot,
            updates=updates,
        )

    def _factors(self, state: CorrectedBNSState) -> Factors:
        filled = jnp.minimum(state.updates, self.memory)
        empty = jnp.arange(self.memory, dtype=jnp.int32) < self.memory - filled
        sy, x = state.sy + jnp.diag(empty.astype(state.sy.dtype)), state.products[0]
        if self.update == "modified":
            return _modified(sy, x)
        if self.update == "subsequent":
            return _subsequent(sy, x, filled, self.empirical)
        return _previous(sy, x, filled, self.empirical, self.max_asymmetry)

    def step(
        self, state: CorrectedBNSState, pair: Pair
    ) -> tuple[CorrectedBNSState, Vector]:
        state = self._learn(state, pair)
        (s_g, y_g), zeta = state.products, state.zeta
        kx, mx, k_transposed, symmetric_mx = self._factors(state)
        on_y = zeta * kx
        rest = k_transposed(zeta * y_g - matmul(state.yy, on_y))
        if symmetric_mx is not None:  # Nothing makes (2.15) lead downhill.
            slope = matmul(s_g, rest - mx) + matmul(y_g, on_y)
            downhill = slope < zeta * vectors.dot(pair.g, pair.g)
            mx = jnp.where(downhill, mx, symmetric_mx)
        on_s = rest - mx

        yd = matmul(on_s, state.sy) + matmul(state.yy, on_y) - zeta * y_g
        weights = jnp.roll(jnp.stack([on_s, on_y]), state.slot, axis=1).ravel()
        d = vectors.combine(jnp.append(weights, -zeta), state.ring)
        return state._replace(yd=yd), d
