"""What a step control is given, and what it must provide."""

import abc
from typing import Any, ClassVar, NamedTuple

from jax import Array

from vmjax._linalg.vectors import Vector
from vmjax._methods.protocol import Method, Pair


class Trial(NamedTuple):
    """The objective at x + t d, as scalars."""

    t: Array
    change: Array  # f(x + t d) - f(x); +inf if f or its gradient is not finite
    slope: Array  # g'd there
    first_slope: Array  # g'd at x
    noise: Array  # a change no larger than this says nothing
    resolution: Array  # a difference in t no larger than this does not move x


class Verdict(NamedTuple):
    accept: Array
    failed: Array  # no trial along this plan is worth making
    t: Array  # otherwise, the next one


class Plan(NamedTuple):
    direction: Vector
    t: Array  # the first trial
    slope: Array  # g'd


class StepControl(abc.ABC):
    """Picks trial points. A frozen `settings` object with a NamedTuple state."""

    #: Every step is a multiple of the method's own direction.
    own: ClassVar[bool] = True
    #: It needs `plan` again after a rejected trial, which the method learns from.
    replans: ClassVar[bool] = False
    #: It accepts no step that raises f by more than noise.
    monotone: ClassVar[bool] = True

    def adapt(self, method: Method) -> Method:
        """The form of `method` that works with this control, or a ValueError."""
        return method.for_search(trust_region=False)

    @abc.abstractmethod
    def init(self, dtype: Any) -> Any:
        """The state. `plan` is called before any `judge`."""

    @abc.abstractmethod
    def plan(
        self, state: Any, method: Method, metric: Any, pair: Pair
    ) -> tuple[Any, Any, Plan]:
        """Step the method; return this state, the method's, and where to look."""

    @abc.abstractmethod
    def judge(self, state: Any, trial: Trial) -> tuple[Any, Verdict]:
        """Accept a trial, ask for another, or give up."""
