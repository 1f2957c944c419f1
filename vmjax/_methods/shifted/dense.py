"""The shifted Broyden family: Vlcek and Luksan (2002), section 3.

Their (3.4) is the Broyden update of A with st in place of s; see `shift` for the
letters. An iteration reads A once, for Ag+, and rewrites it once.
"""

import math
from typing import Literal, NamedTuple, Self, get_args

import jax.numpy as jnp
from jax import Array

from vmjax._core.settings import (
    check_between,
    check_choice,
    check_integer,
    check_nonnegative,
    settings,
)
from vmjax._linalg.vectors import dot, epsilon, matmul
from vmjax._methods.broyden.secant import condition
from vmjax._methods.initial import MAX_DENSE_SIZE, check_dense_size
from vmjax._methods.protocol import Method, Pair
from vmjax._methods.shifted.shift import check_shift, relative_shift
from vmjax._methods.traits import Traits
from vmjax._methods.updates import count, rank_two
from vmjax._problem.layout import Layout

# The paper's choice.
EARLY_UPDATES = 6

_Shift = Literal["free", "clipped", "clipped-early"]


class ShiftedBroydenState(NamedTuple):
    a: Array  # (n, n)
    ag: Array  # (n,): A times the latest g
    zeta: Array
    updates: Array  # since the last reset


@settings
class ShiftedBroyden(Method):
    """Dense shifted methods, H = zeta I + A: O(n^2) time and memory.

    Each update picks a new zeta = rho sigma, with sigma = mu s'y / y'y, and applies
    the Broyden update to A so that A y = rho (s - sigma y). The multiple of I thus
    follows the latest curvature, and H needs no first scaling.

    Args:
        eta: The member of the family: 1 is shifted BFGS and 0 is shifted DFP.
        shift: mu: a constant below 1, "free" (3.10), "clipped" to [0.2, 0.8]
            (3.11), or "clipped-early", in the first six updates only.
        scaling: gamma, which multiplies A before each update: a constant, or
            "shift", the ratio of the new zeta to the old.
        secant: "plain", where rho = 1, or the "nonquadratic" correction (2.4) of
            Lukšan and Spedicato (2000).
        relaxation: xi1 / gamma of (3.15), the share of the old Ay that stays in
            the new: a constant below 1, or "adaptive", for xi2 = 1 / y'Hy.
        growth: C of (3.17). If given, eta is lowered as far as that bound on the
            trace of A needs, which makes the method globally convergent.
        max_size: The largest n to accept.

    References:
        Vlček and Lukšan (2002), (3.4).
    """

    eta: float = 1.0
    shift: float | _Shift | str = "clipped-early"
    scaling: float | Literal["shift"] | str = 1.0
    secant: Literal["plain", "nonquadratic"] | str = "plain"
    relaxation: float | Literal["adaptive"] | str = 0.0
    growth: float | None = None
    max_size: int = MAX_DENSE_SIZE

    traits = Traits(limited_memory=False)

    def __post_init__(self) -> None:
        check_nonnegative("eta", self.eta)
        check_shift(self.shift, get_args(_Shift))
        if isinstance(self.scaling, str):
            check_choice("scaling", self.scaling, ("shift",))
        else:
            check_between("scaling", self.scaling, 0, math.inf)
        check_choice("secant", self.secant, ("plain", "nonquadratic"))
        if isinstance(self.relaxation, str):
            check_choice("relaxation", self.relaxation, ("adaptive",))
        else:
            check_nonnegative("relaxation", self.relaxation, below=1)
        if self.growth is not None:
            check_nonnegative("growth", self.growth)
        check_integer("max_size", self.max_size, 1)

    def prepare(self, layout: Layout) -> Self:
        check_dense_size(layout, self.max_size, "ShiftedBroyden")
        return self

    def init(self, x: Array) -> ShiftedBroydenState:
        return ShiftedBroydenState(
            a=jnp.zeros((x.size, x.size), x.dtype),
            ag=jnp.zeros_like(x),
            zeta=jnp.ones((), x.dtype),
            updates=jnp.zeros((), jnp.int32),
        )

    def _mu(self, pair: Pair, share: Array, updates: Array) -> Array | float:
        if not isinstance(self.shift, str):
            return self.shift
        if self.shift == "clipped-early":
            return relative_shift(pair, share, updates < EARLY_UPDATES)
        return relative_shift(pair, share, self.shift == "clipped")

    def _eta(self, st: Array, ay: Array, ratio: Array) -> Array | float:
        """The largest eta, up to the given one, that (3.17) allows."""
        if self.growth is None:
            return self.eta
        gap = ratio * st - ay
        cost, allowed = dot(gap, gap), self.growth * ratio * dot(st, st) + dot(ay, ay)
        return jnp.where(self.eta * cost > allowed, allowed / cost, self.eta)

    def step(
        self, state: ShiftedBroydenState, pair: Pair
    ) -> tuple[ShiftedBroydenState, Array]:
        g, usable, eps = pair.g, pair.usable, epsilon(pair.g)
        ag = matmul(state.a, g)
        ay = ag - state.ag if pair.own else matmul(state.a, pair.y)
        abar, rest = dot(pair.y, ay), state.zeta * pair.yy
        # With Ay = 0 the terms of (3.4) that hold abar vanish in the limit.
        seen = abar > eps * rest
        ay, abar = jnp.where(seen, ay, 0), jnp.where(seen, abar, eps * eps * pair.b)
        share = rest / (rest + abar)

        mu = self._mu(pair, share, state.updates)
        rho = condition(self.secant, pair, None)[0].rho
        sigma = mu * pair.b / pair.yy
        st, bt = pair.s - sigma * pair.y, (1 - mu) * pair.b
        zeta = jnp.where(usable, rho * sigma, state.zeta)
        gamma = zeta / state.zeta if isinstance(self.scaling, str) else self.scaling
        xi = share if isinstance(self.relaxation, str) else self.relaxation
        p, q = rank_two(st, ay, abar, bt, self._eta(st, ay, abar / bt), gamma, rho)
        q = q + gamma * xi * (ay / abar)

        p, q = jnp.where(usable, p, 0), jnp.where(usable, q, 0)
        gamma = jnp.where(usable, gamma, jnp.ones_like(zeta))
        a = gamma * state.a + jnp.outer(st, p) + jnp.outer(ay, q)
        ag = gamma * ag + dot(p, g) * st + dot(q, g) * ay
        state = ShiftedBroydenState(
            a=jnp.where(pair.reset, 0, a),
            ag=jnp.where(pair.reset, 0, ag),
            zeta=jnp.where(pair.reset, pair.scale, zeta),
            updates=count(state.updates, pair, usable),
        )
        return state, -(state.zeta * g + state.ag)
