"""What a method of `least_squares` provides beyond any other method."""

import abc
import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from vmjax._core.settings import settings
from vmjax._methods.protocol import Method, Pair
from vmjax._problem.objective import Evaluate, Objective
from vmjax._problem.problem import Point
from vmjax._problem.residuals import Fit, FitProblem, Residuals


@settings
class LeastSquaresMethod(Method):
    """A method whose points carry a `Fit`, with the Jacobian in a form of its own.

    Its directions and its `Model.solve` must keep to `pair.problem.box`.
    """

    _in_region: bool = dataclasses.field(default=False, repr=False, kw_only=True)

    limited_memory: ClassVar[bool] = False
    needs_curvature = False

    @property
    def preferred_search(self) -> tuple[str, dict[str, Any]]:
        return "TrustRegion", {}

    def for_search(self, trust_region: bool) -> Method:
        return dataclasses.replace(self, _in_region=trust_region)

    def specialize(self, objective: Objective) -> tuple[Method, Evaluate]:
        if not isinstance(objective, Residuals):
            raise TypeError(
                f"{type(self).__name__} needs residuals, not their sum of squares. "
                "Call vmjax.least_squares."
            )
        return self.for_residuals(objective)

    @abc.abstractmethod
    def for_residuals(self, residuals: Residuals) -> tuple[Method, Evaluate]:
        """The method for this problem, and an evaluation by `residuals.point`."""

    def jacobian(self, fit: Fit) -> Any:
        """What the result shows as J. Only a dense array gives a covariance."""
        return None

    def survey(self, state: Any, problem: FitProblem, x: Array) -> Any:
        """The state after one more evaluation at the start; None if none is wanted."""
        return None

    def bend(self, state: Any, pair: Pair, d: Array) -> tuple[Any, Array]:
        """The state, and a trust-region step with any correction beyond the model."""
        return state, d

    def refuses(self, old: Point, new: Point) -> Array:
        """Whether a trial is to be rejected whatever its cost."""
        return jnp.bool_(False)

    def stale(self, state: Any) -> Array:
        """Whether a restart might show a way down that the model now hides."""
        return jnp.bool_(False)

    def settled(self, state: Any) -> Array:
        """Whether rounding explains all that is left to gain. It spares the probe."""
        return jnp.bool_(False)

    def noise(self, state: Any) -> Any:
        """How much the rounding of the residuals can change f, if that is known."""
        return 0.0
