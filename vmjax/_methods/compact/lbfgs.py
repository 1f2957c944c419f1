"""L-BFGS in the compact form of Byrd, Nocedal and Schnabel (1994).

With U the upper triangle of S'Y, D its diagonal and H0 = zeta I, equation (1.5)
of Vlcek and Luksan (2011) is

    p = inv(U) S'g
    Hg = zeta g + S inv(U)' ((D + zeta Y'Y) p - zeta Y'g) - zeta Y p.

So an iteration reads the ring twice: once for S'g and Y'g, once to combine.

Rows stay where the ring buffer put them. Only inv(U) knows their order in time,
and it needs no solve: dropping the oldest pair drops its row and column, and a new
pair adds the column (-inv(U) S'y / b, 1 / b).

A last row holds g, so that one combination gives d. An unusable pair is written
there too, just before: masking the writes makes XLA copy the whole ring.

A pair is stored scaled to b = 1. That changes no update, and keeps Y'Y in range where
the squares of the gradients underflow or overflow.

A ring in float32 is scaled as `storage` says, and does not hold g.

For H0 = zeta M, with M the caller's diagonal, the ring holds MY and Mg.
"""

import dataclasses
from typing import Any, NamedTuple, Self, get_args

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from vmjax._core.settings import (
    array_field,
    check_choice,
    check_integer,
    settings,
    updated,
)
from vmjax._core.types import PyTree
from vmjax._linalg import vectors
from vmjax._linalg.vectors import Stack, Vector, matmul, select
from vmjax._methods.compact import storage
from vmjax._methods.compact.ring import add_to_inverse, next_slot, record
from vmjax._methods.direct import LimitedBroyden
from vmjax._methods.initial import Scaling, geometric_mean, pack_initial
from vmjax._methods.memory import fit_memory
from vmjax._methods.protocol import Method, Pair
from vmjax._methods.traits import Traits
from vmjax._methods.updates import count
from vmjax._problem.layout import Layout


class LBFGSState(NamedTuple):
    ring: Stack  # (2m + 1, n): the rows of S', those of Y', and the latest g
    products: Array  # (2m + 1,): the ring times the latest g
    inverse_u: Array  # (m, m): zero in the rows and columns of empty slots
    yy: Array  # (m, m): Y'Y
    b: Array  # (m,): the diagonal of S'Y, marked as in `storage`
    zeta: Array
    slot: Array  # where the next pair goes
    updates: Array  # since the last reset


@settings
class LBFGS(Method):
    """Limited-memory BFGS: 2 * memory vectors, and two passes over them a step.

    Args:
        memory: How many curvature pairs to keep.
        scaling: The multiple of I that the pairs update: b / y'y of the "latest"
            pair, the "geometric" mean of s's / b over all pairs so far (Buhmann
            and Siegel 2020, section 6), or "none", which keeps the first.
        initial: The first inverse Hessian: a number, or a diagonal shaped like
            x0. A diagonal goes on to precondition every step.
        storage: "float32" keeps the pairs in that dtype though x is float64, which
            saves memory and time if there are many variables.

    References:
        Byrd, Nocedal and Schnabel (1994), as (1.5) of Vlček and Lukšan (2011).
    """

    memory: int = 10
    scaling: Scaling | str = "latest"
    initial: PyTree = array_field()
    storage: DTypeLike | None = None

    @property
    def traits(self) -> Traits:
        idles = type(self).step is LBFGS.step
        return Traits(needs_yy=self.storage is not None, idles=idles)

    def __post_init__(self) -> None:
        check_integer("memory", self.memory, 1)
        object.__setattr__(self, "storage", storage.check_storage(self.storage))
        check_choice("scaling", self.scaling, get_args(Scaling))

    def prepare(self, layout: Layout) -> Self:
        initial = pack_initial(self.initial, layout, allow_matrix=False)
        return updated(fit_memory(self, layout), initial=initial)

    def for_search(self, trust_region: bool) -> Method:
        if trust_region:
            self.check_replaceable(LBFGS)
            if self.storage is not None:
                raise ValueError("storage needs a line search, not a TrustRegion.")
            return LimitedBroyden("bfgs", self.memory, self.scaling, self.initial)
        return self

    def _precondition(self, v: Vector) -> Vector:
        return v if self.initial is None else v * self.initial

    def init(self, x: Vector) -> LBFGSState:
        m, dtype = self.memory, vectors.dtype_of(x)
        return LBFGSState(
            ring=storage.empty(2 * m + 1, x, self.storage),
            products=jnp.zeros(2 * m + 1, dtype),
            inverse_u=jnp.zeros((m, m), dtype),
            yy=jnp.zeros((m, m), dtype),
            b=jnp.zeros(m, dtype),
            zeta=jnp.ones((), dtype),
            slot=jnp.zeros((), jnp.int32),
            updates=jnp.zeros((), jnp.int32),
        )

    def _zeta(self, state: LBFGSState, pair: Pair, yy: Array) -> Array:
        if self.scaling == "latest":
            return pair.b / yy
        if self.scaling == "none":
            return state.zeta
        s = pair.s if self.initial is None else pair.s / self.initial
        ratio = vectors.dot(s, pair.s) / pair.b
        return geometric_mean(state.zeta, ratio, state.updates)

    def step(self, state: LBFGSState, pair: Pair) -> tuple[LBFGSState, Vector]:
        m, slot, usable = self.memory, state.slot, pair.usable
        if narrow := storage.is_narrow(state.ring, pair.g):
            pair = storage.scaled(pair, k := storage.to_unit_length(pair))
        else:
            k = jnp.where(usable, lax.rsqrt(pair.b), 1)
            pair = dataclasses.replace(storage.scaled(pair, k), b=jnp.ones_like(k))
        y, g = self._precondition(pair.y), self._precondition(pair.g)
        yy = jnp.where(usable, vectors.dot(y, pair.y), 1)
        new = (jnp.arange(m, dtype=jnp.int32) == slot) & usable
        b = jnp.where(new, -pair.b if narrow else pair.b, state.b)
        multiples: Any = 1
        if narrow:
            ring = record(state.ring, m, slot, usable, pair.s * (1 / pair.b), y)
            multiples = jnp.pad(storage.multiples(b), (0, m + 1), constant_values=1)
        else:
            ring = record(state.ring, m, slot, usable, pair.s, y, g)
        with_g = storage.products(ring, pair.g) * multiples
        if pair.own:  # Procedure 2.1 (iii).
            with_y = (with_g - state.products) * k
        else:
            with_y = storage.products(ring, pair.y) * multiples

        row, column = new[:, None], new[None, :]
        y_y = jnp.where(new, yy, with_y[m:-1])
        first = pair.scale if self.initial is None else jnp.ones_like(pair.scale)
        zeta = select(pair.reset, first, state.zeta)
        state = LBFGSState(
            ring=ring,
            products=with_g,
            inverse_u=add_to_inverse(state.inverse_u, new, with_y[:m], pair),
            yy=jnp.where(
                row | column,
                jnp.where(row, y_y[None, :], y_y[:, None]),
                jnp.where(pair.reset, 0, state.yy),
            ),
            b=b,
            zeta=select(usable, self._zeta(state, pair, yy), zeta),
            slot=next_slot(slot, m, pair),
            updates=count(state.updates, pair, usable),
        )

        zeta = state.zeta
        p = matmul(state.inverse_u, with_g[:m])
        q = jnp.abs(b) * p + zeta * (matmul(state.yy, p) - with_g[m:-1])
        weights = jnp.concatenate([-matmul(q, state.inverse_u), zeta * p, -zeta[None]])
        if not narrow:
            return state, vectors.combine(weights, ring)
        weights = (weights * multiples).at[-1].set(0)
        return state, storage.combine(weights, ring) - g * zeta
