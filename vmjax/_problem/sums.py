"""The evaluation of a fit's first stage: r, J, and the sums that a step needs."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vmjax._core.settings import array_field, settings
from vmjax._jax.platforms import on_cpu
from vmjax._jax.programs import is_light
from vmjax._linalg.vectors import matmul, products
from vmjax._problem.problem import Point
from vmjax._problem.residuals import Fit, Residuals, weighted, with_jacobian
from vmjax._problem.tracing import trace

# Up to this many variables all sums are taken in one pass, each in its own register.
# For 3 and a million residuals that takes 5 ms, and matrix products 25 ms or more.
_FEW = 8
# Such a pass adds one term at a time, so a long one is cut into runs to keep digits.
_RUN = 1024


class Sums(NamedTuple):
    """An evaluation, summed over its residuals. S is [J r], with robust weights."""

    f: Any
    normal: Any  # S'S
    rounding: Any  # |S|'e, where eps e = eps (|r| + |J||x|) is the error of r


def _totals(terms: list[Array]) -> Array:
    """The sum of each of these vectors."""
    if (m := len(terms[0])) > _RUN:
        terms = [lax.pad(t, t.dtype.type(0), [(0, -m % _RUN, 0)]) for t in terms]
        terms = [t.reshape(-1, _RUN) for t in terms]
    totals = lax.reduce(
        terms,
        [np.zeros((), t.dtype) for t in terms],
        lambda a, b: list(map(lax.add, a, b)),
        (terms[0].ndim - 1,),
    )
    return jnp.stack(totals).sum(1) if m > _RUN else jnp.stack(totals)


def _products(columns: Array, r: Array, x: Array) -> tuple[Array, Array]:
    """S'S and |S|'e."""
    n = len(x)
    if n > _FEW:
        stack = jnp.vstack([columns, r])
        error = jnp.abs(r) + jnp.sum(jnp.abs(x[:, None] * columns), axis=0)
        return matmul(stack, stack.T), products(jnp.abs(stack), error)
    if len(r) <= _RUN:  # Or else XLA computes them once for the sums and once to keep.
        columns, r = lax.optimization_barrier((columns, r))
    rows = [*jnp.unstack(columns), r]
    sizes = list(map(lax.abs, rows))
    error = sum(map(lax.mul, jnp.unstack(jnp.abs(x)), sizes), sizes[-1])
    pairs = [(i, j) for i in range(n + 1) for j in range(i + 1)]
    terms = [rows[i] * rows[j] for i, j in pairs] + [size * error for size in sizes]
    totals = _totals(terms)
    entries = dict(zip(pairs, jnp.unstack(totals), strict=False))
    every = itertools.product(range(n + 1), repeat=2)
    normal = jnp.stack([entries[max(i, j), min(i, j)] for i, j in every])
    return normal.reshape(n + 1, n + 1), totals[len(pairs) :]


@settings
class PlainFit:
    """x -> Point and its sums. To make one traces the residuals, but no derivative.

    Attributes:
        eps: The rounding unit of the residuals.
        jac: None, "forward" or "reverse".
        values: x -> r, or with `has_aux` (r, aux).
        weigh: r -> the cost and the weights of a robust loss; None if there is none.
    """

    eps: float
    jac: str | None
    has_aux: bool
    values: Any = array_field()
    weigh: Any = array_field()

    @classmethod
    def of(cls, objective: Residuals) -> "PlainFit":
        (m, n), layout, owner = objective.shape, objective.layout, objective.fun
        x, r = (jax.ShapeDtypeStruct((size,), layout.dtype) for size in (n, m))
        values, weigh = objective.values, None
        if objective.has_aux:
            values = trace(objective.flat, x, objective.args, owner=owner)
        if objective.loss is not None:
            weigh = trace(lambda r, _: objective.weigh(r), r, owner=owner)
        eps = max(layout.eps, objective.output.eps)
        return cls(eps, objective.jac, bool(objective.has_aux), values, weigh)

    @property
    def is_light(self) -> bool:
        """Whether it runs on a CPU, in less time than the call for it takes."""
        return on_cpu() and is_light(self.values.program.jaxpr)

    def __call__(self, x: Array) -> tuple[Point, Sums]:
        def both(x: Array) -> tuple[Array, Any]:
            return self.values(x) if self.has_aux else (self.values(x), None)

        r, columns, aux = with_jacobian(both, x, self.values, self.jac)
        f = weights = None
        if self.weigh is not None:
            f, weights = self.weigh(r)
            # A loss may turn an overflow into NaN, which would pass for a domain error.
            f = jnp.where(jnp.isnan(f) & jnp.all(r == r), jnp.inf, f)
        fit = Fit(r, weights, columns)
        r, columns = weighted(fit)
        normal, rounding = _products(columns, r, x)
        f = normal[-1, -1] / 2 if f is None else f
        return Point(x, f, normal[-1, :-1], aux, fit), Sums(f, normal, rounding)
