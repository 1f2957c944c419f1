"""What a method can do, and what it needs."""

import dataclasses
import enum


class Steps(enum.Enum):
    """The kind of step control that suits a method."""

    LINE = enum.auto()
    ACCURATE_LINE = enum.auto()
    SHORTENED_LINE = enum.auto()  # No step is ever longer than the method's.
    REGION = enum.auto()


class InBox(enum.Enum):
    """How a method's steps are kept inside bounds."""

    NEVER = enum.auto()
    BY_SEARCH = enum.auto()  # The search projects them, or calls `step_in_box`.
    BY_ITSELF = enum.auto()  # `step` and `model` keep to `pair.problem.box`.


@dataclasses.dataclass(frozen=True)
class Traits:
    """All that the rest of vmjax asks about a method.

    The defaults suit one that works from pairs alone, through the vector functions.

    Attributes:
        limited_memory: It keeps to the vector functions, so it can be sharded. If
            not, x is always one array.
        needs_curvature: A pair with s'y <= 0 is of no use to it.
        needs_yy: It reads `Pair.yy`, so a pair whose y'y underflows is of no use.
        steps: The step control to use if none is given.
        has_model: It defines `model`, and so can drive a trust region.
        in_box: How it takes bounds.
        looks_inside: It defines `bind`, and needs the objective as JAX code.
        differentiates: It differentiates the gradient, and counts those products in
            `hessian_products`.
        evaluations: How often a `step` with a usable pair evaluates the objective.
        idles: `step` is cheap, and with an unusable pair it leaves the state as it
            was. The loop may then call it needlessly to save a branch.
    """

    limited_memory: bool = True
    needs_curvature: bool = True
    needs_yy: bool = True
    steps: Steps = Steps.LINE
    has_model: bool = False
    in_box: InBox = InBox.BY_SEARCH
    looks_inside: bool = False
    differentiates: bool = False
    evaluations: int = 0
    idles: bool = False

    @property
    def needs_objective(self) -> bool:
        """Whether values and gradients from elsewhere are not enough."""
        return self.looks_inside or self.differentiates or self.evaluations > 0
