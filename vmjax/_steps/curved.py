"""The trust region of `least_squares`, whose steps may follow a curve."""

import dataclasses
from typing import Any

from vmjax._core.settings import settings
from vmjax._linalg.vectors import dot
from vmjax._methods.gauss_newton.protocol import LeastSquaresMethod
from vmjax._methods.protocol import Method, Pair
from vmjax._steps.protocol import Plan
from vmjax._steps.trust_region import TrustRegion, TrustRegionState


@settings
class CurvedTrustRegion(TrustRegion):
    """Lets the method bend each step. The straight one sets what is expected."""

    @classmethod
    def of(cls, region: TrustRegion) -> "CurvedTrustRegion":
        return cls(**dataclasses.asdict(region))

    def plan(
        self, state: TrustRegionState, method: Method, metric: Any, pair: Pair
    ) -> tuple[TrustRegionState, Any, Plan]:
        assert isinstance(method, LeastSquaresMethod)
        state, metric, straight = super().plan(state, method, metric, pair)
        metric, d = method.bend(metric, pair, straight.direction)
        return state, metric, Plan(d, straight.t, dot(pair.g, d))
