"""Nonlinear conjugate gradients: p+ = -g+ + beta p, (1.4) of Luksan and Spedicato.

The direction handed on is p+ times the step that would be exact if f curved along it
as it did along s. So a line search may start from t = 1, as for every other method.
"""

from typing import Any, Literal, NamedTuple, get_args

import jax.numpy as jnp
from jax import Array

from vmjax._core.settings import check_choice, settings
from vmjax._linalg import vectors
from vmjax._linalg.vectors import Vector, dot, select
from vmjax._methods.protocol import Method, Pair
from vmjax._methods.traits import InBox, Steps, Traits
from vmjax._problem.problem import Point

# Restart from -g unless -g'p is this share of g'g. An exact search makes it 1.
_DESCENT = 0.01

_Beta = Literal["polak-ribiere", "fletcher-reeves", "hestenes-stiefel", "hager-zhang"]


class NonlinearCGState(NamedTuple):
    p: Vector
    gg: Array  # g'g
    zeta: Array  # s's / b, the inverse of the latest curvature


@settings
class NonlinearCG(Method):
    """Nonlinear conjugate gradients: one vector of memory, and no metric.

    It restarts from -g whenever the new direction is not clearly downhill.

    Args:
        beta: "polak-ribiere" or "hestenes-stiefel", each cut off at zero;
            "fletcher-reeves", with Powell's restarts; or "hager-zhang".

    References:
        Lukšan and Spedicato (2000), (1.4).
    """

    beta: _Beta | str = "polak-ribiere"

    traits = Traits(steps=Steps.ACCURATE_LINE, in_box=InBox.NEVER)

    def __post_init__(self) -> None:
        check_choice("beta", self.beta, get_args(_Beta))

    def init(self, x: Vector) -> NonlinearCGState:
        one = jnp.ones((), vectors.dtype_of(x))
        return NonlinearCGState(vectors.zeros_like(x), one, one)

    def _beta(self, state: NonlinearCGState, pair: Pair, gg: Array) -> Array:
        gy, py = dot(pair.g, pair.y), dot(state.p, pair.y)
        if self.beta == "fletcher-reeves":
            return jnp.where(jnp.abs(gg - gy) < 0.2 * gg, gg / state.gg, 0)
        if self.beta == "hager-zhang":
            return (gy - 2 * pair.yy * (dot(state.p, pair.g) / py)) / py
        return jnp.maximum(gy / (state.gg if self.beta == "polak-ribiere" else py), 0)

    def step(
        self, state: NonlinearCGState, pair: Pair
    ) -> tuple[NonlinearCGState, Vector]:
        g, gg = pair.g, dot(pair.g, pair.g)
        p = state.p * self._beta(state, pair, gg) - g
        slope = dot(g, p)
        conjugate = pair.usable & (slope < -_DESCENT * gg) & jnp.isfinite(slope)
        p = select(conjugate, p, -g)
        zeta = jnp.where(pair.usable, dot(pair.s, pair.s) / pair.b, state.zeta)
        zeta = jnp.where(pair.reset, pair.scale, zeta)
        step = zeta * jnp.where(conjugate, -slope / dot(p, p), 1)
        return NonlinearCGState(p, gg, zeta), p * step

    def inverse_times(self, state: Any, point: Point, v: Vector) -> Vector:
        raise ValueError(
            'Conjugate gradients keep no inverse Hessian. "lbfgs" or "bfgs" gives one.'
        )
