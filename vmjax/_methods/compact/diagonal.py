"""L-BFGS with conjugate pairs, on a diagonal that is learnt too.

The pairs update H0 = zeta M, where M is diagonal and changes at every step. Y'MY
cannot then be kept up to date, so the compact form is taken in its factored order,

    p = inv(U) S'g,    r = H0 (g - Yp),    Hg = r + S inv(U)' (Dp - Y'r),

which is (1.4) of Vlcek and Luksan (2011) and reads each of S and Y twice.

Each pair is first made conjugate to the one stored before it, (s0, y0):

    s - alpha s0,  y - beta y0,  with alpha = s'y0 / b0,  beta = y's0 / b0.

That is their section 3 for a run of one pair. On a quadratic it gives the pair that
an exact search would have given.

M moves so that the unit vectors u = M^(-1/2) s and v = M^(1/2) y get entries of the
same size, as they would have for a diagonal Hessian inv(M):

    M_i *= sqrt((1 + w u_i^2) / (1 + w v_i^2)).

For w = 2 that is, to first order, the update of Gilbert and Lemarechal (1989). It
needs about n steps to rescale n variables, so w grows to a share of n where the
*overlap* sum|u_i v_i| shows bad scaling: unrelated normal vectors have 2 / pi.

While M stays, the directions on a quadratic are conjugate, and reach the minimum in
about n steps. Every move of M spoils that. So w falls towards 0 unless there is a sign
that moving pays: an overlap below chance, or s and y that agree in the signs of their
entries, as they do where the Hessian is nearly diagonal.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from vmjax._core.settings import array_field, check_integer, settings, updated
from vmjax._core.types import PyTree
from vmjax._linalg import vectors
from vmjax._linalg.vectors import Stack, Vector, dot, matmul, select
from vmjax._methods.compact import storage
from vmjax._methods.compact.ring import add_to_inverse, next_slot
from vmjax._methods.initial import pack_initial
from vmjax._methods.memory import fit_memory
from vmjax._methods.protocol import Method, Pair
from vmjax._methods.traits import Traits
from vmjax._problem.layout import Layout

# Figures are evaluations against these settings, on 18 large problems from the tuning
# half of CUTEst, from two starts, and five regressions, networks and PDEs.

# A pair is corrected while (alpha - beta)^2 b0, which is zero on a quadratic, is under
# this share of the new b. No correction took 1.12; shares of 0.01 and 1, 1.00 and 1.04.
ASYMMETRY = 0.1
# w gains RATE n (1 - overlap / FAIR_OVERLAP)^2. A rate of 0 took 1.11 and left badly
# scaled problems unsolved; M = I took 1.37. A fair overlap of 0.7 took 1.00, but lets
# chance move M, which tripled the work on Wood's function from moved starts.
RATE = 0.2
FAIR_OVERLAP = 0.4
# An overlap this far below 2 / pi is a sure sign. On 19 drawn fits, meshes and
# quadratics, 0.24 took 1.03; with no sign from the overlap, 1.10.
BELOW_CHANCE = 0.1


class DiagonalLBFGSState(NamedTuple):
    s: Stack  # (m, n): S'
    y: Stack  # (m, n): Y'
    last_s: Vector  # s0 again: reading it from its stack makes XLA copy the stack
    last_y: Vector  # y0, likewise
    products: Array  # (m,): S' times the latest g
    inverse_u: Array  # (m, m): zero in the rows and columns of empty slots
    b: Array  # (m,): the diagonal of S'Y, marked as in `storage`; zero if empty
    diagonal: Vector  # M
    zeta: Array
    slot: Array  # where the next pair goes


@settings
class DiagonalLBFGS(Method):
    """Limited-memory BFGS that learns a scale for each variable, and corrects pairs.

    It needs far fewer evaluations than `LBFGS` where variables differ in their
    curvature, and usually somewhat fewer where they do not. A step makes the same
    two passes over the stored pairs, and more over single vectors.

    Args:
        memory: How many curvature pairs to keep.
        initial: The first inverse Hessian: a number, or a diagonal shaped like x0.
        storage: "float32" keeps the pairs in that dtype though x is float64, which
            saves memory and time if there are many variables.

    References:
        Vlček and Lukšan (2011); Gilbert and Lemaréchal (1989).
    """

    memory: int = 10
    initial: PyTree = array_field()
    storage: DTypeLike | None = None

    @property
    def traits(self) -> Traits:
        idles = type(self).step is DiagonalLBFGS.step
        return Traits(needs_yy=self.storage is not None, idles=idles)

    def __post_init__(self) -> None:
        check_integer("memory", self.memory, 1)
        object.__setattr__(self, "storage", storage.check_storage(self.storage))

    def prepare(self, layout: Layout) -> Self:
        initial = pack_initial(self.initial, layout, allow_matrix=False)
        return updated(fit_memory(self, layout), initial=initial)

    def init(self, x: Vector) -> DiagonalLBFGSState:
        m, dtype = self.memory, vectors.dtype_of(x)
        return DiagonalLBFGSState(
            s=storage.empty(m, x, self.storage),
            y=storage.empty(m, x, self.storage),
            last_s=vectors.zeros_like(x),
            last_y=vectors.zeros_like(x),
            products=jnp.zeros(m, dtype),
            inverse_u=jnp.zeros((m, m), dtype),
            b=jnp.zeros(m, dtype),
            diagonal=vectors.zeros_like(x) + 1,
            zeta=jnp.ones((), dtype),
            slot=jnp.zeros((), jnp.int32),
        )

    def _conjugate(
        self, state: DiagonalLBFGSState, pair: Pair, last: Array, y_s0: Array
    ) -> tuple[Pair, Array]:
        """The pair to store, and whether it was corrected.

        For an unusable pair that is the last one again, so no write needs a mask.
        """
        before = jnp.abs(state.b[last])
        if pair.own:  # s'y0 = -t g'Hy0 = -t g's0, for the previous g.
            alpha = -pair.t * state.products[last] / before
        else:
            alpha = dot(pair.s, state.last_y) / before
        beta = y_s0 / before
        b = pair.b - alpha * beta * before
        sound = pair.usable & (b > vectors.epsilon(b) ** 0.25 * pair.b)
        sound &= (alpha - beta) ** 2 * before < ASYMMETRY * b
        otherwise = pair.usable.astype(b.dtype) - 1
        s = pair.s - state.last_s * jnp.where(sound, alpha, otherwise)
        y = pair.y - state.last_y * jnp.where(sound, beta, otherwise)
        return dataclasses.replace(pair, s=s, y=y, b=jnp.where(sound, b, pair.b)), sound

    def _rescale(
        self, state: DiagonalLBFGSState, pair: Pair, a: Array, c: Array, overlap: Array
    ) -> tuple[Vector, Array]:
        """M and zeta, given y'My, s'inv(M)s and |s|'|y|."""
        s, y, old = pair.s, pair.y, state.diagonal
        overlap = overlap / jnp.sqrt(a) / jnp.sqrt(c)
        lack = jnp.maximum(1 - overlap / FAIR_OVERLAP, 0)
        agreement = pair.b / jnp.sqrt(a) / jnp.sqrt(c) / overlap  # s'y / |s|'|y|
        sign = jnp.clip((2 / jnp.pi - overlap) / BELOW_CHANCE, agreement, 1)
        w = 2 * sign**2 + RATE * vectors.size(s) * lack**2
        sound = pair.usable & jnp.isfinite(w / a + w / c + a + c)
        info = jnp.finfo(a.dtype)

        def entry(old: Array, s: Array, y: Array) -> Array:
            ratio = (old + w / c * s * s) / (old + w / a * (old * y) * (old * y))
            return jnp.clip(state.zeta * old * jnp.sqrt(ratio), info.tiny, info.max)

        first = pair.first if self.initial is None else self.initial
        new = select(sound, vectors.each(entry, old, s, y), old)
        new = select(pair.reset, vectors.zeros_like(old) + first, new)
        zeta = pair.b / dot(y, new * y)
        zeta = jnp.where(sound & (zeta > 0) & (zeta < jnp.inf), zeta, 1)
        return new, jnp.where(sound | pair.reset, zeta, state.zeta)

    def step(
        self, state: DiagonalLBFGSState, pair: Pair
    ) -> tuple[DiagonalLBFGSState, Vector]:
        m, g, narrow = self.memory, pair.g, storage.is_narrow(state.s, pair.g)
        k: Any = storage.to_unit_length(pair) if narrow else 1
        pair = storage.scaled(pair, k) if narrow else pair
        last = jnp.where(state.slot == 0, m, state.slot) - 1
        (y_s0,), (g_size,) = vectors.reductions([(pair.y, state.last_s)], [g])
        stored, corrected = self._conjugate(state, pair, last, y_s0)
        s, y, old = stored.s, stored.y, state.diagonal
        # With y * old, XLA would store that for `_rescale` too, at the cost of a pass.
        terms = (s, y), (abs(y), abs(y) * old), (s, s / old), (abs(s), abs(y))
        (measured, *sums), _ = vectors.reductions(terms)
        # Left to the formula, an error in one b would pass to the next, and grow.
        b = jnp.where(corrected, jnp.maximum(measured, stored.b / 2), stored.b)
        stored = dataclasses.replace(stored, b=b)
        diagonal, zeta = self._rescale(state, stored, *sums)

        slots = jnp.arange(m, dtype=jnp.int32)
        new = (slots == state.slot) & pair.usable
        b = jnp.where(new, -b if narrow else b, jnp.where(pair.reset, 0, state.b))
        row, multiples = jnp.where(pair.usable, state.slot, last), storage.multiples(b)
        s = storage.write_row(state.s, row, s * (1 / multiples[row]) if narrow else s)
        y = storage.write_row(state.y, row, y)
        s_g = storage.products(s, g, g_size) * multiples
        if pair.own:
            s_y = (s_g - state.products) * k
        else:
            s_y = storage.products(s, pair.y) * multiples
        inverse_u = add_to_inverse(state.inverse_u, new, s_y, stored)
        # Correcting y changes one entry of inv(U) S'y, from beta to zero.
        conjugate = (slots == last) & ~new & corrected
        inverse_u = jnp.where(conjugate[:, None] & new[None, :], 0, inverse_u)

        p = matmul(inverse_u, s_g)
        r = diagonal * (g - storage.combine(p, y)) * zeta
        y_r = storage.products(y, r, g_size * storage.inverse_curvature(b))
        q = matmul(jnp.abs(b) * p - y_r, inverse_u)
        slot = next_slot(state.slot, m, pair)
        state = DiagonalLBFGSState(
            s, y, stored.s, stored.y, s_g, inverse_u, b, diagonal, zeta, slot
        )
        return state, storage.combine(-q * multiples, s) - r
