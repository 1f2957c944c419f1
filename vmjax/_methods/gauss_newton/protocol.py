"""What a method of `least_squares` provides beyond any other method."""

import abc
import dataclasses
from typing import Any

import jax.numpy as jnp

from vmjax._core.settings import settings, updated
from vmjax._methods.protocol import Assessment, Method
from vmjax._methods.traits import InBox, Steps, Traits
from vmjax._problem.objective import Evaluate, Objective
from vmjax._problem.problem import Point
from vmjax._problem.residuals import Fit, Residuals


@settings
class LeastSquaresMethod(Method):
    """A method whose points carry a `Fit`, with the Jacobian in a form of its own."""

    _in_region: bool = dataclasses.field(default=False, repr=False, kw_only=True)
    # In a result: the unit in which the solve measured the residuals.
    _unit: Any = dataclasses.field(
        default=None, repr=False, kw_only=True, metadata={"array": True}
    )

    @property
    def traits(self) -> Traits:
        return Traits(
            limited_memory=False,
            needs_curvature=False,
            needs_yy=False,
            steps=Steps.REGION,
            has_model=True,
            in_box=InBox.BY_ITSELF,
            looks_inside=True,
        )

    def for_search(self, trust_region: bool) -> Method:
        return updated(self, _in_region=trust_region)

    def bind(self, objective: Objective) -> tuple[Method, Evaluate]:
        if not isinstance(objective, Residuals):
            raise TypeError(
                f"{type(self).__name__} needs residuals, not their sum of squares. "
                "Call vmjax.least_squares."
            )
        return self.for_residuals(objective)

    @abc.abstractmethod
    def for_residuals(self, residuals: Residuals) -> tuple[Method, Evaluate]:
        """The method for this problem, and an evaluation by `residuals.point`."""

    @property
    def dense(self) -> bool:
        """Whether its evaluation is `Residuals.evaluate`."""
        return False

    @property
    def projects(self) -> bool:
        """Whether it solves for the linear variables, and may have its start moved."""
        return False

    def assess(self, state: Any, point: Point, trial: Any = None) -> Assessment:
        return Assessment(settled=jnp.all(point.local.residuals == 0))

    def jacobian(self, fit: Fit) -> Any:
        """What the result shows as J. Only a dense array gives a covariance."""
        return None
