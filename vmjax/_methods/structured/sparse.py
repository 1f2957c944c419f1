"""Methods that keep a sparse B: section 3.1 of Luksan and Spedicato (2000)."""

import dataclasses
from typing import Any, Literal, NamedTuple, Self, cast, get_args

import jax.numpy as jnp
from jax import Array, lax

from vmjax._core.settings import array_field, check_choice, settings, updated
from vmjax._core.types import Sparsity
from vmjax._linalg.banded import Band
from vmjax._linalg.vectors import dot, max_abs
from vmjax._methods.newton.exact import hessian_at
from vmjax._methods.newton.protocol import Newton, Probing, blank_probing
from vmjax._methods.protocol import Method, Pair
from vmjax._methods.structured import elements, patterns, projections
from vmjax._methods.structured.base import Operator, Structured, first_diagonal, gather
from vmjax._methods.structured.colouring import star_colouring, vertex_colouring
from vmjax._methods.structured.patterns import Pattern
from vmjax._methods.traits import Traits
from vmjax._methods.updates import count
from vmjax._problem.layout import Layout
from vmjax._problem.leaves import is_traced
from vmjax._problem.objective import Evaluate, Objective
from vmjax._problem.problem import Point
from vmjax._problem.separable import Separable

_RULES = {
    "toint": projections.toint,
    "marwil": projections.marwil,
    "psb": projections.psb,
    "broyden": projections.broyden,
}

_Update = Literal["toint", "marwil", "psb", "broyden", "tuma", "newton"]


class SparseHessianState(NamedTuple):
    entries: Array  # of B, in the order of the pattern
    updates: Array  # since the last reset
    nhev: Array  # exact Hessian products, over all resets


class ProbedSparseState(NamedTuple):
    entries: Array
    nhev: Array  # zero
    probing: Probing


@settings
class SparseHessian(Structured, Newton):
    """Methods for a function whose Hessian is sparse. B has the same pattern.

    | `update` | B+ | Cost of an iteration, beside the search |
    | --- | --- | --- |
    | "toint" | the nearest sparse symmetric B+ with B+ s = y, (3.1) | a sparse solve |
    | "marwil" | the sparse secant update, made symmetric, (3.2) | |
    | "psb" | Powell's symmetric update, cut to the pattern, (3.3) | |
    | "broyden" | Broyden's rank-one update, made symmetric and cut, (3.4) | |
    | "tuma" | (3.1) along each colour of s in turn, (3.5) | colours - 1 gradients |
    | "newton" | the Hessian | a Hessian product for each colour |

    B need not be positive definite. Detecting a pattern needs the asdex package,
    from the extra `vmjax[sparse]`.

    Args:
        update: A row of the table.
        pattern: Where the Hessian may be nonzero: a SciPy or JAX sparse matrix, or
            an array. One triangle is enough, and the diagonal is implied. Variables
            are in the order of `hess_inv.todense()`. None takes the pattern from
            the indices of a `Separable`, and detects it for any other function.
        cg_tol: The relative residual at which conjugate gradients stop.
        max_products: The most products with B for one direction.
        differences: For "newton", as in `NewtonCG`: a gradient for each colour
            takes the place of the product. That is the survey's SDNM.

    Examples:
        >>> import jax.numpy as jnp, numpy as np, vmjax
        >>> def chain(x):
        ...     return jnp.sum(jnp.diff(x) ** 2) + jnp.sum(jnp.cosh(x - 3))
        >>> method = vmjax.SparseHessian("toint", pattern=np.eye(50, k=1))
        >>> result = vmjax.minimize(chain, jnp.zeros(50), method=method)
        >>> print(result.success, result.x[:2].round(3))
        True [3. 3.]

    References:
        Lukšan and Spedicato (2000), section 3.1, whose numbers these are.
    """

    update: _Update | str = "newton"
    pattern: Sparsity | None = array_field()
    cg_tol: float = 1e-3
    max_products: int = 1000
    _colouring: Any = array_field()
    _told: bool = dataclasses.field(default=False, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("update", self.update, get_args(_Update))
        self.check_differences()

    @property
    def _pattern(self) -> Pattern:
        """`pattern`, once it has been read or detected."""
        return cast(Pattern, self.pattern)

    @property
    def second_order(self) -> bool:
        return self.update == "newton"

    def for_caller(self) -> Self:
        return updated(super().for_caller(), _told=True)

    @property
    def traits(self) -> Traits:
        fractioned = self.update == "tuma" and self._colouring is not None
        extra = self._colouring.count - 1 if fractioned else 0
        # Tuma's gradients, too, need the objective in each update of Optax.
        exact = self.update in ("newton", "tuma") and not self.differences
        return dataclasses.replace(
            super().traits,
            looks_inside=not self._told,
            differentiates=exact,
            evaluations=extra,
        )

    def hessian_products(self, state: SparseHessianState) -> Array:
        return state.nhev

    def prepare(self, layout: Layout) -> Self:
        if self.pattern is None:
            return self
        if layout.whole is layout:
            return self._with(patterns.read(self.pattern, (layout.size, layout.size)))
        pattern = patterns.read(self.pattern, (layout.whole.size,) * 2)
        return self._with(pattern.only(layout.free, layout.free))

    def _with(self, pattern: Pattern) -> Self:
        pattern, colouring = pattern.symmetric(), None
        if self.update == "tuma":
            colouring = vertex_colouring(pattern)
        elif self.update == "newton":
            colouring = star_colouring(pattern)
        # The other updates often leave B indefinite. The survey does not factorize it
        # either, and "marwil" took up to five times as long for it.
        i, j, n = pattern.rows, pattern.columns, pattern.shape[0]
        band = None if self.update in _RULES else Band.find(i, j, n)
        return updated(self, pattern=pattern, _colouring=colouring, _band=band)

    def bind(self, objective: Objective) -> tuple[Method, Evaluate]:
        if self.pattern is not None:
            return self, objective.evaluate
        if isinstance(objective.fun, Separable):
            return self._with(_of_elements(objective)), objective.evaluate
        pattern, evaluate = _detected(objective)
        return self._with(pattern), evaluate

    def init(self, x: Array) -> Any:
        if self.pattern is None:
            raise ValueError(
                "A sparse method needs a pattern, so give it one: vmjax.SparseHessian("
                f'"{self.update}", pattern=...). To have it detected, call '
                "vmjax.minimize, or in Optax pass objective=fun."
            )
        entries = jnp.zeros(self._pattern.rows.shape, x.dtype)
        zero = jnp.zeros((), jnp.int32)
        if self.differences:
            return ProbedSparseState(entries, zero, blank_probing(x))
        return SparseHessianState(entries, zero, jnp.zeros_like(zero))

    def operator(self, state: SparseHessianState, point: Point | None) -> Operator:
        pattern, entries = self._pattern, state.entries
        return Operator(lambda v: pattern.times(entries, v), pattern.diagonal(entries))

    def parts(self, state: SparseHessianState) -> list[tuple[Array, Array, Array]]:
        return [(state.entries, self._pattern.rows, self._pattern.columns)]

    def learn(self, state: SparseHessianState, pair: Pair) -> SparseHessianState:
        if self.update not in _RULES and pair.problem is None:
            raise ValueError(
                f'The sparse update "{self.update}" evaluates the objective itself, so '
                "it needs vmjax.minimize, or in Optax value_fn=fun in each update. "
                '"toint" and "marwil" need only gradients.'
            )
        if self.differences:  # The probes have done it.
            return state
        first = self._first(pair)
        if self.update == "newton":
            return lax.cond(
                pair.moved | pair.reset,
                lambda: self._hessian(state, pair, first),
                lambda: state,
            )
        entries = lax.cond(
            pair.usable,
            lambda: self._updated(self._scaled(state, pair), pair),
            lambda: jnp.where(pair.reset, first, state.entries),
        )
        return SparseHessianState(
            entries, count(state.updates, pair, pair.usable), state.nhev
        )

    def _first(self, pair: Pair) -> Array:
        """B after a reset. It also stands in for entries that are not finite."""
        i, j = self._pattern.rows, self._pattern.columns
        return jnp.where(i == j, gather(first_diagonal(pair), i), 0)

    def probe(
        self, state: ProbedSparseState, pair: Pair, reach: Array
    ) -> tuple[Array, Array]:
        v, more = self._colouring.probe(state.probing.probes, reach)
        return v, more & (pair.moved | pair.reset)

    def after_probe(
        self, state: ProbedSparseState, pair: Pair, beside: Point, radius: Any
    ) -> ProbedSparseState:
        assert pair.point is not None
        s, y = beside.x - pair.point.x, beside.g - pair.point.g
        colour = state.probing.probes
        entries = self._colouring.read(self._pattern, state.entries, colour, s, y)
        entries = jnp.where(jnp.isfinite(entries), entries, self._first(pair))
        return state._replace(entries=entries)

    def _scaled(self, state: SparseHessianState, pair: Pair) -> Array:
        """B, multiplied by b / c before its first update."""
        unit = max_abs(pair.s)
        s = pair.s / unit
        factor = dot(s, pair.y / unit) / dot(s, self._pattern.times(state.entries, s))
        wanted = (state.updates == 0) & (factor > 0) & jnp.isfinite(factor)
        return state.entries * jnp.where(wanted, factor, 1)

    def _project(
        self, rule: projections.Rule, entries: Array, s: Array, y: Array, x: Any
    ) -> Array:
        r = y - self._pattern.times(entries, s)
        return entries + projections.correction(rule, self._pattern, s, r, x)

    def _updated(self, entries: Array, pair: Pair) -> Array:
        if self.update == "tuma":
            return self._fractioned(entries, pair)
        x = None if pair.point is None else pair.point.x
        return self._project(_RULES[self.update], entries, pair.s, pair.y, x)

    def _fractioned(self, entries: Array, pair: Pair) -> Array:
        """(3.5): walk along s one colour at a time, with a gradient at each corner."""
        start, end, problem = pair.previous, pair.trial, pair.problem
        assert start is not None and end is not None and problem is not None
        colours, last = self._colouring.colours, self._colouring.count - 1

        def leg(walk: tuple[Array, Array], colour: Array) -> tuple[Any, None]:
            entries, g = walk
            x = jnp.where(colours <= colour, end.x, start.x)
            new = lax.cond(colour < last, lambda: problem.evaluate(x).g, lambda: end.g)
            s = jnp.where(colours == colour, end.x - start.x, 0)
            entries = self._project(projections.fraction, entries, s, new - g, x)
            return (entries, new), None

        order = jnp.arange(last + 1, dtype=jnp.int32)
        return lax.scan(leg, (entries, start.g), order)[0][0]

    def _hessian(
        self, state: SparseHessianState, pair: Pair, first: Array
    ) -> SparseHessianState:
        point, problem = pair.point, pair.problem
        assert point is not None and problem is not None
        entries = self._colouring.recover(hessian_at(problem, point.x), first.dtype)
        entries = jnp.where(jnp.isfinite(entries), entries, first)
        return state._replace(entries=entries, nhev=state.nhev + self._colouring.count)


def _of_elements(objective: Objective) -> Pattern:
    places, n = elements.positions(objective), objective.layout.size
    if is_traced(places):
        raise TypeError(
            "A sparse method cannot take its pattern from traced indices. Close over "
            'them, give it a pattern, or use method="partitioned".'
        )
    entries = sum(len(place) * place.size for place in places)
    patterns.check_entries(entries, "The elements' Hessians", 'Use method="lbfgs".')
    return Pattern.of((n, n), *elements.couplings(places, n))


def _detected(objective: Objective) -> tuple[Pattern, Evaluate]:
    """The pattern and the evaluation, from one trace of the caller's code."""
    objective, dtypes = dataclasses.replace(objective, transparent=True), []

    def noting(x: Array, args: tuple[Any, ...]) -> Point:
        point = objective.evaluate(x, args)
        dtypes.append(point.f.dtype)
        return point

    traced = objective.problem(noting).evaluate
    pattern = patterns.detect(traced, lambda point: point.g, traced.shapes.x)
    function = patterns.replay(traced)

    def evaluate(x: Array, args: tuple[Any, ...]) -> Point:
        point = function(x)
        return point._replace(f=point.f.astype(dtypes[-1]))

    return pattern, evaluate
