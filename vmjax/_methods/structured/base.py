"""What the structured methods share: a matrix B that is known by its products."""

import abc
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from vmjax._core.settings import check_between, check_integer
from vmjax._linalg.banded import Band
from vmjax._linalg.krylov import Linear, ample_products, conjugate_gradients
from vmjax._linalg.vectors import epsilon, length
from vmjax._methods.protocol import Method, Model, Pair
from vmjax._methods.traits import InBox, Traits
from vmjax._problem.problem import Point

# A difference is trusted if it is this many times the rounding error of its terms.
SIGNAL = 16
# The shifts that are tried on an indefinite B, as multiples of its diagonal. The first
# hardly bends the step, and with the last it is the diagonal's: a dozen tries in all.
FIRST_SHIFT, SHIFT_GROWTH, LAST_SHIFT = 1e-4, 4, 1e3


class Operator(NamedTuple):
    times: Linear
    diagonal: Array


class Structured(Method):
    """Directions from a banded factorization of B, or else conjugate gradients."""

    cg_tol: float
    max_products: int
    _band: Band | None = None  # Set where the pattern of B is known and narrow.

    @property
    def traits(self) -> Traits:
        return Traits(
            limited_memory=False,
            needs_curvature=False,
            has_model=True,
            in_box=InBox.NEVER,
            looks_inside=True,
        )

    def __post_init__(self) -> None:
        check_between("cg_tol", self.cg_tol, 0, 1)
        check_integer("max_products", self.max_products, 1)

    @abc.abstractmethod
    def learn(self, state: Any, pair: Pair) -> Any:
        """The state after this pair."""

    @abc.abstractmethod
    def operator(self, state: Any, point: Point | None) -> Operator:
        """B, at the iterate `point`."""

    def parts(self, state: Any) -> Iterable[tuple[Array, Array, Array]]:
        """With a `_band`: the entries of B, with their rows and columns."""
        raise NotImplementedError

    def most_products(self, n: int) -> int:
        return min(self.max_products, ample_products(n))

    def step(self, state: Any, pair: Pair) -> tuple[Any, Array]:
        state = self.learn(state, pair)
        operator = self.operator(state, pair.point)

        def iterated() -> Array:
            return self._iterated(operator, pair)

        def factorized() -> Array:
            return self._factorized(state, operator, pair)

        if self._band is None:
            return state, iterated()
        return state, lax.platform_dependent(cpu=factorized, default=iterated)

    def _factorized(self, state: Any, operator: Operator, pair: Pair) -> Array:
        """Solve (B + shift |diag B|) d = -g, for a shift that makes it definite.

        The first shifts are at rounding level, for a B that is only singular.
        """
        g, inverse = pair.g, inverse_diagonal(operator.diagonal, pair.scale)
        band = self._band
        assert band is not None
        matrix = band.assemble(self.parts(state), g.size)

        def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            shift = carry[0]
            d = band.solve(matrix, shift / inverse, -g)
            leap = jnp.minimum(jnp.sqrt(shift), FIRST_SHIFT)
            return jnp.where(shift < FIRST_SHIFT, leap, SHIFT_GROWTH * shift), d

        def failed(carry: tuple[Array, Array]) -> Array:
            return ~jnp.all(jnp.isfinite(carry[1])) & (carry[0] <= LAST_SHIFT)

        first = jnp.full_like(pair.scale, 4 * epsilon(g)), g * jnp.nan
        d = lax.while_loop(failed, attempt, first)[1]
        return jnp.where(jnp.all(jnp.isfinite(d)), d, -inverse * g)

    def _iterated(self, operator: Operator, pair: Pair) -> Array:
        """Solve (B + shift |diag B|) d = -g, for a shift that hides concavity."""
        g, inverse = pair.g, inverse_diagonal(operator.diagonal, pair.scale)
        most = self.most_products(g.size)

        def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            shift = carry[0]

            def times(v: Array) -> Array:
                return operator.times(v) + shift * v / inverse

            step = conjugate_gradients(
                times, g, self.cg_tol, precondition=inverse.__mul__, max_products=most
            )
            # An iteration that stops early, and not for rounding, has met concavity.
            rounding = 4 * SIGNAL * epsilon(g) * length(step.d / inverse)
            solved = length(times(step.d) + g) <= 2 * self.cg_tol * length(g) + rounding
            done = solved | (step.products >= most) | (shift > LAST_SHIFT)
            d = jnp.where(step.value < 0, step.d, -inverse * g)
            return jnp.maximum(SHIFT_GROWTH * shift, FIRST_SHIFT), d, done

        first = jnp.zeros_like(pair.scale), g, jnp.zeros((), bool)
        return lax.while_loop(lambda carry: ~carry[2], attempt, first)[1]

    def model(self, state: Any, pair: Pair) -> Model:
        times, diagonal = self.operator(state, pair.point)
        inverse = inverse_diagonal(diagonal, pair.scale)
        return Model(
            times,
            precondition=lambda v: inverse * v,
            max_products=self.most_products(diagonal.size),
            iterative=True,
        )

    def inverse_times(self, state: Any, point: Point, v: Array) -> Array:
        times, diagonal = self.operator(state, point)
        inverse = inverse_diagonal(diagonal, 1.0)
        tolerance = epsilon(v) ** 0.75
        return conjugate_gradients(
            times, -v, tolerance, precondition=lambda v: inverse * v
        ).d


def inverse_diagonal(diagonal: Array, fallback: Any) -> Array:
    """1 / |diagonal|, and where that is infinite the least of the others."""
    size = jnp.abs(diagonal)
    tiny, largest = jnp.finfo(size.dtype).tiny, jnp.max(size)
    least = jnp.where(largest > tiny, 1 / largest, fallback)
    return jnp.where(size > tiny, 1 / size, least)


def first_diagonal(pair: Pair) -> Array:
    """The diagonal of B after a reset."""
    return jnp.ones_like(pair.g) / pair.first


def scatter(values: Array, indices: Array, size: int) -> Array:
    """The vector whose entry i is the sum of the values at index i."""
    return jnp.zeros(size, values.dtype).at[indices].add(values, **IN_RANGE)


def gather(v: Array, indices: Array) -> Array:
    return jnp.asarray(v).at[indices].get(**IN_RANGE)


IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
