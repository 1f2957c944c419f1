"""What a method is given, and what it must provide.

The papers' letters, here and in every method: x the iterate, g the gradient,
d = -Hg the direction, s the step, y the change in the gradient, H the inverse
Hessian estimate, B its inverse, and a = y'Hy, b = s'y, c = s'Bs.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from vmjax._linalg.krylov import Linear
from vmjax._linalg.vectors import Vector, dot, dtype_of, epsilon, select, zeros_like
from vmjax._methods.traits import Traits
from vmjax._problem.layout import Layout
from vmjax._problem.objective import Evaluate, Objective
from vmjax._problem.problem import Box, Point, Problem


@dataclasses.dataclass(frozen=True)
class Pair:
    """A curvature pair, and the gradient at which the next direction is wanted.

    Attributes:
        s: The step.
        y: The change in the gradient along it.
        g: The gradient to turn into a direction.
        b: s'y.
        yy: y'y.
        usable: If false there is nothing to learn, and H must stay as it is. Then
            s = y = 0 and b = yy = 1, so that formulas stay finite.
        reset: Forget everything and start from H = scale * I. It implies not
            `usable`. The first call is always a reset.
        scale: The multiple of I whose step has a sensible length.
        diagonal: A diagonal for a reset that suits the units of x better than
            `scale`, for methods that can take one at no cost; or None.
        own: True, when tracing, if s = t d for the d of the previous call, and y
            is g less the g of that call. Only then does Bs = -t g hold, and only
            then can products with y be had by subtracting cached ones.
        t: With `own`, the multiple of d that was taken.
        decrease: How far f fell along s; NaN if that is not known.
        moved: False if s led to a trial that a trust region rejected, so that g
            and `point` are those of the previous call.
        point: The evaluation that gave g, if there is one.
        previous: The evaluation at the start of s, if there is one.
        trial: The evaluation at the end of s: `point`, unless it was rejected.
        problem: The problem, if there is one.
        slopes: s'g at the start and at the end of s, if the caller has them. Like b,
            they mean nothing if the pair is not usable.
    """

    s: Vector
    y: Vector
    g: Vector
    b: Array
    yy: Array
    usable: Array
    reset: Array
    scale: Array
    t: Array
    decrease: Array
    own: bool = False
    diagonal: Vector | None = None
    moved: Array | bool = True
    point: Point | None = None
    trial: Point | None = None
    previous: Point | None = None
    problem: Problem | None = None
    slopes: tuple[Array, Array] | None = None

    def slope_at_g(self) -> Array:
        """s'g."""
        if self.slopes is None:
            return dot(self.s, self.g)
        return jnp.where(self.usable, jnp.where(self.moved, *self.slopes[::-1]), 0)

    @property
    def first(self) -> Array | Vector:
        """H after a reset, for a method that can take a diagonal."""
        return self.scale if self.diagonal is None else self.diagonal


@dataclasses.dataclass(frozen=True)
class Model:
    """A quadratic model g'd + d'Bd/2, for a trust region.

    Attributes:
        times: v -> Bv.
        matrix: B, if the method holds it.
        precondition: v -> an approximation to inv(B) v, for conjugate gradients.
        units: D, if the region is |Dd| <= radius and not a ball. It excludes
            `matrix` and `precondition`.
        solve: radius -> the step, if the method solves the subproblem itself.
        max_products: The most products for conjugate gradients, if not their own.
        definite: The updates keep B positive definite, so that it learns nothing
            where f is concave.
        compact: B is definite and `step` gave exactly -inv(B) g, but `times` loses
            the flat directions of B to rounding.
        iterative: The direction from `step` costs an iterative solve, which the
            compiler drops if nothing reads it.
        finish: (d, products) -> the method's state and the step to take, given the
            region's step and the count for `Method.hessian_products` after it.
    """

    times: Linear
    matrix: Array | None = None
    precondition: Linear | None = None
    units: Vector | None = None
    solve: Callable[[Array], Vector] | None = None
    max_products: int | None = None
    definite: bool = False
    compact: bool = False
    iterative: bool = False
    finish: Callable[[Vector, Array], tuple[Any, Vector]] | None = None


class Assessment(NamedTuple):
    """What a method knows that f and g do not show. The loop decides what follows.

    Attributes:
        noise: How much rounding can change f at the iterate.
        least_gain: A fall in f that is never negligible; None if it cannot say.
        refused: The trial is to be rejected whatever its value.
        settled: Rounding explains all that is left to gain.
    """

    noise: Any = 0.0
    least_gain: Any = None
    refused: Any = False
    settled: Any = False


class Method(abc.ABC):
    """A rule that turns curvature pairs into directions.

    A method is a frozen `settings` object, and its state a NamedTuple of arrays of
    fixed shape and dtype. No field may be called `value` or `grad`, which Optax
    looks up by name.
    """

    @property
    def traits(self) -> Traits:
        """What it can do. A subclass sets this to a `Traits`, or keeps the defaults."""
        # A method written for release 0.1.0 says these things in other ways.
        kind, names = type(self), ("limited_memory", "needs_curvature", "needs_yy")
        said: Any = {n: v for n in names if type(v := getattr(kind, n, None)) is bool}
        return Traits(has_model=kind.model is not Method.model, **said)

    @property
    def limited_memory(self) -> bool:
        return self.traits.limited_memory

    def prepare(self, layout: Layout) -> Self:
        """Refuse parameters that do not suit, and pack array settings to match."""
        return self

    def bind(self, objective: Objective) -> tuple["Method", Evaluate]:
        """For methods that look inside the objective, or fill `Point.local`."""
        return self, objective.evaluate

    def for_search(self, trust_region: bool) -> "Method":
        """The form of this method for that kind of step control, or a ValueError."""
        if trust_region and not self.traits.has_model:
            raise ValueError(
                f"{type(self).__name__} keeps no Hessian model, so it cannot drive a "
                "TrustRegion. Use a line search, or a method such as 'sr1' or 'lbfgs'."
            )
        return self

    def check_replaceable(self, base: type["Method"]) -> None:
        """Refuse to run another form in place of a subclass with steps of its own."""
        if (type(self).init, type(self).step) != (base.init, base.step):
            raise TypeError(
                f"{type(self).__name__} overrides init or step, but with these "
                f"settings {base.__name__} runs in another form, which would ignore "
                "that. Use a line search and the default form, or subclass "
                "vmjax.extend.Method and give it a model."
            )

    @abc.abstractmethod
    def init(self, x: Vector) -> Any:
        """The state for vectors like `x`. The first `step` will reset it."""

    @abc.abstractmethod
    def step(self, state: Any, pair: Pair) -> tuple[Any, Vector]:
        """Learn from the pair, and return the new state and d = -Hg."""

    def model(self, state: Any, pair: Pair) -> Model:
        """The quadratic model, for the state that `step` just made from `pair`."""
        raise NotImplementedError

    def hessian_products(self, state: Any) -> Array:
        """How many exact Hessian products the state has cost, over all resets."""
        return jnp.zeros((), jnp.int32)

    def step_in_box(
        self, state: Any, pair: Pair, room: Box, stretch: Array
    ) -> tuple[Any, Vector] | None:
        """`step`, with d inside `room`. None leaves it to the search to project d."""
        return None

    def assess(
        self, state: Any, point: Point, trial: Point | None = None
    ) -> Assessment:
        """What it knows of the iterate `point`, and of a trial from there."""
        return Assessment()

    def inverse_times(self, state: Any, point: Point, v: Vector) -> Vector:
        """Hv."""
        nothing = zeros_like(v)
        return -self.step(state, self.pair(nothing, nothing, v, valid=False))[1]

    def pair(
        self,
        s: Vector,
        y: Vector,
        g: Vector,
        *,
        valid: Any = True,
        reset: Any = False,
        scale: Any = 1.0,
        t: Any = 1.0,
        decrease: Any = jnp.nan,
        slopes: tuple[Array, Array] | None = None,
        yy: Array | None = None,
        own: bool = False,
        **context: Any,
    ) -> Pair:
        """Make a `Pair`, marking it unusable if it would harm this method.

        A caller that has them can give `yy`, and `slopes`: s'g at both ends of s.
        """
        dtype = dtype_of(g)
        reset = jnp.asarray(reset)
        if slopes is None:
            b = dot(s, y)
            least = epsilon(g) * dot(abs(s), abs(y))
        else:
            b = slopes[1] - slopes[0]
            least = epsilon(g) * jnp.abs(slopes[0])
        yy = dot(y, y) if yy is None else yy
        usable = valid & ~reset & jnp.isfinite(b)
        if self.traits.needs_yy:
            usable &= jnp.isfinite(yy)
        if self.traits.needs_curvature:
            tiny = jnp.finfo(dtype).tiny
            usable &= b > jnp.maximum(least, tiny)
            if self.traits.needs_yy:
                usable &= yy > tiny
        one = jnp.ones((), dtype)
        s, y = select(usable, (s, y), zeros_like((s, y)))
        b, yy = select(usable, (b, yy), (one, one))
        scale, t, decrease = (jnp.asarray(v, dtype) for v in (scale, t, decrease))
        context["slopes"] = slopes
        return Pair(s, y, g, b, yy, usable, reset, scale, t, decrease, own, **context)
