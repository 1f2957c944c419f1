"""Truncated Newton: (1.12) of Luksan and Spedicato (2000) on exact Hessian products."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vmjax._core.settings import array_field, check_integer, settings, updated
from vmjax._core.types import PyTree
from vmjax._linalg import vectors
from vmjax._linalg.krylov import conjugate_gradients, forcing
from vmjax._linalg.vectors import Vector, dot, max_abs, select
from vmjax._methods.initial import pack_initial
from vmjax._methods.protocol import Method, Model, Pair
from vmjax._methods.traits import InBox, Traits
from vmjax._problem.layout import Layout
from vmjax._problem.problem import Point
from vmjax._problem.tracing import Traced, trace


class NewtonCGState(NamedTuple):
    nhev: Array  # Hessian products, over all resets
    first_g: Array  # max|g| at the last reset
    zeta: Array  # s's / b: the step along -g, where the Hessian offers none


@settings
class NewtonCG(Method):
    """Newton's method, solved by conjugate gradients on autodiff Hessian products.

    The solve tightens as the gradient falls, and ends at negative curvature. With a
    `TrustRegion` it is Steihaug's method. `result.nhev` counts the products.

    Args:
        preconditioner: An approximation to the inverse Hessian: a diagonal shaped
            like x0, or a function `preconditioner(x, v)` that applies one to `v`,
            which is shaped like x0. It must be symmetric positive definite.
        max_products: The most Hessian products for one step. None is 2n + 10.

    References:
        Lukšan and Spedicato (2000), (1.12).
    """

    preconditioner: Callable[[Any, Any], Any] | PyTree = array_field()
    max_products: int | None = None

    traits = Traits(has_model=True, in_box=InBox.NEVER, differentiates=True)

    def __post_init__(self) -> None:
        if self.max_products is not None:
            check_integer("max_products", self.max_products, 1)
        if isinstance(self.preconditioner, str):
            raise TypeError(
                "preconditioner must be a diagonal or a function of (x, v); got "
                f"{self.preconditioner!r}."
            )

    def prepare(self, layout: Layout) -> Any:
        given = self.preconditioner
        # A diagonal for a model that is a callable pytree is callable too.
        like_x = layout.treedef.num_nodes > 1 and (
            jax.tree.structure(given) == layout.treedef
        )
        if callable(given) and not like_x:
            return self if isinstance(given, Traced) else self._traced(layout)
        try:
            diagonal = pack_initial(given, layout, allow_matrix=False)
        except (TypeError, ValueError) as error:
            raise ValueError(
                "preconditioner must be a function of (x, v), or a positive diagonal "
                "shaped like x0."
            ) from error
        return updated(self, preconditioner=diagonal)

    def _traced(self, layout: Layout) -> "NewtonCG":
        """Trace the function as the objective is, so that its data is never stale."""

        def apply(both: tuple[Vector, Vector], _: Any) -> Vector:
            x = layout.whole.restore(layout.fill(layout.split(both[0]), layout.start))
            output = self.preconditioner(x, layout.unpack(both[1]))
            return layout.join(layout.checked(output, "The preconditioner's result"))

        leaves = list(map(jax.ShapeDtypeStruct, layout.shapes, layout.dtypes))
        like = jax.eval_shape(layout.join, leaves)
        return updated(
            self,
            preconditioner=trace(
                apply, (like, like), rules=False, owner=self.preconditioner
            ),
        )

    def init(self, x: Vector) -> NewtonCGState:
        one = jnp.ones((), vectors.dtype_of(x))
        return NewtonCGState(jnp.zeros((), jnp.int32), one, one)

    def model(self, state: NewtonCGState, pair: Pair) -> Model:
        problem, point, given = pair.problem, pair.point, self.preconditioner
        if problem is None or point is None:
            raise ValueError(
                "NewtonCG differentiates the objective, so in Optax it needs "
                'value_fn=loss in each update. "lbfgs" works from gradients alone.'
            )

        def precondition(v: Vector) -> Vector:
            return given((point.x, v)) if isinstance(given, Traced) else v * given

        return Model(
            times=lambda v: problem.hessian_product(point.x, v),
            precondition=None if given is None else precondition,
            max_products=self.max_products,
            iterative=True,
            finish=lambda d, total: (state._replace(nhev=total), d),
        )

    def step(self, state: NewtonCGState, pair: Pair) -> tuple[NewtonCGState, Vector]:
        g, g_size, model = pair.g, max_abs(pair.g), self.model(state, pair)
        first_g = jnp.where(pair.reset, g_size, state.first_g)
        zeta = jnp.where(pair.usable, dot(pair.s, pair.s) / pair.b, state.zeta)
        zeta = jnp.where(pair.reset, pair.scale, zeta)
        step = conjugate_gradients(
            model.times,
            g,
            forcing(g_size, first_g),
            precondition=model.precondition,
            max_products=self.max_products,
        )
        state = NewtonCGState(state.nhev + step.products, first_g, zeta)
        return state, select(step.value < 0, step.d, g * -zeta)

    def hessian_products(self, state: NewtonCGState) -> Array:
        return state.nhev

    def inverse_times(self, state: Any, point: Point, v: Vector) -> Vector:
        raise ValueError(
            'NewtonCG keeps no inverse Hessian. "lbfgs" or "bfgs" gives one.'
        )
