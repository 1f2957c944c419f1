"""What line searches share, and the two simple ones."""

import abc
import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from vmjax._core.settings import check_between, check_integer, settings
from vmjax._linalg.vectors import dot, norm
from vmjax._methods.protocol import Method, Pair
from vmjax._steps.protocol import Plan, StepControl, Trial, Verdict


class LineSearch(StepControl):
    """A step control that sees only a scalar function of t and its slope."""

    max_step: float | None

    def __post_init__(self) -> None:
        if self.max_step is not None:
            check_between("max_step", self.max_step, 0, math.inf)

    @abc.abstractmethod
    def begin(
        self, state: Any, pair: Pair, slope: Array, t_max: Array
    ) -> tuple[Any, Array]:
        """The state for a new line, and the first t."""

    def plan(
        self, state: Any, method: Method, metric: Any, pair: Pair
    ) -> tuple[Any, Any, Plan]:
        metric, d = method.step(metric, pair)
        slope = dot(pair.g, d)
        if self.max_step is None:
            t_max = jnp.full_like(slope, jnp.inf)
        else:
            t_max = self.max_step / norm(d)
        state, t = self.begin(state, pair, slope, t_max)
        return state, metric, Plan(d, t, slope)


def decreased(trial: Trial, c1: float) -> Array:
    """Armijo's test or, where f is lost in noise, Hager and Zhang's on the slope."""
    by_value = trial.change <= c1 * trial.t * trial.first_slope
    # Their approximate Wolfe condition, with their delta of 0.1.
    by_slope = trial.slope <= -0.8 * trial.first_slope
    return jnp.where(jnp.abs(trial.change) <= trial.noise, by_slope, by_value)


def model_minimum(rise: Array, left: Array, right: Array) -> Array:
    """The minimum of a model on [0, 1] with these end slopes and this rise.

    The model is the cubic, with `left` < 0. Where f climbs faster than any cubic
    it is left * u + K u^p, since a cubic would cut the step by only a third. The
    answer is infinite if the model has no minimum.
    """
    mean, ratio = rise / left, right / left
    cubic, square = ratio - 2 * mean + 1, ratio - 3 * mean + 2
    root = square + jnp.sqrt(square * square - 3 * cubic)
    power = (1 - ratio) / (1 - mean)
    steep = (power > 3) & (mean < 0)
    u = jnp.where(steep, (1 - ratio) ** (1 / (1 - power)), 1 / root)
    return jnp.where(u >= 0, u, jnp.inf)


def retreat(count: Array, dtype: Any) -> Array:
    """The share of a step to keep after trial `count` was not finite."""
    # A wall is mostly near the step's end. If not, it may be orders of magnitude
    # nearer.
    return jnp.where(count < 3, 0.2, 0.01).astype(dtype)


class BacktrackingState(NamedTuple):
    trials: Array


@settings
class Backtracking(LineSearch):
    """Shorten the step until f falls enough. Pairs with s'y <= 0 are skipped.

    Args:
        c1: The share of the predicted decrease that a step must achieve.
        max_step: The longest step, as a Euclidean length.
        max_trials: The most evaluations along one direction.
    """

    c1: float = 1e-4
    max_step: float | None = None
    max_trials: int = 30

    def __post_init__(self) -> None:
        super().__post_init__()
        check_between("c1", self.c1, 0, 1)
        check_integer("max_trials", self.max_trials, 1)

    def init(self, dtype: Any) -> BacktrackingState:
        return BacktrackingState(jnp.zeros((), jnp.int32))

    def begin(
        self, state: BacktrackingState, pair: Pair, slope: Array, t_max: Array
    ) -> tuple[BacktrackingState, Array]:
        # Where f is concave H learns nothing, so the step must grow by itself.
        t = jnp.where(pair.usable | pair.reset, 1, jnp.maximum(2 * pair.t, 1))
        return self.init(slope.dtype), jnp.minimum(t, t_max)

    def judge(
        self, state: BacktrackingState, trial: Trial
    ) -> tuple[BacktrackingState, Verdict]:
        trials = state.trials + 1
        # With no test of curvature, a wrong gradient could creep up by noise.
        honest = (trial.change <= 0) | (trial.slope >= 0.9 * trial.first_slope)
        accept = decreased(trial, self.c1) & honest
        u = model_minimum(trial.change / trial.t, trial.first_slope, trial.slope)
        finite = jnp.isfinite(trial.change)
        # At least halve the step, so that the search ends; and trust no model for more
        # than two digits.
        t = trial.t * jnp.where(
            finite, jnp.clip(u, 0.01, 0.5), retreat(trials, u.dtype)
        )
        failed = ~accept & ((trials >= self.max_trials) | (t <= trial.resolution))
        return BacktrackingState(trials), Verdict(accept, failed, t)


@settings
class FixedStep(LineSearch):
    """Take `size` times the method's direction, even uphill.

    A step is shortened only if it ends where f is not finite.

    Args:
        size: The multiple of the direction.
        max_step: The longest step, as a Euclidean length.
    """

    size: float = 1.0
    max_step: float | None = None

    monotone: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_between("size", self.size, 0, math.inf)

    def init(self, dtype: Any) -> tuple[()]:
        return ()

    def begin(
        self, state: tuple[()], pair: Pair, slope: Array, t_max: Array
    ) -> tuple[tuple[()], Array]:
        return state, jnp.minimum(t_max, self.size)

    def judge(self, state: tuple[()], trial: Trial) -> tuple[tuple[()], Verdict]:
        accept, t = jnp.isfinite(trial.change), 0.1 * trial.t
        return state, Verdict(accept, ~accept & (t <= trial.resolution), t)
