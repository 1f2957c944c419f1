"""Partitioned updates: section 3.2 of Luksan and Spedicato (2000).

Each element k has its own s, y, b = s'y and matrix B_k, and B is their sum. Arrays
have the element axis last, so that every operation runs along long rows.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from vmjax._core.settings import (
    array_field,
    check_between,
    check_choice,
    check_integer,
    settings,
    updated,
)
from vmjax._linalg.banded import Band
from vmjax._linalg.vectors import epsilon
from vmjax._methods.protocol import Method, Pair
from vmjax._methods.structured import elements
from vmjax._methods.structured.base import (
    SIGNAL,
    Operator,
    Structured,
    first_diagonal,
    gather,
    scatter,
)
from vmjax._problem.leaves import is_traced
from vmjax._problem.objective import Evaluate, Objective
from vmjax._problem.problem import Point
from vmjax._problem.separable import Separable

# The trace of B_k before its first update, as a share of y'y / b. BFGS mends a
# matrix that is too small far sooner than one that is too large, and most element
# Hessians are singular. Shares from 0.03 to 0.3 did equally well.
FIRST_SHARE = 0.1
# The share of its curvature along s that B_k keeps when y = 0, as for a linear element
# or an inactive penalty. Keeping all of it, as (3.8) does, stalled on linear elements;
# keeping 0.01 took four times as many evaluations on Huber's loss.
FLAT_SHARE = 0.5
# Written out, a short sum fuses with its neighbours: on a mesh of triangles a product
# with B is 5 to 9 times as fast as with a reduction.
MAX_UNROLLED = 12


class Block(NamedTuple):
    """The m elements of one kind, each of p variables."""

    matrices: Array  # (p, p, m)
    moved: Array  # (m,): whether the element has seen a step since the last reset
    scaled: Array  # (m,): and one with b > 0


class PartitionedState(NamedTuple):
    blocks: tuple[Block, ...]
    switched: Array  # from BFGS to SR1


class _Pairs(NamedTuple):
    """The pairs of one kind's elements, each divided by its max|s|."""

    s: Array
    y: Array
    b: Array
    heard: Array  # s is more than rounding
    flat: Array  # and y is not


def _dot(u: Array, v: Array) -> Array:
    """The sum of u * v over the first axis."""
    if len(u) > MAX_UNROLLED:
        return jnp.sum(u * v, axis=0)
    return functools.reduce(jnp.add, (u[i] * v[i] for i in range(len(u))))


def _times(matrices: Array, v: Array) -> Array:
    return _dot(matrices, v[:, None])


def _diagonal(entries: Array) -> Array:
    return jnp.where(jnp.eye(len(entries), dtype=bool)[..., None], entries[None], 0)


def _trace(matrices: Array) -> Array:
    diagonal = jnp.diagonal(matrices).T
    return _dot(diagonal, jnp.ones_like(diagonal))


def _largest(v: Array) -> Array:
    return jnp.max(jnp.abs(v), axis=0)


def _rank_one(v: Array, denominator: Array, when: Array) -> Array:
    """vv' / denominator, exactly symmetric, and with no square that could overflow."""
    v = v / jnp.sqrt(jnp.abs(denominator))[None]
    outer = v[:, None] * v[None] * jnp.sign(denominator)[None, None]
    return jnp.where(when[None, None], outer, 0)


def _angle_is_sharp(u: Array, s: Array) -> Array:
    """Whether u's is safe to divide by."""
    return jnp.abs(_dot(u, s)) > epsilon(s) ** 0.5 * _largest(u)


def _element_pairs(pair: Pair, at: Callable[[Array], Array], kind: int) -> _Pairs:
    start, end, noise = pair.previous, pair.trial, SIGNAL * epsilon(pair.g)
    assert start is not None and end is not None
    x, g = at(end.x), end.local[kind]
    s, y = x - at(start.x), g - start.local[kind]
    unit = _largest(s)
    heard = pair.usable & (unit > noise * _largest(x) + jnp.finfo(s.dtype).tiny / noise)
    flat = heard & (_largest(y) <= noise * _largest(g))
    s, y = s / unit[None], jnp.where(flat[None], 0, y / unit[None])
    return _Pairs(s, y, _dot(s, y), heard, flat)


def _updated(block: Block, pairs: _Pairs, switched: Array) -> Block:
    s, y, b, heard, flat = pairs
    convex = heard & (b > 0) & _angle_is_sharp(y, s)
    first = convex & ~block.scaled
    factor = FIRST_SHARE * _dot(y, y / b[None]) / _trace(block.matrices)
    factor = jnp.where(first & (factor > 0) & jnp.isfinite(factor), factor, 1)
    matrices = block.matrices * factor[None, None]

    bs = _times(matrices, s)
    c, r = _dot(s, bs), y - bs
    sr1 = heard & switched & ~first
    lowered = (convex | flat) & ~sr1 & (c > epsilon(s) * _trace(matrices))
    c = jnp.where(flat, c / (1 - FLAT_SHARE), c)
    new = matrices + _rank_one(y, b, convex & ~sr1) - _rank_one(bs, c, lowered)  # (3.8)
    new += _rank_one(r, _dot(r, s), sr1 & _angle_is_sharp(r, s))  # (3.9)
    finite = jnp.all(jnp.isfinite(new), axis=(0, 1), keepdims=True)
    new = jnp.where(finite, new, block.matrices)

    # Elements that no step has reached take the mean of their kind. Left diagonal,
    # they would let news travel through the problem by one element an iteration.
    moved, scaled = block.moved | heard, block.scaled | convex
    count = jnp.sum(scaled, dtype=new.dtype)
    mean = jnp.sum(jnp.where(scaled[None, None], new, 0), axis=2, keepdims=True) / count
    waiting = ~moved & (count > 0)
    return Block(jnp.where(waiting[None, None], mean, new), moved, scaled)


@settings
class Partitioned(Structured):
    """Partitioned updates: a small matrix B_k for each element of a `Separable`.

    Every evaluation gives each element a curvature pair of its own, so all the B_k
    learn at once, and their sum soon is close to the Hessian. An element of p
    variables keeps p^2 numbers.

    Args:
        update: "bfgs" is (3.8), which skips an element whose s'y is negative.
            "sr1" is (3.9). "switch" is BFGS until too many elements have negative
            curvature in one step, and SR1 for all of them from then on.
        threshold: The share of the elements that is too many.
        cg_tol: The relative residual at which conjugate gradients stop.
        max_products: The most products with B for one direction.
        max_size: Elements with more variables than this are refused.

    Examples:
        >>> import jax.numpy as jnp, numpy as np, vmjax
        >>> def valley(u):
        ...     return 100 * (u[1] - u[0] ** 2) ** 2 + (1 - u[0]) ** 2
        >>> fun = vmjax.Separable(valley, np.arange(1000).reshape(500, 2))
        >>> method = vmjax.Partitioned("bfgs")
        >>> result = vmjax.minimize(fun, jnp.zeros(1000), method=method)
        >>> print(result.success, result.x[:2].round(3))
        True [1. 1.]

    References:
        Griewank and Toint (1982), as section 3.2 of Lukšan and Spedicato (2000).
    """

    update: Literal["switch", "bfgs", "sr1"] | str = "switch"
    threshold: float = 0.5
    cg_tol: float = 1e-3
    max_products: int = 1000
    max_size: int = 1000
    _places: Any = array_field()
    _holds = False  # whether some places are those of fixed variables, past the end

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("update", self.update, ("switch", "bfgs", "sr1"))
        check_between("threshold", self.threshold, 0, 1)
        check_integer("max_size", self.max_size, 1)

    def bind(self, objective: Objective) -> tuple[Method, Evaluate]:
        if not isinstance(objective.fun, Separable):
            raise TypeError(
                "A partitioned method needs the elements of the objective: fun must be "
                f"a vmjax.Separable; got {objective.fun!r}. Give it parameters through "
                'args, not a lambda. For a plain function, use "sparse-newton".'
            )
        if objective.has_aux or objective.jac is True or callable(objective.jac):
            raise ValueError(
                "A partitioned method differentiates each element itself: has_aux must "
                'be False, and jac None or "forward".'
            )
        places = elements.positions(objective)
        size = max(len(place) for place in places)
        if size > self.max_size:
            raise ValueError(
                f"An element of {size} variables needs a {size} x {size} matrix, past "
                f'max_size={self.max_size}. Split it, use method="lbfgs", or '
                f"raise the limit with vmjax.Partitioned(max_size={size})."
            )
        method, n = updated(self, _places=places), objective.layout.size
        if not is_traced(places):
            method = updated(method, _band=Band.find(*elements.couplings(places, n), n))
        if objective.layout.whole is not objective.layout:
            method = updated(method, _holds=True)
        return method, elements.evaluator(objective, places)

    def init(self, x: Array) -> PartitionedState:
        if self._places is None:
            raise ValueError(
                "A partitioned method needs each element's gradient, so it must see "
                "the vmjax.Separable. Call minimize, or in Optax give as_optax or "
                "scale_by_metric the function as objective=fun."
            )
        blocks = (
            Block(jnp.zeros((p, p, m), x.dtype), jnp.zeros(m, bool), jnp.zeros(m, bool))
            for p, m in (place.shape for place in self._places)
        )
        return PartitionedState(tuple(blocks), jnp.zeros((), bool))

    def _gather(self, v: Array, at: Array) -> Array:
        return gather(jnp.pad(v, (0, 1)) if self._holds else v, at)

    def _scatter(self, values: Array, at: Array, n: int) -> Array:
        return scatter(values, at, n + self._holds)[:n]

    def operator(self, state: PartitionedState, point: Point | None) -> Operator:
        assert point is not None
        n, matrices = point.x.size, (block.matrices for block in state.blocks)
        kinds = list(zip(matrices, self._places, strict=True))

        def times(v: Array) -> Any:
            return sum(
                self._scatter(_times(b, self._gather(v, at)), at, n) for b, at in kinds
            )

        diagonal: Any = sum(self._scatter(jnp.diagonal(b).T, at, n) for b, at in kinds)
        return Operator(times, diagonal)

    def parts(self, state: PartitionedState) -> list[tuple[Array, Array, Array]]:
        kinds = zip(state.blocks, self._places, strict=True)
        return [(block.matrices, at[:, None], at[None]) for block, at in kinds]

    def learn(self, state: PartitionedState, pair: Pair) -> PartitionedState:
        return lax.cond(
            pair.reset, lambda: self._fresh(pair), lambda: self._learnt(state, pair)
        )

    def _fresh(self, pair: Pair) -> PartitionedState:
        """Diagonal matrices: the elements of a variable share its entry equally."""
        g, places = pair.g, self._places
        uses = sum(
            self._scatter(jnp.ones(at.shape, g.dtype), at, g.size) for at in places
        )
        share, state = first_diagonal(pair) / uses, self.init(g)
        blocks = (
            block._replace(matrices=_diagonal(self._gather(share, at)))
            for block, at in zip(state.blocks, places, strict=True)
        )
        return state._replace(blocks=tuple(blocks))

    def _learnt(self, state: PartitionedState, pair: Pair) -> PartitionedState:
        pairs = [
            _element_pairs(pair, functools.partial(self._gather, at=at), k)
            for k, at in enumerate(self._places)
        ]
        switched = state.switched | (self.update == "sr1")
        if self.update == "switch":
            concave = sum(jnp.sum(kind.heard & (kind.b < 0)) for kind in pairs)
            total = sum(kind.b.size for kind in pairs)
            switched |= concave >= math.ceil(self.threshold * total)
        both = zip(state.blocks, pairs, strict=True)
        blocks = (_updated(block, kind, switched) for block, kind in both)
        return PartitionedState(tuple(blocks), switched)
