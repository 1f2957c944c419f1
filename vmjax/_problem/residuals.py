"""The user's residuals, checked and differentiated.

The letters: r the m residuals as one real vector, J their Jacobian, and w = rho'
the weights that a robust loss gives them. The gradient is J'(w r), and the
Gauss-Newton matrix is J' diag(w) J.
"""

import dataclasses
import functools
import itertools
import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vmjax._core.settings import array_field, settings, updated
from vmjax._jax.compat import is_tracer
from vmjax._jax.linearity import linear_variables
from vmjax._jax.programs import has_user_rules, may_lack_a_mode
from vmjax._jax.tracing import Traced
from vmjax._linalg.krylov import Linear
from vmjax._linalg.vectors import dot, products
from vmjax._problem import losses
from vmjax._problem.dense_fit import DenseFit
from vmjax._problem.layout import Layout
from vmjax._problem.leaves import is_array, is_floating
from vmjax._problem.objective import Evaluate, Objective, two
from vmjax._problem.problem import Point, Problem
from vmjax._problem.tracing import trace

# What JAX raises for a derivative that a function does not have.
_NO_RULE = (NotImplementedError, TypeError, ValueError, AssertionError)
# Rows of the Jacobian formed at once in reverse mode, each from a vector of length m.
_ROWS_AT_ONCE = 1024
# Each slice is an operation to compile, so past this many one gather is preferred.
_MAX_SLICES = 32


class Fit(NamedTuple):
    """`Point.local` in least squares."""

    residuals: Array  # r, with no weights
    weights: Array | None  # w; None for the plain sum of squares
    jacobian: Any  # in the method's own form; dense, it is J', a row for each variable

    @property
    def influence(self) -> Array:
        """w r, which J' turns into the gradient."""
        return self.residuals if self.weights is None else self.weights * self.residuals

    @property
    def root(self) -> Array | None:
        """sqrt(w): on r and the rows of J it gives a plain fit with this gradient."""
        return None if self.weights is None else jnp.sqrt(jnp.maximum(self.weights, 0))


def weighted(fit: Fit) -> tuple[Array, Array]:
    """r and a dense J' times sqrt(w): a plain fit with the same gradient."""
    if (root := fit.root) is None:
        return fit.residuals, fit.jacobian
    return root * fit.residuals, root[None] * fit.jacobian


@settings
class FitProblem(Problem):
    """A problem that knows its residuals.

    Attributes:
        linear: The variables that are solved for at every point.
        residuals: x -> r, for products with J.
        linear_part: x -> the Point whose Jacobian has only the `linear` columns.
    """

    linear: tuple[int, ...] = ()
    residuals: Any = array_field()
    linear_part: Any = array_field()

    def measured_in(self, unit: Array, spent: Array) -> "FitProblem":
        """This dense problem, with its residuals divided by `unit`."""
        evaluate, part = (
            fit and updated(fit, unit=unit) for fit in (self.evaluate, self.linear_part)
        )
        return updated(self, evaluate=evaluate, linear_part=part, spent=spent)


def rows(array: Array, indices: tuple[int, ...] | None) -> Array:
    """These rows, or all: by slices if few will do, as one kernel takes no gather."""
    if indices is None:
        return array
    runs = itertools.groupby(enumerate(indices), lambda pair: pair[1] - pair[0])
    ends = [[index for _, index in run] for _, run in runs]
    if len(ends) > _MAX_SLICES:
        return array[np.array(indices)]
    return jnp.concatenate([array[run[0] : run[-1] + 1] for run in ends])


def _works(derivative: Callable[[Array], Any], like: Array) -> bool:
    """Whether JAX has every rule that this function of a vector needs."""
    try:
        jax.eval_shape(jax.vmap(derivative), like[None])
    except _NO_RULE:
        return False
    return True


def pull_back(push: Linear, x: Array) -> Linear:
    """u -> J'u, from the v -> Jv that `jax.linearize` gives."""
    return lambda u: jax.linear_transpose(push, x)(u)[0]


def push_forward(push: Linear, x: Array, r: Array) -> Linear | None:
    """v -> Jv in a form that runs: for a `custom_vjp`, the transpose of its rule."""
    forms = (push, pull_back(pull_back(push, x), r))
    return next((form for form in forms if _works(form, x)), None)


def _columns(
    push: Linear, x: Array, r: Array, jac: Any, only: tuple[int, ...] | None
) -> Array:
    """J', by the mode with fewer passes among those that the function has."""
    pull = pull_back(push, x)
    if jac is None:
        reverse = r.size < x.size and _works(pull, r)
        forward = None if reverse else push_forward(push, x, r)
    elif jac == "forward":
        forward = push_forward(push, x, r)
        if forward is None:
            raise ValueError(
                'jac="forward" needs a forward-mode derivative, which these '
                "residuals lack. Leave jac out."
            )
    else:
        forward = None
    if forward is not None:
        return jax.vmap(forward)(rows(jnp.eye(x.size, dtype=x.dtype), only))
    index = jnp.arange(r.size)
    jacobian = lax.map(
        lambda i: pull((index == i).astype(r.dtype)),
        index,
        batch_size=_ROWS_AT_ONCE,
    )
    return rows(jacobian.T, only)


def with_jacobian(
    function: Callable[[Array], tuple[Array, Any]],
    x: Array,
    traced: Traced,
    jac: Any,
    only: tuple[int, ...] | None = None,
) -> tuple[Array, Array, Any]:
    """r, J' and aux, for x -> (r, aux). `traced` shows which modes it has."""
    jaxpr, m = traced.program.jaxpr, jax.tree.leaves(traced.shapes)[0].size
    unusual = has_user_rules(jaxpr) or may_lack_a_mode(jaxpr)
    if unusual or jac == "reverse" or m < x.size:
        r, push, aux = jax.linearize(function, x, has_aux=True)
        return r, _columns(push, x, r, jac, only), aux
    # One pass over the program, where the above makes three.
    along = functools.partial(jax.jvp, function, (x,), has_aux=True)
    each = jax.vmap(lambda v: along((v,)), out_axes=(None, 0, None))
    return each(rows(jnp.eye(x.size, dtype=x.dtype), only))


def _as_scale(f_scale: Any, dtype: Any) -> Any:
    array = is_array(f_scale) and f_scale.ndim == 0
    if isinstance(f_scale, bool) or not (array or isinstance(f_scale, numbers.Real)):
        raise TypeError(f"f_scale must be one number; got {f_scale!r}.")
    if is_tracer(f_scale):
        return jnp.where(f_scale > 0, f_scale, jnp.nan).astype(dtype).reshape(1)
    if not 0 < f_scale < math.inf:
        raise ValueError(f"f_scale must be positive and finite; got {f_scale}.")
    return np.full(1, f_scale, dtype)  # A scalar would be compiled into the program.


@dataclasses.dataclass(frozen=True)
class Residuals(Objective):
    """The arguments of `least_squares` that say what to minimize."""

    loss: Any = "linear"
    f_scale: Any = 1.0

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(f"residuals must be a function of x; got {self.fun!r}.")
        named = isinstance(self.jac, str) and self.jac in ("forward", "reverse")
        if not (named or self.jac is None or callable(self.jac)):
            raise ValueError(
                'jac must be None (automatic differentiation), "forward", "reverse" or '
                f"a function; got {self.jac!r}."
            )
        vars(self)["loss"] = losses.as_loss(self.loss)
        vars(self)["f_scale"] = _as_scale(self.f_scale, self.layout.dtype)

    def _call(self, x: Array, args: tuple[Any, ...]) -> tuple[Array, Layout, Any]:
        output, aux = self.fun(self.layout.unpack(x, self.x0), *args), None
        if self.has_aux:
            wanted = "With has_aux=True, residuals must return (residuals, aux)"
            output, aux = two(output, wanted)
        leaves = jax.tree.leaves(output)
        if not (all(map(is_floating, leaves)) and any(np.size(v) for v in leaves)):
            raise TypeError(
                "residuals must return a floating-point array, or a pytree of them, "
                f"with at least one entry; got {output!r}. For other outputs set "
                "has_aux=True and return (residuals, aux)."
            )
        layout = dataclasses.replace(Layout.of(output), packed=True)
        return layout.pack(output).astype(x.dtype), layout, aux

    def flat(self, x: Array, args: tuple[Any, ...]) -> tuple[Array, Any]:
        """r and the auxiliary output."""
        r, _, aux = self._call(x, args)
        return r, aux

    @functools.cached_property
    def _traced(self) -> tuple[Traced, Layout]:
        layouts = []

        def alone(x: Array, args: tuple[Any, ...]) -> Array:
            r, layout, _ = self._call(x, args)
            layouts.append(layout)
            return r

        x = jax.ShapeDtypeStruct((self.layout.size,), self.layout.dtype)
        try:
            return trace(alone, x, self.args, owner=self.fun), layouts[-1]
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "JAX cannot trace the residuals (the cause is shown above). Write "
                "them with jax.numpy, and jnp.where in place of `if`."
            ) from error

    @property
    def values(self) -> Traced:
        """x -> r."""
        return self._traced[0]

    @property
    def output(self) -> Layout:
        """Where the leaves of the residuals sit in r."""
        return self._traced[1]

    @property
    def shape(self) -> tuple[int, int]:
        """m and n."""
        return self.output.size, self.layout.size

    def weigh(self, r: Array, unit: Any = 1) -> tuple[Array, Array | None]:
        """The cost and w, for r that is measured in this unit."""
        if self.loss is None:
            return dot(r, r) / 2, None
        scale = jnp.asarray(self.f_scale)[0] / unit
        values, weights = losses.value_and_slope(self.loss, jnp.square(r / scale))
        return jnp.sum(values) * scale * scale / 2, weights

    def robust_squares(self, r: Array, unit: Any, omitted: Any) -> Array:
        """Huber's stand-in for r'r: sum(psi^2) / mean(psi')^2, with psi = w r.

        With `f_scale` far below the noise, mean(psi') would rest on the few residuals
        that the fit itself makes zero. Then the loss is widened to the median of the
        others, which changes the true variance little. `omitted` zeros are no data.
        """
        m, n = self.shape
        middle = jnp.minimum((m + n + omitted) // 2, m - 1)
        median = jnp.sort(jnp.abs(r))[middle]
        weights: Any = self.weigh(jnp.stack([median, 0 * median]), unit)[1]
        # Narrow: the loss takes a quarter or more off the weight of a typical residual.
        narrow = (weights[0] < 0.75 * weights[1]) & (median * unit > self.f_scale[0])
        unit = jnp.where(narrow, self.f_scale[0] / jnp.where(narrow, median, 1), unit)
        influence = jax.grad(lambda r: self.weigh(r, unit)[0])
        psi, slopes = jax.jvp(influence, (r,), (jnp.ones_like(r),))
        omitted = jnp.asarray(omitted, r.dtype)
        mean = (jnp.sum(slopes) - omitted * weights[1]) / (m - omitted)
        return dot(psi, psi) / jnp.square(jnp.maximum(mean, 0))

    def point(self, x: Array, r: Array, pull: Linear, jacobian: Any, aux: Any) -> Point:
        """The evaluation with these residuals, where `pull` is u -> J'u."""
        cost, weights = self.weigh(r)
        fit = Fit(r, weights, jacobian)
        return Point(x, cost, pull(fit.influence), aux, fit)

    def evaluate(
        self, x: Array, args: tuple[Any, ...], only: tuple[int, ...] | None = None
    ) -> Point:
        """The evaluation with a dense Jacobian, or with `only` these columns of it."""
        if callable(self.jac):
            r, aux = self.flat(x, args)
            columns = self._given(self.jac(self.layout.unpack(x, self.x0), *args)).T
            if self.layout.whole is not self.layout:
                columns = columns[self.layout.free]
            columns = rows(columns, only)
        else:
            r, columns, aux = with_jacobian(
                lambda x: self.flat(x, args), x, self.values, self.jac, only
            )
        return self.point(x, r, functools.partial(products, columns), columns, aux)

    def _given(self, jacobian: Any) -> Array:
        """The user's J: one matrix, or the blocks that `jax.jacobian` gives."""
        dtype, m, n = self.layout.dtype, self.output.size, self.layout.whole.size
        outputs, inputs = self.output.shapes, self.layout.whole.shapes
        blocks = jax.tree.leaves(jacobian)
        shapes = list(map(np.shape, blocks))
        if not any(map(jnp.iscomplexobj, blocks)):
            fits = shapes == [rows + cols for rows in outputs for cols in inputs]
            if fits and sum(map(np.size, blocks)) == m * n:
                parts = (jnp.asarray(block, dtype) for block in blocks)
                sizes = [list(map(math.prod, side)) for side in (outputs, inputs)]
                return jnp.block(
                    [[next(parts).reshape(a, b) for b in sizes[1]] for a in sizes[0]]
                )
            if shapes in ([(m, n)], [(n,)] * m, [()] * (m * n)):
                return jnp.stack([jnp.asarray(b, dtype) for b in blocks]).reshape(m, n)
        raise ValueError(
            f"jac must return a real {m} x {n} matrix, a row for each residual, or the "
            f"blocks that jax.jacobian gives; got {jax.tree.map(np.shape, jacobian)}."
        )

    def problem(self, evaluate: Evaluate, differentiated: bool = True) -> FitProblem:
        plain = super().problem(evaluate, differentiated)
        eps = max(plain.eps, self.output.eps)
        return FitProblem(
            eps, plain.evaluate, supplied=plain.supplied, residuals=self.values
        )

    def dense(self, problem: FitProblem, project: bool) -> FitProblem:
        """The problem made from `evaluate`, as a `DenseFit`; and its linear part."""
        (m, n), dtype = self.shape, self.layout.dtype
        shapes = jax.ShapeDtypeStruct((m,), dtype), jax.ShapeDtypeStruct((), dtype)
        fit = DenseFit(
            problem.eps,
            plain=problem.evaluate,
            residuals=problem.residuals,
            cost=trace(lambda both, _: self.weigh(*both)[0], shapes, owner=self.fun),
            box=problem.box,
            unit=np.ones((), dtype),
        )
        linear, part = linear_variables(problem.residuals, n) if project else (), None
        if linear:

            def evaluate(x: Array, args: tuple[Any, ...]) -> Point:
                return self.evaluate(x, args, linear)._replace(aux=None)

            plain = super().problem(evaluate, differentiated=False).evaluate
            part = updated(fit, variables=linear, plain=plain)
        return updated(problem, evaluate=fit, linear=linear, linear_part=part)
