"""Gauss-Newton with a dense Jacobian, and its hybrids.

At each iterate the model is brought to the form |Ap + q|^2 / 2 in the scaled
variables p = Dd. For a Gauss-Newton step A and q come from a QR factorization of
[J inv(D), r]; for a corrected one, from a Cholesky factorization of B.
"""

import dataclasses
import functools
from typing import Any, Literal, NamedTuple, get_args

import jax.numpy as jnp
from jax import Array, lax

from vmjax._core.settings import check_choice, check_integer, settings, updated
from vmjax._linalg.factorizations import cholesky, gram, row_norms, triangular_factor
from vmjax._linalg.vectors import (
    combine,
    dot,
    length,
    matmul,
    products,
    select,
    zeros_like,
)
from vmjax._methods.gauss_newton import corrections, geodesic, spectrum
from vmjax._methods.gauss_newton.active_set import free_variables, step_in_box
from vmjax._methods.gauss_newton.floor import (
    NEGLIGIBLE_GAIN,
    rounding_floor,
    still_gains,
)
from vmjax._methods.gauss_newton.projection import linear_step
from vmjax._methods.gauss_newton.protocol import LeastSquaresMethod
from vmjax._methods.gauss_newton.scale import (
    as_scale,
    first_fraction,
    first_radius,
    leaps_onto_a_plateau,
    next_norms,
)
from vmjax._methods.gauss_newton.spectrum import Spectrum
from vmjax._methods.protocol import Assessment, Method, Model, Pair
from vmjax._methods.traits import Steps, Traits
from vmjax._problem.objective import Evaluate
from vmjax._problem.problem import Point
from vmjax._problem.residuals import Fit, FitProblem, Residuals, weighted

# 800 MB in float64.
MAX_ENTRIES = 100_000_000

_Correction = Literal[
    "simple", "cumulative", "structured", "totally-structured", "factorized",
]  # fmt: skip
_Update = Literal["sr1", "bfgs", "dfp", "psb"]
_Secant = Literal["new", "old", "jacobians"]
_Scaling = Literal["none", "ratio", "clipped", "residual"]


class GaussNewtonState(NamedTuple):
    norms: Array  # (n,): D
    bending: Array  # (n,): unused, but part of the stored layout
    free: Array  # (n,): the variables that the model may move
    a: Array  # (k, n): A, with k = n unless m < n and there is no correction
    q: Array  # (k,)
    spectrum: Spectrum  # of A
    learnt: Array | None  # B, C or T, n x n; or L', n x m
    corrected: Array  # whether A'A is the corrected matrix
    stale: Array  # unused, but part of the stored layout
    settled: Array  # whether rounding explains the model's step
    noise: Array  # in f
    nhev: Array  # second derivatives for the acceleration, over all resets


@settings
class GaussNewton(LeastSquaresMethod):
    """Gauss-Newton for `least_squares`, with variable metric corrections.

    The Hessian of the cost is J'J + C, and Gauss-Newton leaves C out. That is slow
    if the residuals stay large, so after a step that lowers the cost F by no more
    than `switch` * F the model is corrected, provided it stays positive definite.

    Args:
        correction: None for plain Gauss-Newton; a "simple" BFGS update of J'J; a
            "cumulative" one of the last matrix; a "structured" update of C; a
            "totally-structured" one of C / |r|; or a "factorized" one of J + L.
        update: For the two structured corrections, "sr1", "bfgs", "dfp" or "psb".
        secant: What Cs should equal, for a step s that changes the gradient by y:
            "jacobians", (J+ - J)'r+; "new", y - J+'J+ s; or "old", y - J'J s.
        scaling: The factor on C before an update: "none"; "ratio", s'z / s'Cs for the
            secant vector z; "clipped", its magnitude up to 1; or "residual",
            r+'r / r'r. The two BFGS corrections use neither this nor `secant`.
        switch: The share above. With 1 every step is corrected.
        acceleration: How a trust region's steps get their geodesic acceleration:
            "secant", free, from the last two Jacobians; "exact", from a second
            derivative that `nhev` counts; or None.
        damped: Whether `search=None` means a trust region, whose steps are those of
            Levenberg and Marquardt, or a backtracking line search.
        max_entries: The largest matrix to accept.
        projection: Whether, with a trust region, the variables that enter linearly
            are solved for at every point, and a start on a plateau is left.

    References:
        Lukšan and Spedicato (2000), (4.4) to (4.13).
    """

    correction: _Correction | str | None = "structured"
    update: _Update | str = "sr1"
    secant: _Secant | str = "jacobians"
    scaling: _Scaling | str = "residual"
    # It matters little. In benchmarks/least_squares_methods.py, 0.0005 takes 1.04 of
    # the evaluations, and 0.2 takes 0.93.
    switch: float = 0.02
    acceleration: Literal["secant", "exact"] | str | None = "secant"
    damped: bool = True
    max_entries: int = MAX_ENTRIES
    projection: bool = True
    _rows: int = dataclasses.field(default=0, repr=False)
    # Whether each step calls the residuals once more, to solve for linear variables.
    _solves: bool = dataclasses.field(default=False, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        check_choice("correction", self.correction, (None, *get_args(_Correction)))
        check_choice("update", self.update, get_args(_Update))
        check_choice("secant", self.secant, get_args(_Secant))
        check_choice("scaling", self.scaling, get_args(_Scaling))
        check_choice("acceleration", self.acceleration, (None, "secant", "exact"))
        corrections.check_switch(self.switch)
        check_choice("damped", self.damped, (False, True))
        check_choice("projection", self.projection, (False, True))
        check_integer("max_entries", self.max_entries, 1)

    @property
    def traits(self) -> Traits:
        steps = Steps.REGION if self.damped else Steps.SHORTENED_LINE
        return dataclasses.replace(
            super().traits, steps=steps, evaluations=int(self._solves)
        )

    def for_residuals(self, residuals: Residuals) -> tuple[Method, Evaluate]:
        m, n = residuals.shape
        entries = n * (m if self.correction is None else max(m, n))
        if entries > self.max_entries:
            raise ValueError(
                f"With {m} residuals and {n} unknowns a dense method keeps matrices of "
                f"{entries} entries, past max_entries={self.max_entries}. Use "
                f'method="matrix-free", or vmjax.GaussNewton(max_entries={entries}).'
            )
        return updated(self, _rows=m), residuals.evaluate

    @property
    def dense(self) -> bool:
        return True

    @property
    def projects(self) -> bool:
        return self.projection and self._in_region

    def jacobian(self, fit: Fit) -> Array:
        return fit.jacobian.T

    def init(self, x: Array) -> GaussNewtonState:
        m, n = self._rows, x.size
        k = min(m, n) if self.correction is None else n
        a, q, zero = (jnp.zeros(shape, x.dtype) for shape in ((k, n), k, ()))
        learnt = None
        if self.correction not in (None, "simple"):
            width = m if self.correction == "factorized" else n
            learnt = jnp.zeros((n, width), x.dtype)
        no = jnp.bool_(False)
        return GaussNewtonState(
            norms=jnp.zeros_like(x),
            bending=jnp.zeros_like(x),
            free=jnp.ones(n, bool),
            a=a,
            q=q,
            spectrum=Spectrum(q, a, q),
            learnt=learnt,
            corrected=no,
            stale=no,
            settled=no,
            noise=zero,
            nhev=jnp.zeros((), jnp.int32),
        )

    def step(self, state: GaussNewtonState, pair: Pair) -> tuple[Any, Array]:
        state = lax.cond(
            pair.moved | pair.reset, lambda: self._at(state, pair), lambda: state
        )
        if not self._in_region:
            return state, self._solve(state, pair, jnp.full_like(pair.scale, jnp.inf))
        return state, spectrum.newton_step(state.spectrum) / as_scale(state.norms)

    def _at(self, state: GaussNewtonState, pair: Pair) -> GaussNewtonState:
        """The model at a new iterate."""
        point, problem = pair.point, pair.problem
        assert point is not None and pair.previous is not None
        assert isinstance(problem, FitProblem)
        r, columns = weighted(point.local)
        col_norms, eps = row_norms(columns), problem.eps
        norms = next_norms(col_norms, state.norms, pair, problem.linear)
        scale = as_scale(norms)
        free = free_variables(problem.box, point) & (norms > 0)

        scaled = columns * (1 / scale)[:, None]
        triangle = _triangle(jnp.vstack([scaled, r]), len(state.q))
        a, q = jnp.where(free[None], triangle[:, :-1], 0), triangle[:, -1]
        learnt, corrected = state.learnt, jnp.bool_(False)
        if self.correction is not None:
            normal = gram(triangle[:, :-1].T * scale[:, None])
            ends = pair.previous.local, point.local
            step = corrections.Step(pair.s, pair.y, *ends, normal, scale)
            slow = corrections.is_slow(pair, self.switch)
            learnt, b = corrections.correct(self, step, learnt, slow)
            if self.correction != "cumulative":
                learnt = select(pair.usable, learnt, zeros_like(learnt))
            factor, side, sound = _factorize(b, point.g, scale, free, eps)
            corrected = slow & sound
            a, q = select(corrected, (factor, side), (a, q))

        model = spectrum.decompose(a, q, eps)
        settled, noise = rounding_floor(pair, free, model)
        d = spectrum.newton_step(model) / scale
        settled &= ~still_gains(pair, model, state.spectrum, d)
        rest = learnt, corrected, state.stale, settled, noise, state.nhev
        return GaussNewtonState(norms, state.bending, free, a, q, model, *rest)

    def _solve(self, state: GaussNewtonState, pair: Pair, radius: Array) -> Array:
        point, problem = pair.point, pair.problem
        assert point is not None and isinstance(problem, FitProblem)
        a, q, scale = state.a, state.q, as_scale(state.norms)

        radius = first_radius(pair, radius, length(state.spectrum.c))

        def minimizer(model: Spectrum, radius: Array) -> Array:
            if self._in_region:
                return spectrum.damped_step(model, radius)
            return spectrum.newton_step(model)

        def solve(free: Array, active: Array, radius: Array) -> Array:
            model = spectrum.restricted(a, q, free, active, problem.eps)
            return minimizer(model, radius)

        value = functools.partial(spectrum.change, a, q)
        p = jnp.where(state.free, minimizer(state.spectrum, radius), 0)
        d = step_in_box(
            problem.box, point.x, scale, state.free, radius, p, value, solve
        )
        return (
            d * first_fraction(pair, scale, d, problem.linear) if problem.linear else d
        )

    def model(self, state: GaussNewtonState, pair: Pair) -> Model:
        a, scale = state.a, as_scale(state.norms)
        damped = []  # Whether the region asked for our step, which alone can be bent.

        def solve(radius: Array) -> Array:
            damped.append(True)
            return self._solve(state, pair, radius)

        def finish(d: Array, _: Array) -> tuple[Any, Array]:
            after, d = self._bend(state, pair, d) if damped else (state, d)
            return after, self._project(pair, d)

        return Model(
            times=lambda v: scale * combine(matmul(a, scale * v), a),
            units=scale,
            solve=solve,
            finish=finish,
        )

    def _project(self, pair: Pair, d: Array) -> Array:
        """d, with the best values of the linear variables at its end."""
        point, problem = pair.point, pair.problem
        assert point is not None and isinstance(problem, FitProblem)
        if not 0 < len(problem.linear) < d.size:
            return d
        end = problem.clip(point.x + d)
        whole = d + linear_step(problem, end, problem.linear_part(end).local)
        return jnp.where(dot(point.g, whole) < 0, whole, d)

    def _bend(self, state: GaussNewtonState, pair: Pair, d: Array) -> tuple[Any, Array]:
        if self.acceleration is None:
            return state, d
        point, problem, scale = pair.point, pair.problem, as_scale(state.norms)
        assert point is not None and problem is not None
        if self.acceleration == "exact":
            curvature = geodesic.exact_curvature(pair, d)
            state = state._replace(nhev=state.nhev + 1)
        else:
            curvature = geodesic.secant_curvature(pair, d, scale)
        if point.local.weights is not None:
            curvature *= point.local.weights

        # The step tells its own lambda, since (A'A + lambda I) p = -A'q.
        p, image = d * scale, matmul(state.a, d * scale)
        damping = jnp.maximum(-dot(image, state.q + image) / dot(p, p), 0)
        extra = _solved(state, damping, products(point.local.jacobian, curvature) / -2)
        good = length(extra * scale) <= geodesic.LONGEST * length(p)
        good &= dot(point.g, d + extra) < 0
        if problem.box is not None:
            for end in (point.x + d, point.x + d + extra):
                inside = (end > problem.box.lower) & (end < problem.box.upper)
                good &= jnp.all(inside | ~state.free)
        return state, jnp.where(good, d + extra, d)

    def assess(
        self, state: GaussNewtonState, point: Point, trial: Point | None = None
    ) -> Assessment:
        known = Assessment(state.noise, settled=state.settled)
        if trial is None:
            return known
        gain = jnp.where(state.noise > 0, NEGLIGIBLE_GAIN * trial.f, jnp.inf)
        if self._in_region:
            # The loop may take a rise for noise if a variable is tiny beside others.
            refused = trial.f > 1.01 * point.f + 1000 * state.noise
        else:
            refused = leaps_onto_a_plateau(point, trial)
        return known._replace(least_gain=gain, refused=refused)

    def hessian_products(self, state: GaussNewtonState) -> Array:
        return state.nhev

    def inverse_times(self, state: GaussNewtonState, point: Point, v: Array) -> Array:
        def from_jacobian() -> GaussNewtonState:
            columns = weighted(point.local)[1]
            norms = row_norms(columns)
            free = state.free & (norms > 0)
            scaled = jnp.where(free[:, None], columns / as_scale(norms)[:, None], 0)
            a = _triangle(scaled, len(state.q))
            model = spectrum.decompose(a, state.q, float(jnp.finfo(v.dtype).eps))
            return state._replace(norms=norms, free=free, spectrum=model)

        # A fit that ended in its first stage has made no model.
        made = jnp.any(state.spectrum.sigma > 0)
        known = lax.cond(made, lambda: state, from_jacobian)
        product = _solved(known, jnp.zeros((), v.dtype), v)
        return product if self._unit is None else product / self._unit / self._unit


def _triangle(columns: Array, k: int) -> Array:
    """The R of their QR factorization, cut or padded to k rows."""
    triangle = triangular_factor(columns)[:k]
    return jnp.pad(triangle, [(0, k - len(triangle)), (0, 0)])


def _solved(state: GaussNewtonState, damping: Array, v: Array) -> Array:
    """inv(B + lambda D^2) v, on the free variables."""
    scale = as_scale(state.norms)
    p = spectrum.damped_solve(
        state.spectrum, damping, jnp.where(state.free, v / scale, 0)
    )
    return jnp.where(state.free, p / scale, 0)


def _factorize(
    b: Array, g: Array, scale: Array, free: Array, eps: float
) -> tuple[Array, Array, Array]:
    """A and q for the matrix B, and whether B is safely positive definite."""
    eye = jnp.eye(len(g), dtype=g.dtype)
    b = jnp.where(free[None] & free[:, None], b / scale[None] / scale[:, None], eye)
    a, q = cholesky(b, jnp.where(free, g / scale, 0))
    sound = jnp.all(a * a >= 100 * eps * b * eye) & jnp.all(jnp.isfinite(q))
    return jnp.where(free[None], a, 0), q, sound
