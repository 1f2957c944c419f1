"""What the two solvers for constraints share."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from vmjax._constraints.forms import Constraints
from vmjax._core.settings import array_field, settings
from vmjax._linalg.vectors import Vector
from vmjax._loop.limits import Limits
from vmjax._loop.rare import Chores
from vmjax._loop.state import Run, State
from vmjax._methods.protocol import Method
from vmjax._problem.problem import Point, Problem
from vmjax._steps.protocol import StepControl


class Local(NamedTuple):
    """The constraints at an iterate: its `Point.local`."""

    values: Array
    multipliers: Array
    jacobian: Array | None = None  # if the solver keeps it


class Scales(NamedTuple):
    units: Array | None  # a typical size for each variable, or None for 1
    weights: Array  # in those units, about one over the length of each row of J


@settings
class ConstrainedLoop(abc.ABC):
    """A `Loop`'s parts and uses, with constraints. One trip is one evaluation.

    Attributes:
        value_eps: The rounding unit of the values, if it is finer than `problem.eps`
            because the slopes are differences.
    """

    problem: Problem = array_field()
    method: Method = array_field()
    search: StepControl = array_field()
    limits: Limits = array_field()
    constraints: Constraints = array_field()
    value_eps: float | None = None

    @abc.abstractmethod
    def init(self, like: Point) -> State:
        """The state before any evaluation, given the shapes of a point."""

    @abc.abstractmethod
    def start(self, state: State, x: Vector, unmoved: Any = False) -> Run:
        """Begin at `x`, keeping the metric and the multipliers of `state`."""

    @abc.abstractmethod
    def ask(self, run: Run) -> Vector:
        """The point to evaluate next."""

    @abc.abstractmethod
    def tell(self, run: Run, new: Point, values: Array, jacobian: Array) -> Run:
        """Take in the objective and the constraints at `ask(run)`."""

    @abc.abstractmethod
    def _complete(self, run: Run, new: Point, live: Any) -> Run:
        """Evaluate the constraints too, and tell. A run that is not `live` stays."""

    def trip(self, run: Run) -> Run:
        return self._complete(run, self.problem.evaluate(self.ask(run)), True)

    def tell_usual(self, run: Run, new: Point, live: Any = True) -> tuple[Run, Chores]:
        """For `driver.advance`. It is the whole trip, so it leaves no chore."""
        none = Chores(jnp.bool_(False), None, None, None, None)
        return self._complete(run, new, live), none

    def plan_probe(self, run: Run, chores: Chores) -> Run:
        return run

    @abc.abstractmethod
    def scales(self, state: State) -> Scales:
        """The units that the solve has found."""


def weights(slopes: Array, distance: Array, share: float) -> Array:
    """What makes the constraints comparable: one over each one's change across x.

    The distance to the limit stands in, where the change is below this share of it.
    """
    scale = jnp.where(slopes > share * distance, slopes, distance)
    return jnp.where(scale > 0, 1 / scale, 1)


def is_vast(size: Array) -> Array:
    """Whether x is so large that its squares, as in the metric, will soon overflow."""
    return size > float(jnp.finfo(size.dtype).max) ** 0.4
