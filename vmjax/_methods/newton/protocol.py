"""What a Newton method provides beyond any other method.

It gets the Hessian's products from JAX or, failing that, from *probes*: gradients
beside the iterate. A probe is a trip of the loop like any other, so it counts in
`nfev`, keeps to `maxfev`, and can be asked of a caller. The step control in
`_steps/differences.py` makes the probes that a method wants before each `step`.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from vmjax._core.settings import check_between, settings, updated
from vmjax._linalg.krylov import Step
from vmjax._linalg.vectors import Vector, dtype_of, zeros_like
from vmjax._methods.newton import exact
from vmjax._methods.protocol import Method, Model, Pair
from vmjax._problem.problem import Point, Problem

# The fields of a `Pair` that a probe would overwrite.
HELD = ("s", "y", "diagonal", "b", "yy", "scale", "t", "decrease")
HELD_FLAGS = ("usable", "reset", "moved")


class Probing(NamedTuple):
    """The step control's vectors, which the method's state holds as `probing`."""

    probes: Array  # made for the coming direction
    peaks: Vector  # the largest size that each variable has had
    held: dict[str, Any]  # of the pair that called for that direction
    direction: Vector  # of the search under way


def blank_probing(x: Vector) -> Probing:
    zeros, zero = zeros_like(x), jnp.zeros((), dtype_of(x))
    held = {name: zeros if name in HELD[:3] else zero for name in HELD}
    held |= dict.fromkeys(HELD_FLAGS, jnp.zeros((), bool))
    return Probing(jnp.zeros((), jnp.int32), zeros, held, zeros)


@dataclasses.dataclass(frozen=True)
class Solved(Model):
    """A model known only by the step that the probes found within the radius."""

    step: Step = dataclasses.field(kw_only=True)


@settings
class Newton(Method):
    """A method that may take second derivatives, exactly or by differences."""

    differences: bool | float | None = dataclasses.field(default=None, kw_only=True)

    @property
    def second_order(self) -> bool:
        """Whether it does so with these settings."""
        return True

    def check_differences(self) -> None:
        if not isinstance(self.differences, bool | None):
            check_between("differences", self.differences, 0, 1)
        if self.differences is not None and not self.second_order:
            raise ValueError(
                'differences is only for the Newton method. Choose "newton" in '
                f"{type(self).__name__}, or leave differences out."
            )

    def share(self, eps: float) -> float:
        """How far a probe goes, as a share of its direction."""
        return eps**0.5 if self.differences is True else float(self.differences or 0)

    def for_caller(self) -> Self:
        """The form for a caller who supplies values and gradients."""
        return _decided(self, True)

    def before_probes(self, state: Any, pair: Pair) -> Any:
        """The state with which to begin on a new direction."""
        return state

    def probe(self, state: Any, pair: Pair, reach: Vector) -> tuple[Vector, Array]:
        """The direction of the next probe, and whether one is wanted at all.

        Each entry of `reach` is about as large as its variable, and points the way
        that it may move. The probe goes a small share of the direction.
        """
        raise NotImplementedError

    def after_probe(
        self, state: Any, pair: Pair, beside: Point, radius: Array | None
    ) -> Any:
        """Take in a probe. `radius` is that of a trust region which is a ball."""
        raise NotImplementedError


def _undecided(method: Any) -> bool:
    newton = isinstance(method, Newton) and method.second_order
    return newton and method.differences is None


def _decided(method: Any, differences: bool) -> Any:
    return updated(method, differences=differences) if _undecided(method) else method


def by_differences(method: Method) -> bool:
    return isinstance(method, Newton) and bool(method.differences)


def for_caller(method: Method) -> Method:
    return method.for_caller() if isinstance(method, Newton) else method


def for_fixed_state(method: Method) -> Method:
    """The form for a state that is made before the objective is seen."""
    return _decided(method, False)


def needs_differences(method: Method, problem: Problem) -> bool:
    """Whether the method has yet to turn to differences, which this problem needs."""
    if not (isinstance(method, Newton) and method.second_order) or method.differences:
        return False
    lacking = exact.mode_of(problem) is None
    if lacking and method.differences is False:
        raise ValueError(
            "JAX cannot differentiate this gradient, so there are no exact Hessian "
            f"products. Pass differences=True to vmjax.{type(method).__name__}."
        )
    return lacking
