"""Limited-memory shifted methods: Vlcek and Luksan (2002), section 4.

H = zeta I + UU'. See `shift` for the letters, and `columns` for the two columns
that an update replaces. An iteration reads U twice, for U'g+ and for those columns,
and rewrites it once. The direction needs no further pass: after a step along our
own direction, U'g+ = u - w / t lies in the plane that was replaced.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from vmjax._core.settings import (
    check_choice,
    check_integer,
    check_nonnegative,
    settings,
)
from vmjax._linalg import vectors
from vmjax._linalg.vectors import Stack, Vector, dot, each, matmul, select
from vmjax._methods.memory import fit_memory
from vmjax._methods.protocol import Method, Pair
from vmjax._methods.shifted import columns, nearest
from vmjax._methods.shifted.columns import Plane, Shifted
from vmjax._methods.shifted.shift import check_shift, relative_shift
from vmjax._methods.updates import count
from vmjax._problem.layout import Layout
from vmjax._problem.problem import Point

RULES: dict[str, Callable[[Plane, Shifted], Vector]] = {
    "t1": columns.t1,
    "sbc": columns.sbc,
    "snsbc": columns.snsbc,
    "nsbc": columns.nsbc,
    "dvsbc": columns.dvsbc,
    "nbc": nearest.nbc,
    "var1": columns.var1,
    "var2": columns.var2,
}

_Update = Literal["t1", "sbc", "snsbc", "nsbc", "dvsbc", "nbc", "var1", "var2"]


class LimitedShiftedState(NamedTuple):
    columns: Stack  # (m, n): the rows of U', zero until they are filled
    products: Array  # (m,): U' times the latest g
    zeta: Array
    updates: Array  # since the last reset


@settings
class LimitedShifted(Method):
    """Limited-memory shifted methods, H = zeta I + UU', with `memory` vectors in U.

    U is filled by shifted BFGS. After that no column is dropped: each update
    changes U as a whole, by rank two at most, so old curvature fades slowly.

    Args:
        update: The formula once U is full: "t1", "sbc", "snsbc", "nsbc", "dvsbc"
            or "nbc", or the authors' later "var1" or "var2".
        memory: How many vectors to keep. L-BFGS keeps two for each of its pairs.
        eta: The member of the Broyden family that the update stays near. None
            means 1, except that "nbc" interpolates. "t1", "var1" and "var2" have
            no such parameter.
        shift: mu, where zeta = mu s'y / y'y: a constant below 1, "free" (3.10) or
            "clipped" (3.11). None means "clipped", except that "sbc" takes (4.29)
            and "nbc" interpolates.
        growth: C of the safeguard Tr A+ <= Tr A + (rho + C) st'st / bt, which makes
            the method globally convergent (section 4.3). None turns it off.

    References:
        Vlček and Lukšan (2002), section 4.
    """

    update: _Update | str = "var2"
    memory: int = 20
    eta: float | None = None
    shift: float | Literal["free", "clipped"] | str | None = None
    growth: float | None = None

    def __post_init__(self) -> None:
        check_choice("update", self.update, RULES)
        check_integer("memory", self.memory, 1)
        if self.eta is not None:
            check_nonnegative("eta", self.eta)
            if self.update in ("t1", "var1", "var2"):
                raise ValueError(
                    f"The update {self.update!r} has no eta; got eta={self.eta}. "
                    "Leave it out, or use an update such as 'dvsbc'."
                )
        if self.shift is not None:
            check_shift(self.shift, ("free", "clipped"))
        if self.growth is not None:
            check_nonnegative("growth", self.growth)

    def prepare(self, layout: Layout) -> Self:
        return fit_memory(self, layout)

    def init(self, x: Vector) -> LimitedShiftedState:
        dtype = vectors.dtype_of(x)
        return LimitedShiftedState(
            columns=vectors.empty_stack(self.memory, x),
            products=jnp.zeros(self.memory, dtype),
            zeta=jnp.ones((), dtype),
            updates=jnp.zeros((), jnp.int32),
        )

    def inverse_times(
        self, state: LimitedShiftedState, point: Point, v: Vector
    ) -> Vector:
        stack = state.columns
        return v * state.zeta + vectors.combine(vectors.products(stack, v), stack)

    def _shifted(self, plane: Plane, full: Array) -> Shifted:
        pair = plane.pair
        one, share = jnp.ones_like(pair.b), plane.zeta * pair.yy / plane.a
        if self.shift is None or isinstance(self.shift, str):
            mu = relative_shift(pair, share, self.shift != "free")
        else:
            mu = one * self.shift
        eta = one if self.eta is None else one * self.eta
        if self.update == "sbc" and self.shift is None:
            mu = jnp.where(full, columns.sbc_shift(plane), mu)
        if self.update == "nbc" and self.shift is None:
            mu = jnp.where(full, nearest.interpolated_shift(plane, mu, eta), mu)
        if self.update == "nbc" and self.eta is None:
            eta = nearest.interpolated_eta(plane, mu)
        rho = one
        if self.update in ("var1", "var2"):
            rho = jnp.where(full, jnp.sqrt(jnp.sqrt(share) * mu / (1 - mu)), 1)
        st, bt = pair.s - pair.y * (mu * pair.b / pair.yy), (1 - mu) * pair.b
        return Shifted(mu, st, bt, rho, eta, st * (plane.u1 / bt) - plane.ue1)

    def _safeguard(self, pair: Pair, shifted: Shifted, old: Stack, q: Vector) -> Array:
        """The multiple of q, at most 1, that keeps to the bound on the trace."""
        if self.growth is None:
            return jnp.ones_like(pair.b)
        old = each(lambda part: part[:2], old)
        removed = sum(jnp.sum(part * part) for part in jax.tree.leaves(old))
        mu = shifted.mu
        st_st = dot(pair.s, pair.s) - mu * (2 - mu) * pair.b * (pair.b / pair.yy)
        allowed, square = removed + self.growth * st_st / shifted.bt, dot(q, q)
        return jnp.where(square > allowed, jnp.sqrt(jnp.abs(allowed) / square), 1)

    def step(
        self, state: LimitedShiftedState, pair: Pair
    ) -> tuple[LimitedShiftedState, Vector]:
        m, stack, g, usable = self.memory, state.columns, pair.g, pair.usable
        eps, full = vectors.epsilon(g), state.updates >= m
        with_g = vectors.products(stack, g)
        if pair.own:
            u, w = with_g - state.products, -pair.t * state.products
        else:
            u, w = vectors.products(stack, pair.y), _woodbury(state, pair.s)

        # The plane. If u = 0, any column will do for e1; (4.27) takes that along w.
        across = -with_g if pair.own else w
        slot = jnp.where(full, 0, state.updates)
        spare = (jnp.arange(m, dtype=jnp.int32) == slot).astype(u.dtype)
        e1, u1 = _unit(u)
        seen = usable & (u1 > eps * jnp.sqrt(state.zeta * pair.yy))
        along, length = _unit(across)
        e1 = jnp.where(seen, e1, jnp.where(full & (length > 0), along, spare))
        e2 = _unit_across(along, e1)
        g1, g2 = matmul(e1, with_g), matmul(e2, with_g)
        others = [] if pair.own else [with_g - g1 * e1 - g2 * e2, w]
        both = vectors.combine(jnp.stack([e1, e2, *others]), stack)
        ue1, v, *rest = (vectors.read_row(both, i) for i in range(2 + len(others)))
        bs = (pair.y - g) * pair.t if pair.own else (pair.s - rest[1]) / state.zeta
        w1, w2 = matmul(e1, w), matmul(e2, w)
        plane = Plane(pair, state.zeta, ue1, v, bs, jnp.where(seen, u1, 0), w1, w2)

        # The new columns. Where dbar = 0, q stays v: the shifted DFP update.
        shifted = self._shifted(plane, full)
        first = shifted.st * jnp.sqrt(shifted.rho / shifted.bt)
        q = RULES[self.update](plane, shifted)
        q = q * self._safeguard(pair, shifted, both, q)
        replace = seen & full & (w2 > eps**0.5 * jnp.abs(w1))
        append = seen & ~full
        nothing = vectors.zeros_like(g)
        change1 = select(usable, first - ue1, nothing)
        change2 = select(replace, q - v, select(append, shifted.omega, nothing))
        # XLA would recompute these for each row of U, unless they end in a division.
        one = jnp.where(state.updates < 0, 2, jnp.ones_like(pair.b))
        change1, change2 = change1 / one, change2 / one
        where2 = jnp.where(append, spare, e2)
        stack = stack + vectors.outer(e1, change1) + vectors.outer(where2, change2)

        h1, h2 = dot(change1, g), dot(change2, g)
        z1, z2 = g1 + h1, jnp.where(append, h2, g2 + h2)
        ag = (ue1 + change1) * z1 + v * jnp.where(append, g2, z2) + change2 * z2
        if not pair.own:
            ag = ag + rest[0]
        zeta = jnp.where(usable, shifted.mu * pair.b / pair.yy, state.zeta)
        stack, ag, with_g = each(
            lambda part: jnp.where(pair.reset, 0, part),
            (stack, ag, with_g + h1 * e1 + h2 * where2),
        )
        zeta = jnp.where(pair.reset, pair.scale, zeta)
        updates = count(state.updates, pair, usable)
        return LimitedShiftedState(stack, with_g, zeta, updates), -(g * zeta + ag)


def _woodbury(state: LimitedShiftedState, s: Vector) -> Array:
    """w = U'Bs = inv(zeta I + U'U) U's, for any s."""
    stack = state.columns
    gram = jax.vmap(vectors.products, (None, 0))(stack, stack) / state.zeta
    # Where U'U is singular, its rounding errors may outweigh zeta.
    diagonal = 1 + 4 * vectors.epsilon(s) * jnp.diagonal(gram)
    w = jnp.linalg.solve(gram + jnp.diag(diagonal), vectors.products(stack, s))
    return jnp.where(jnp.isfinite(w).all(), w / state.zeta, 0)


def _unit(x: Array) -> tuple[Array, Array]:
    """x / |x|, or zero, and |x|."""
    length = jnp.sqrt(matmul(x, x))
    return x / jnp.where(length > 0, length, 1), length


def _unit_across(x: Array, e: Array) -> Array:
    """The direction of the part of x across e, or zero. Both have unit length."""
    x, _ = _unit(x - matmul(x, e) * e)
    x, length = _unit(x - matmul(x, e) * e)
    return jnp.where(length > 0.5, x, 0)
