"""The user's function, checked and differentiated."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vmjax._jax.compat import is_tracer, is_transformed
from vmjax._jax.programs import has_user_rules, may_hide_a_slope, may_lack_a_mode
from vmjax._jax.tracing import Traced
from vmjax._linalg.differences import by_columns
from vmjax._linalg.vectors import Vector, size, zeros_like
from vmjax._problem.layout import Layout
from vmjax._problem.leaves import is_array, is_floating
from vmjax._problem.problem import Point, Problem
from vmjax._problem.tracing import trace

Evaluate = Callable[[Vector, tuple[Any, ...]], Point]

UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
)

# In forward mode, the most tangents to push at once, and the most entries in them.
_COLUMNS_AT_ONCE, _ENTRIES_AT_ONCE = 256, 2**22


def _describe(value: Any) -> str:
    def one(leaf: Any) -> Any:
        return f"{leaf.dtype}{list(leaf.shape)}" if is_array(leaf) else leaf

    return str(jax.tree.map(one, value))


def as_scalar(f: Any, name: str = "fun") -> Array:
    if not (is_array(f) or np.isscalar(f)) or jnp.size(f) != 1:
        raise TypeError(
            f"{name} must return one real number; got {_describe(f)}. Sum a vector "
            "of losses, give residuals to vmjax.least_squares, or set has_aux=True "
            "for (value, aux) or jac=True for (value, gradient)."
        )
    f = jnp.asarray(f).reshape(())
    if not jnp.issubdtype(f.dtype, jnp.floating):
        raise TypeError(
            f"{name} must return a real floating-point number; got {f.dtype}. An "
            "integer has no gradient; of a complex number take jnp.abs or jnp.real."
        )
    return f


def two(output: Any, wanted: str) -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(f"{wanted}; got {_describe(output)}.")
    return output[0], output[1]


def _forward_gradient(
    function: Callable[[Vector], tuple[Array, Any]], x: Vector
) -> tuple[Vector, Any]:
    """`jax.jacfwd` with `has_aux`, in chunks of columns if there are many."""
    n = size(x)
    if n <= _COLUMNS_AT_ONCE:
        return jax.jacfwd(function, has_aux=True)(x)
    _, push, aux = jax.linearize(function, x, has_aux=True)
    zeros, treedef = jax.tree.flatten(zeros_like(x))
    at_once = max(min(_COLUMNS_AT_ONCE, _ENTRIES_AT_ONCE // n), 1)

    def of_part(i: int) -> Array:
        def slope(v: Array) -> Array:
            return push(jax.tree.unflatten(treedef, [*zeros[:i], v, *zeros[i + 1 :]]))

        return by_columns(slope, zeros[i], at_once) if zeros[i].size else zeros[i]

    return jax.tree.unflatten(treedef, map(of_part, range(len(zeros)))), aux


@dataclasses.dataclass(frozen=True)
class Objective:
    """The arguments of `minimize` that say what to minimize.

    `transformed` says whether the entry point was called inside `grad`, `jit` or the
    like. None means that this is as it is here. `implicit` says whether its
    solution has derivatives, and `transparent` that the traced program will be read.
    `precise` is false if the caller evaluates too, whose products ours must match.
    """

    fun: Any
    x0: Any
    layout: Layout
    args: tuple[Any, ...] = ()
    jac: Any = None
    has_aux: bool = False
    transformed: bool | None = dataclasses.field(default=None, kw_only=True)
    implicit: bool = dataclasses.field(default=True, kw_only=True)
    precise: bool = dataclasses.field(default=True, kw_only=True)
    transparent: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(f"fun must be a function of x; got {self.fun!r}.")
        named = isinstance(self.jac, str) and self.jac in ("forward", "reverse")
        if not (named or callable(self.jac) or isinstance(self.jac, bool | None)):
            raise ValueError(
                'jac must be None or "reverse", "forward", True (fun returns the '
                f"gradient too) or a function; got {self.jac!r}."
            )

    @property
    def _supplied(self) -> bool:
        return self.jac is True or callable(self.jac)

    def _value(self, output: Any) -> tuple[Array, Any]:
        aux = None
        if self.has_aux:
            output, aux = two(output, "With has_aux=True, fun must return (value, aux)")
        return as_scalar(output), aux

    def told(self, output: Any, gradient: Any) -> tuple[Array, list[Any], Any]:
        """The value, the gradient's floating leaves and aux, as the user gave them."""
        f, aux = self._value(output)
        if type(gradient) in (list, tuple) and self.layout.treedef.num_nodes == 1:
            gradient = jnp.asarray(gradient)
        return f, self.layout.checked(gradient, "The gradient"), aux

    def evaluate(self, x: Vector, args: tuple[Any, ...]) -> Point:
        layout = self.layout

        def value(leaves: list[Array]) -> tuple[Array, Any]:
            return self._value(self.fun(layout.restore(leaves, self.x0), *args))

        if self.jac == "forward":

            def twice(x: Vector) -> tuple[Array, Any]:
                f, aux = value(layout.split(x))
                return f.astype(layout.dtype), (f, aux)

            g, (f, aux) = _forward_gradient(twice, x)
            return Point(x, f, g, aux)
        if not self._supplied:
            leaves = layout.split(x, alike=not self.transparent)
            (f, aux), leaves = jax.value_and_grad(value, has_aux=True)(leaves)
        else:
            parameters = layout.unpack(x, self.x0)
            output = self.fun(parameters, *args)
            if self.jac is True:
                wanted = "With jac=True, fun must return (value, gradient)"
                output, gradient = two(output, wanted)
            else:
                gradient = self.jac(parameters, *args)
            f, leaves, aux = self.told(output, gradient)
        return Point(x, f, layout.join(leaves, gradient=True), aux)

    def problem(self, evaluate: Evaluate, differentiated: bool = True) -> Problem:
        """Trace `evaluate` once, for a method that may or may not differentiate it."""
        layout = self.layout
        outside = is_transformed() if self.transformed is None else self.transformed
        units = [layout.eps]

        def widened(x: Vector, args: tuple[Any, ...]) -> Point:
            point = evaluate(x, args)
            units.append(float(jnp.finfo(point.f.dtype).eps))
            wider = point.f.dtype.itemsize > layout.dtype.itemsize
            dtype = point.f.dtype if wider else layout.dtype
            return point._replace(f=jax.lax.convert_element_type(point.f, dtype))

        x = _join.eval_shape(layout, layout.floating(self.x0))
        try:
            traced = self._in_some_mode(widened, x, rules=outside or differentiated)
        except UNTRACEABLE as error:
            raise TypeError(
                "JAX cannot trace the objective (the cause is shown above). Write it "
                "with jax.numpy, and jnp.where in place of `if`. To keep NumPy code, "
                "use scipy.optimize.minimize(fun, x0, method=vmjax.as_scipy())."
            ) from error
        value = self._value_alone(traced, x) if outside else None
        return Problem(max(units), traced, supplied=self._supplied, value=value)

    def _in_some_mode(self, evaluate: Evaluate, x: Any, rules: bool) -> Traced:
        """With no `jac`, forward mode stands in for a reverse mode that fails."""

        def traced() -> Traced:
            options = {"rules": rules, "precise": self.precise}
            return trace(evaluate, x, self.args, owner=self.fun, **options)

        try:
            return traced()
        except Exception as error:
            if self.jac is not None or isinstance(error, UNTRACEABLE):
                raise
            vars(self)["jac"] = "forward"
            with contextlib.suppress(Exception):
                return traced()
            vars(self)["jac"] = None
            raise

    def _value_alone(self, whole: Traced, x: Any) -> Traced | None:
        """`Problem.value`. Taking the gradient in `whole` has used up the rules."""
        data = jax.tree.leaves(whole)
        varies = any(is_tracer(leaf) and is_floating(leaf) for leaf in data)
        scalar = type(self).evaluate is Objective.evaluate
        # Any other objective is traced only once, and `whole` does for it.
        jaxpr = whole.program.jaxpr
        unusual = any(
            f(jaxpr) for f in (has_user_rules, may_lack_a_mode, may_hide_a_slope)
        )
        if not (self.implicit and varies and scalar and unusual):
            return None

        def value(x: Vector, args: tuple[Any, ...]) -> Point:
            output = self.fun(self.layout.unpack(x, self.x0), *args)
            f, aux = self._value(output[0] if self.jac is True else output)
            return Point(None, f.astype(whole.shapes.f.dtype), None, aux)

        try:
            alone = trace(value, x, self.args, owner=self.fun, precise=self.precise)
        except Exception:  # A `custom_vjp` may work only through its rule.
            return None
        ruled = has_user_rules(alone.program.jaxpr)
        return alone if ruled or may_lack_a_mode(jaxpr) else None


_join = jax.jit(Layout.join, static_argnums=0)
