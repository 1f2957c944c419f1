"""Limited-memory SR1, DFP and BFGS, each as both H and B.

With W the stack of the rows of S' and zeta Y', the compact forms (3.12) to (3.17) of
Luksan and Spedicato (2000) all read

    H = zeta (I + W' M W),    B = (I + W' K W) / zeta.

They give M and K as inverses of matrices of order 2m. Running the m updates on the
coefficients of W instead is a block elimination of those same matrices. It needs
only WW', and it can leave out a pair whose SR1 pivot vanishes. K is M with s and y,
and so BFGS and DFP, exchanged.

For H0 = zeta D, with D the caller's diagonal, all this is in the variables x / sqrt(D).
"""

from typing import Any, Literal, NamedTuple, Self, get_args

import jax.numpy as jnp
from jax import Array, lax

from vmjax._core.settings import (
    array_field,
    check_choice,
    check_integer,
    settings,
    updated,
)
from vmjax._core.types import PyTree
from vmjax._linalg import vectors
from vmjax._linalg.vectors import Stack, Vector, dot, length, matmul
from vmjax._methods.broyden.rules import RATIOS, Scalars
from vmjax._methods.direct.indefinite import downhill, require_trust_region, sr1_exists
from vmjax._methods.initial import Scaling, geometric_mean, pack_initial
from vmjax._methods.memory import fit_memory
from vmjax._methods.protocol import Method, Model, Pair
from vmjax._methods.traits import InBox, Steps, Traits
from vmjax._methods.updates import count, credible, rank_two
from vmjax._problem.layout import Layout
from vmjax._problem.problem import Point

_RATIO = {"sr1": "sr1", "dfp": "c/b", "bfgs": "b/a"}


class LimitedBroydenState(NamedTuple):
    ring: Stack  # (2m, n): the rows of S', then Y'; each pair divided by |s|
    gram: Array  # (2m, 2m): their inner products
    zeta: Array
    updates: Array  # since the last reset; pair k is in slot k mod m


@settings
class LimitedBroyden(Method):
    """Limited-memory updates that can model the Hessian, for a `TrustRegion`.

    `LBFGS` turns into `LimitedBroyden("bfgs")` under a trust region, and is the
    faster of the two under a line search.

    Args:
        update: "sr1", which needs a trust region, "dfp" or "bfgs".
        memory: How many curvature pairs to keep.
        scaling: The multiple of I that the pairs update: the one that suits the
            update for the "latest" pair, the "geometric" mean of s's / b over all
            pairs so far, or "none", which keeps the first.
        initial: The first inverse Hessian: a number, or a diagonal shaped like x0.

    References:
        Byrd, Nocedal and Schnabel (1994), as (3.13), (3.15) and (3.17) of Lukšan
        and Spedicato (2000).
    """

    update: Literal["sr1", "dfp", "bfgs"] | str = "sr1"
    memory: int = 10
    scaling: Scaling | str = "latest"
    initial: PyTree = array_field()

    def __post_init__(self) -> None:
        check_choice("update", self.update, _RATIO)
        check_integer("memory", self.memory, 1)
        check_choice("scaling", self.scaling, get_args(Scaling))

    @property
    def traits(self) -> Traits:
        return Traits(
            needs_curvature=self.update != "sr1",
            steps=Steps.ACCURATE_LINE if self.update == "dfp" else Steps.REGION,
            has_model=True,
            in_box=InBox.NEVER,
        )

    def for_search(self, trust_region: bool) -> Self:
        if self.update == "sr1":
            require_trust_region(self.update, trust_region)
        return self

    def prepare(self, layout: Layout) -> Self:
        initial = pack_initial(self.initial, layout, allow_matrix=False)
        return updated(fit_memory(self, layout), initial=initial)

    def init(self, x: Vector) -> LimitedBroydenState:
        rows, dtype = 2 * self.memory, vectors.dtype_of(x)
        return LimitedBroydenState(
            ring=vectors.empty_stack(rows, x),
            gram=jnp.zeros((rows, rows), dtype),
            zeta=jnp.ones((), dtype),
            updates=jnp.zeros((), jnp.int32),
        )

    def _rescale(self, v: Vector, power: float) -> Vector:
        if self.initial is None:
            return v
        return v * vectors.each(lambda part: part**power, self.initial)

    def _zeta(self, state: LimitedBroydenState, q: Scalars, usable: Array) -> Array:
        zeta = state.zeta
        if self.scaling == "latest":
            zeta = RATIOS[_RATIO[self.update]](q, lambda: None, usable)
        elif self.scaling == "geometric":
            zeta = geometric_mean(zeta, q.c / q.b, state.updates)
        sound = usable & (q.b > 0) & (zeta > 0) & jnp.isfinite(zeta)
        return jnp.where(sound, zeta, state.zeta)

    def step(
        self, state: LimitedBroydenState, pair: Pair
    ) -> tuple[LimitedBroydenState, Vector]:
        m, slot = self.memory, state.updates % self.memory
        s, y = self._rescale(pair.s, -0.5), self._rescale(pair.y, 0.5)
        size = length(s)
        s, y = s / size, y / size
        usable = credible(pair) & jnp.isfinite(dot(y, y))
        ring = vectors.write_row(state.ring, slot, s, usable)
        ring = vectors.write_row(ring, slot + m, y, usable)
        with_s, with_y = vectors.products(ring, s), vectors.products(ring, y)
        gram, index = state.gram, jnp.arange(2 * m, dtype=jnp.int32)
        for row, products in ((slot, with_s), (slot + m, with_y)):
            new = (index == row) & usable
            gram = jnp.where(new[:, None], products[None, :], gram)
            gram = jnp.where(new[None, :], products[:, None], gram)

        q = Scalars(with_y[slot + m], with_y[slot], lambda: with_s[slot], 0)
        first = pair.scale if self.initial is None else 1
        zeta = jnp.where(pair.reset, first, self._zeta(state, q, usable))
        updates = count(state.updates, pair, usable)
        state = LimitedBroydenState(ring, gram, zeta, updates)
        d = -self.inverse_times(state, None, pair.g)
        return state, d if self.traits.needs_curvature else downhill(d, pair.g)

    def _row_factors(self, state: LimitedBroydenState) -> Array:
        """What turns the ring into W, and so frees M and K of all units."""
        return jnp.where(jnp.arange(2 * self.memory) < self.memory, 1, state.zeta)

    def _middles(self, state: LimitedBroydenState) -> tuple[Array, Array]:
        """M and K."""
        m, factors = self.memory, self._row_factors(state)
        gram = factors[:, None] * state.gram * factors[None, :]
        index, sizes = jnp.arange(2 * m, dtype=jnp.int32), jnp.sqrt(jnp.diag(gram))

        def change(middle: Array, i: Array, j: Array, eta: int) -> Any:
            """The update that takes row j of W to row i, and whether it exists."""
            s, y = ((index == k).astype(gram.dtype) for k in (i, j))
            hy, b = y + matmul(middle, gram[j]), gram[i, j]
            a = dot(hy, gram[j])
            if self.update != "sr1":
                p, q = rank_two(s, hy, a, b, eta, 1)
                return jnp.outer(s, p) + jnp.outer(hy, q), (a > 0) & (b > 0)
            r = s - hy
            # Rounding follows the sizes of r's terms, which cancel if W is dependent.
            lengths = dot(jnp.abs(r), sizes) * sizes[j]
            return jnp.outer(r, r / (b - a)), sr1_exists(b - a, b, lengths)

        def learn(middles: tuple[Array, Array], k: Array) -> tuple[Any, None]:
            (inverse, direct), slot, eta = middles, k % m, int(self.update == "bfgs")
            for_h, in_h = change(inverse, slot, slot + m, eta)
            for_b, in_b = change(direct, slot + m, slot, 1 - eta)
            if self.update == "sr1":  # B decides, so that H stays its inverse.
                in_h = in_b & jnp.isfinite(for_h).all()
            inverse += jnp.where(in_h & (k >= 0), for_h, 0)
            return (inverse, direct + jnp.where(in_b & (k >= 0), for_b, 0)), None

        zero, order = jnp.zeros_like(gram), state.updates - m + index[:m]
        return lax.scan(learn, (zero, zero), order)[0]

    def _apply(
        self, state: LimitedBroydenState, middle: Array, v: Vector, power: float
    ) -> Vector:
        """Hv for power 1, or Bv for power -1: two passes over the ring."""
        v = self._rescale(v, power / 2)
        factors = self._row_factors(state)
        weights = factors * matmul(middle, factors * vectors.products(state.ring, v))
        v = (v + vectors.combine(weights, state.ring)) * state.zeta**power
        return self._rescale(v, power / 2)

    def inverse_times(
        self, state: LimitedBroydenState, point: Point | None, v: Vector
    ) -> Vector:
        return self._apply(state, self._middles(state)[0], v, 1)

    def model(self, state: LimitedBroydenState, pair: Pair) -> Model:
        direct, definite = self._middles(state)[1], self.traits.needs_curvature
        return Model(
            lambda v: self._apply(state, direct, v, -1),
            definite=definite,
            compact=definite,
        )
