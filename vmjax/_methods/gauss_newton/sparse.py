"""Gauss-Newton with a sparse Jacobian: section 4.3 of Luksan and Spedicato (2000).

N = J'J is never formed. A correction, made after a step on which F fell slowly, is
kept apart from it, and a robust loss enters as sqrt(w) on the rows of J.
"""

import dataclasses
import functools
from typing import Any, Literal, NamedTuple, cast, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vmjax._core.settings import array_field, check_choice, settings, updated
from vmjax._core.types import Sparsity
from vmjax._jax.compat import sparse_matrix
from vmjax._linalg.vectors import dot, epsilon, length, select, zeros_like
from vmjax._methods.gauss_newton.active_set import truncated_step
from vmjax._methods.gauss_newton.corrections import check_switch, is_slow
from vmjax._methods.gauss_newton.protocol import LeastSquaresMethod
from vmjax._methods.gauss_newton.scale import as_scale
from vmjax._methods.newton.exact import hessian_at
from vmjax._methods.newton.protocol import Newton, Probing, blank_probing
from vmjax._methods.protocol import Method, Model, Pair
from vmjax._methods.structured import patterns, projections
from vmjax._methods.structured.base import SIGNAL, Operator, Structured, gather
from vmjax._methods.structured.colouring import column_colouring, star_colouring
from vmjax._methods.structured.patterns import Pattern
from vmjax._methods.traits import Traits
from vmjax._problem.objective import Evaluate
from vmjax._problem.problem import Point
from vmjax._problem.residuals import Fit, Residuals, pull_back, push_forward

_Correction = Literal["marwil", "partitioned", "factorized", "sr1", "newton"]
CORRECTIONS = get_args(_Correction)


class SparseGaussNewtonState(NamedTuple):
    norms: Array  # (n,): the largest norm that each column of J has had
    learnt: tuple[Array, ...]  # B - N, the T_k, the two vectors of (4.18), or w
    corrected: Array  # whether B is to use it


class SparseNewtonFitState(NamedTuple):
    norms: Array
    learnt: tuple[Array, ...]  # the entries of the Hessian
    corrected: Array
    nhev: Array  # exact Hessian products, over all resets
    probing: Probing | None  # with differences


@settings
class SparseGaussNewton(LeastSquaresMethod, Structured, Newton):
    """Gauss-Newton steps for `least_squares` on a sparse Jacobian, and its hybrids.

    J costs one derivative for each colour of its columns, or of its rows if they are
    likely to be fewer. Where the residuals stay large, a correction adds to J'J the
    curvature that it misses:

    | `correction` | The matrix after a slow step | Memory, beside J |
    | --- | --- | --- |
    | None | J'J | |
    | "marwil" | J'J after the sparse update (3.2): (4.14) | the entries of J'J |
    | "partitioned" | with an SR1 Hessian for each residual: (4.15)-(4.17) | those |
    | "factorized" | A'A, for A a rank-one change of J: (4.18) | two vectors |
    | "sr1" | J'J + ww': (4.19)-(4.21) | one vector |
    | "newton" | the Hessian, from a product for each colour | the entries of J'J |

    Detecting a pattern needs the asdex package, from the extra `vmjax[sparse]`.

    Args:
        correction: A row of the table.
        pattern: Where J may be nonzero: a SciPy or JAX sparse matrix, or an array,
            with a row for each residual. None detects it.
        switch: A step is slow if it lowers the cost by at most this share, (4.4).
        cg_tol: The relative residual at which conjugate gradients stop.
        max_products: The most products with B for one direction.
        differences: For "newton", as in `NewtonCG`: an evaluation for each colour
            takes the place of the product. That is the survey's GNDNM.

    Examples:
        >>> import jax.numpy as jnp, vmjax
        >>> def residuals(x):
        ...     return jnp.diff(x), x**3 - 8
        >>> rows = jnp.vstack([jnp.diff(jnp.eye(100), axis=0), jnp.eye(100)])
        >>> method = vmjax.SparseGaussNewton(pattern=rows)
        >>> result = vmjax.least_squares(residuals, jnp.ones(100), method=method)
        >>> print(result.success, result.x[:2].round(3), result.jacobian.nse)
        True [2. 2.] 298

    References:
        Lukšan and Spedicato (2000), section 4.3, whose numbers these are.
    """

    correction: _Correction | str | None = None
    pattern: Sparsity | None = array_field()
    switch: float = 0.05
    cg_tol: float = 1e-3
    max_products: int = 1000
    _support: Any = array_field()  # the pattern of B - N, or that of the T_k
    _colouring: Any = dataclasses.field(  # of that pattern, for "newton"
        default=None, repr=False, kw_only=True, metadata={"array": True}
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("correction", self.correction, (None, *CORRECTIONS))
        check_switch(self.switch)
        self.check_differences()

    @property
    def _pattern(self) -> Pattern:
        """`pattern`, once it has been read or detected."""
        return cast(Pattern, self.pattern)

    @property
    def second_order(self) -> bool:
        return self.correction == "newton"

    @property
    def traits(self) -> Traits:
        exact = self.second_order and not self.differences
        return dataclasses.replace(super().traits, differentiates=exact)

    def hessian_products(self, state: Any) -> Array:
        return state.nhev if self.second_order else super().hessian_products(state)

    def for_residuals(self, residuals: Residuals) -> tuple[Method, Evaluate]:
        if callable(residuals.jac):
            raise ValueError(
                "A sparse method differentiates the residuals itself: jac must be "
                'None, "forward" or "reverse".'
            )
        shape = residuals.shape
        if self.pattern is None:
            x = jax.ShapeDtypeStruct(shape[1:], residuals.layout.dtype)
            pattern = patterns.detect(residuals.values, lambda r: r, x)
        else:
            pattern = patterns.read(self.pattern, shape)
        support = colouring = None
        if self.correction in ("marwil", "partitioned", "newton"):
            support = _within_rows(pattern)
        if self.correction in ("marwil", "newton"):
            assert support is not None
            i, j = pattern.columns[support.rows], pattern.columns[support.columns]
            support = Pattern.of((shape[1], shape[1]), i, j)
            if self.second_order:
                support = support.symmetric()
                colouring = star_colouring(support)
        method = updated(self, pattern=pattern, _support=support, _colouring=colouring)
        return method, _evaluator(residuals, pattern)

    def jacobian(self, fit: Fit) -> Any:
        indices = jnp.stack([self._pattern.rows, self._pattern.columns], axis=1)
        return sparse_matrix(fit.jacobian, indices, self._pattern.shape)

    def init(self, x: Array) -> Any:
        m, n = self._pattern.shape
        sizes = {None: (), "factorized": (m, n), "sr1": (n,)}.get(self.correction)
        sizes = self._support.rows.shape if sizes is None else sizes
        learnt = tuple(jnp.zeros(size, x.dtype) for size in sizes)
        state = SparseGaussNewtonState(jnp.zeros_like(x), learnt, jnp.zeros((), bool))
        if not self.second_order:
            return state
        probing = blank_probing(x) if self.differences else None
        return SparseNewtonFitState(*state, jnp.zeros((), jnp.int32), probing)

    def _weighted(self, fit: Fit) -> Array:
        if (root := fit.root) is None:
            return fit.jacobian
        return fit.jacobian * gather(root, self._pattern.rows)

    def learn(self, state: SparseGaussNewtonState, pair: Pair) -> Any:
        return lax.cond(
            pair.moved | pair.reset, lambda: self._at(state, pair), lambda: state
        )

    def _at(self, state: SparseGaussNewtonState, pair: Pair) -> Any:
        assert pair.point is not None
        entries = self._weighted(pair.point.local)
        norms = jnp.sqrt(self._pattern.transposed().row_sums(entries * entries))
        norms = jnp.maximum(jnp.where(pair.usable, state.norms, 0), norms)
        if self.correction is None:
            return state._replace(norms=norms)
        if self.second_order:
            return self._with_hessian(state._replace(norms=norms), pair)
        learnt = self._correct(state.learnt, pair, entries)
        sound = pair.usable
        for part in learnt:
            sound &= jnp.all(jnp.isfinite(part))
        learnt = select(sound, learnt, zeros_like(learnt))
        return SparseGaussNewtonState(norms, learnt, sound & is_slow(pair, self.switch))

    def _wants_hessian(self, pair: Pair) -> Array:
        return pair.moved & pair.usable & is_slow(pair, self.switch)

    def _with_hessian(self, state: Any, pair: Pair) -> SparseNewtonFitState:
        point, problem, wanted = pair.point, pair.problem, self._wants_hessian(pair)
        assert point is not None and problem is not None

        def exact() -> SparseNewtonFitState:
            times, colouring = hessian_at(problem, point.x), self._colouring
            entries = colouring.recover(times, point.x.dtype)
            return state._replace(learnt=(entries,), nhev=state.nhev + colouring.count)

        known = state if self.differences else lax.cond(wanted, exact, lambda: state)
        finite = jnp.isfinite(known.learnt[0])
        return known._replace(
            learnt=(jnp.where(finite, known.learnt[0], 0),),
            corrected=wanted & jnp.all(finite),
        )

    def probe(
        self, state: SparseNewtonFitState, pair: Pair, reach: Array
    ) -> tuple[Array, Array]:
        assert state.probing is not None
        v, more = self._colouring.probe(state.probing.probes, reach)
        return v, more & self._wants_hessian(pair)

    def after_probe(
        self, state: SparseNewtonFitState, pair: Pair, beside: Point, radius: Any
    ) -> SparseNewtonFitState:
        assert pair.point is not None and state.probing is not None
        s, y = beside.x - pair.point.x, beside.g - pair.point.g
        s = jnp.where(s == 0, jnp.inf, s)  # Equal bounds hold it, so any entry will do.
        colour = state.probing.probes
        entries = self._colouring.read(self._support, state.learnt[0], colour, s, y)
        return state._replace(learnt=(entries,))

    def _correct(self, learnt: Any, pair: Pair, entries: Array) -> tuple[Array, ...]:
        """What is now learnt: not finite where the formula does not apply."""
        assert pair.point is not None
        if self.correction == "partitioned":
            return (self._element_hessians(learnt[0], pair),)
        s, y, transposed = pair.s, pair.y, self._pattern.transposed()
        image = self._pattern.times(entries, s)
        if self.correction == "factorized":  # (4.18): A = J + uz'
            u = image / length(image)
            return u, y / jnp.sqrt(pair.b) - transposed.times(entries, u)
        r = y - transposed.times(entries, image)
        if self.correction == "marwil":  # (4.14)
            rule, x = projections.marwil, pair.point.x
            return (projections.correction(rule, self._support, s, r, x),)
        along = dot(s, r)
        safe = along > epsilon(s) ** 0.5 * dot(jnp.abs(s), jnp.abs(r))
        return (jnp.where(safe, r / jnp.sqrt(along), jnp.nan),)  # (4.21)

    def _element_hessians(self, hessians: Array, pair: Pair) -> Array:
        """(4.15), from T_k = 0: the survey's T_k = I would depend on the units."""
        old, new = pair.previous, pair.point
        pattern, blocks = self._pattern, self._support
        assert old is not None and new is not None
        sums, eps = pattern.row_sums, epsilon(pair.s)
        s, x = gather(pair.s, pattern.columns), gather(new.x, pattern.columns)
        r = new.local.jacobian - old.local.jacobian - blocks.times(hessians, s)
        along, s_size, r_size = sums(s * r), sums(jnp.abs(s)), sums(jnp.abs(r))
        safe = jnp.abs(along) > eps**0.25 * s_size * r_size
        safe &= s_size > SIGNAL * eps * sums(jnp.abs(x))
        safe &= r_size > SIGNAL * eps * sums(jnp.abs(new.local.jacobian))
        v = r * gather(jnp.where(safe, 1 / along, 0), pattern.rows)
        return hessians + gather(r, blocks.rows) * gather(v, blocks.columns)

    def operator(self, state: SparseGaussNewtonState, point: Point | None) -> Operator:
        assert point is not None
        fit, pattern = point.local, self._pattern
        transposed, entries = pattern.transposed(), self._weighted(fit)
        learnt = select(state.corrected, state.learnt, zeros_like(state.learnt))
        if self.correction == "partitioned":  # (4.16)
            factors = gather(fit.influence, pattern.rows)

        def times(v: Array) -> Array:
            image = pattern.times(entries, v)
            if self.correction == "factorized":
                u, z = learnt
                image += u * dot(z, v)
                return transposed.times(entries, image) + z * dot(u, image)
            product = transposed.times(entries, image)
            if self.correction == "marwil":
                return product + self._support.times(learnt[0], v)
            if self.correction == "partitioned":
                each = self._support.times(learnt[0], gather(v, pattern.columns))
                return product + transposed.row_sums(factors * each)
            if self.correction == "sr1":
                return product + learnt[0] * dot(learnt[0], v)
            return product

        def newton(v: Array) -> Array:
            hessian = functools.partial(self._support.times, learnt[0])
            return lax.cond(state.corrected, hessian, times, v)

        diagonal = transposed.row_sums(entries * entries)
        return Operator(newton if self.second_order else times, diagonal)

    def step(self, state: SparseGaussNewtonState, pair: Pair) -> tuple[Any, Array]:
        assert pair.problem is not None
        if pair.problem.box is None and not self._in_region:
            return super().step(state, pair)
        state = self.learn(state, pair)
        return state, self._solve(state, pair, None)

    def _solve(self, state: Any, pair: Pair, radius: Array | None) -> Array:
        times = self.operator(state, pair.point).times
        most = self.most_products(state.norms.size)
        return truncated_step(times, state.norms, pair, radius, self.cg_tol, most)

    def model(self, state: SparseGaussNewtonState, pair: Pair) -> Model:
        return Model(
            times=self.operator(state, pair.point).times,
            units=as_scale(state.norms),
            solve=lambda radius: self._solve(state, pair, radius),
            max_products=self.most_products(state.norms.size),
            iterative=True,
        )


def _within_rows(pattern: Pattern) -> Pattern:
    """The pairs of entries that share a row, as a block diagonal pattern on entries."""
    lengths = np.bincount(pattern.rows, minlength=pattern.shape[0])
    patterns.check_entries(
        int(np.sum(lengths**2)),
        f"With {lengths.max()} variables in row {lengths.argmax()} of the Jacobian, "
        "this correction",
        'The corrections "factorized" and "sr1" keep only vectors.',
    )
    partners, size = lengths[pattern.rows], len(pattern.rows)
    first = (np.cumsum(lengths) - lengths)[pattern.rows]
    a = np.repeat(np.arange(size, dtype=np.int32), partners)
    b = np.arange(len(a)) + (first - (np.cumsum(partners) - partners))[a]
    return Pattern((size, size), a, b.astype(np.int32))


def _evaluator(residuals: Residuals, pattern: Pattern) -> Evaluate:
    """The evaluation, with the entries of J from a product for each colour."""
    # There are at least as many colours of columns as the longest row has entries.
    row, column = (
        np.bincount(side).max(initial=0) for side in (pattern.rows, pattern.columns)
    )
    by_rows = residuals.jac == "reverse" or (residuals.jac is None and 2 * column < row)

    def evaluate(x: Array, args: tuple[Any, ...]) -> Point:
        r, push, aux = jax.linearize(lambda x: residuals.flat(x, args), x, has_aux=True)
        pull = pull_back(push, x)
        forward = None if by_rows else push_forward(push, x, r)
        if forward is None:
            colouring = column_colouring(pattern.transposed())
            entries = colouring.recover(pull, x.dtype)
        else:
            entries = column_colouring(pattern).recover(forward, x.dtype)
        return residuals.point(x, r, pull, entries, aux)

    return evaluate
