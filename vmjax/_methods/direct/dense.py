"""Dense updates of B that may leave it indefinite. With r = y - Bs:

    SR1:  B+ = B + rr' / r's
    PSB:  B+ = B + (sr' + rs') / s's - r's ss' / (s's)^2

These are (2.15) with the beta of SR1, and (2.31), of Luksan and Spedicato (2000).
"""

from typing import Any, Literal, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from vmjax._core.settings import (
    array_field,
    check_choice,
    check_integer,
    settings,
    updated,
)
from vmjax._core.types import PyTree
from vmjax._linalg.vectors import dot, length, matmul, select
from vmjax._methods.broyden.rules import RATIOS, Scalars
from vmjax._methods.direct.indefinite import downhill, require_trust_region, sr1_exists
from vmjax._methods.initial import (
    MAX_DENSE_SIZE,
    check_dense_size,
    first_hessian,
    first_inverse,
    pack_initial,
)
from vmjax._methods.protocol import Method, Model, Pair
from vmjax._methods.traits import InBox, Steps, Traits
from vmjax._methods.updates import count, credible
from vmjax._problem.layout import Layout
from vmjax._problem.problem import Point


class IndefiniteState(NamedTuple):
    hessian: Array  # (n, n): B
    updates: Array  # since the last reset


@settings
class Indefinite(Method):
    """Dense updates that follow negative curvature too, for a `TrustRegion`.

    Args:
        update: "sr1", the symmetric rank-one update, skipped where its denominator
            vanishes; or "psb", Powell's symmetric Broyden update.
        initial: The first inverse Hessian: a number, a diagonal shaped like x0, or
            an n x n matrix. With None the first pair sets the scale.
        max_size: The largest n to accept.

    References:
        Lukšan and Spedicato (2000), (2.15) and (2.31).
    """

    update: Literal["sr1", "psb"] | str = "sr1"
    initial: PyTree = array_field()
    max_size: int = MAX_DENSE_SIZE

    traits = Traits(
        limited_memory=False,
        needs_curvature=False,
        steps=Steps.REGION,
        has_model=True,
        in_box=InBox.NEVER,
    )

    def __post_init__(self) -> None:
        check_choice("update", self.update, ("sr1", "psb"))
        check_integer("max_size", self.max_size, 1)

    def for_search(self, trust_region: bool) -> Self:
        require_trust_region(self.update, trust_region)
        return self

    def prepare(self, layout: Layout) -> Self:
        check_dense_size(layout, self.max_size, "Indefinite")
        initial = pack_initial(self.initial, layout, allow_matrix=True)
        return updated(self, initial=initial)

    def init(self, x: Array) -> IndefiniteState:
        hessian = jnp.zeros((x.size, x.size), x.dtype)
        return IndefiniteState(hessian, jnp.zeros((), jnp.int32))

    def _gamma(self, state: IndefiniteState, pair: Pair, usable: Array) -> Any:
        """(2.25) at the first update, while B is diagonal: b/a would undo SR1."""
        if self.initial is not None:
            return 1
        s, y, diagonal = pair.s, pair.y, jnp.diag(state.hessian)
        q = Scalars(dot(y, y / diagonal), pair.b, lambda: dot(s, s * diagonal), s.size)
        gamma = RATIOS["sr1"](q, lambda: None, usable)
        wanted = usable & (state.updates == 0) & (gamma > 0) & jnp.isfinite(gamma)
        return jnp.where(wanted, gamma, 1)

    def step(self, state: IndefiniteState, pair: Pair) -> tuple[IndefiniteState, Array]:
        size = length(pair.s)
        usable = credible(pair) & (size > 0)
        gamma = self._gamma(state, pair, usable)
        s = pair.s / size
        r = pair.y / size - matmul(state.hessian, s) / gamma
        pivot = dot(r, s)
        if self.update == "sr1":
            exists = usable & sr1_exists(pivot, pair.b / size / size, length(r))
            r = r / jnp.sqrt(jnp.abs(pivot))
            change = jnp.sign(pivot) * jnp.outer(r, r)
        else:
            exists, r = usable, r - pivot / 2 * s
            change = jnp.outer(s, r) + jnp.outer(r, s)
        hessian = state.hessian / gamma + jnp.where(exists, change, 0)
        first = first_hessian(first_inverse(self.initial, pair))
        hessian = select(pair.reset, first, hessian)
        state = IndefiniteState(hessian, count(state.updates, pair, usable))
        # Only the dogleg reads this, and otherwise the compiler drops the solve.
        return state, downhill(-jnp.linalg.solve(hessian, pair.g), pair.g)

    def model(self, state: IndefiniteState, pair: Pair) -> Model:
        return Model(lambda v: matmul(state.hessian, v), state.hessian)

    def inverse_times(self, state: IndefiniteState, point: Point, v: Array) -> Array:
        return jnp.linalg.solve(state.hessian, v)
