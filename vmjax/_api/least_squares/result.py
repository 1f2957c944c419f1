"""What a least-squares solve returns."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vmjax._api.result import Result
from vmjax._core.settings import array_field, settings
from vmjax._linalg.vectors import length, matmul
from vmjax._problem.layout import Layout, is_array

# Printing a result factorizes its Jacobian only up to this many entries.
_LARGEST_PRINTED = 100_000


class Spread(NamedTuple):
    """What the covariance needs besides the Jacobian."""

    squares: Array  # m times the variance of a residual, before degrees of freedom
    varied: Array  # (n,): false for a variable that equal bounds fix


class _Inverse(NamedTuple):
    matrix: Array  # the pseudo-inverse of J'J
    lost: Array  # (n,): the variables that J does not determine
    rank: Array


def _decompose(jacobian: Array, varied: Array, eps: float) -> tuple[Array, ...]:
    """The projector on the null space of J, the variables it involves, the rank."""
    m, n = jacobian.shape
    _, sigma, vt = jnp.linalg.svd(jacobian, full_matrices=False)
    null = sigma <= (8 + (m + n) ** 0.25) * eps * sigma[0]
    seen = jnp.where(null[:, None], 0, vt)
    hidden = jnp.eye(n, dtype=vt.dtype) - matmul(seen.T, seen)
    lost = jnp.sum(hidden * hidden, axis=0) > 100 * eps
    return hidden, lost & varied, jnp.sum(~null, dtype=jnp.int32)


def _invert(jacobian: Array, varied: Array, eps: float) -> _Inverse:
    """inv(J'J) from a QR factorization of J, whose columns are scaled first.

    With the projector P on the null space, the pseudo-inverse is inv(J'J + P) - P.
    """
    units = lax.stop_gradient(jax.vmap(length, 1)(jacobian))
    units = jnp.where(units > 0, units, 1)
    scaled = jnp.where(varied[None], jacobian / units[None], 0)
    hidden, lost, rank = _decompose(lax.stop_gradient(scaled), varied, eps)
    triangle = jnp.linalg.qr(jnp.concatenate([scaled, hidden]))[1]
    root = jax.scipy.linalg.solve_triangular(
        triangle, jnp.eye(len(hidden), dtype=hidden.dtype)
    )
    matrix = (matmul(root, root.T) - hidden) / units[None] / units[:, None]
    return _Inverse(jnp.where(varied[None] & varied[:, None], matrix, 0), lost, rank)


@functools.partial(jax.jit, static_argnames=("eps", "scaled"))
def _covariance(
    jacobian: Array, spread: Spread, eps: float, scaled: bool
) -> tuple[Array, Array]:
    """The covariance, and whether it is singular, for any leading axes."""
    if jacobian.ndim > 2:
        return jax.vmap(lambda *one: _covariance(*one, eps, scaled))(jacobian, spread)
    matrix, lost, rank = _invert(jacobian, spread.varied, eps)
    singular = rank < jnp.sum(spread.varied, dtype=jnp.int32)
    if scaled:
        freedom = (len(jacobian) - rank).astype(matrix.dtype)
        matrix *= spread.squares / jnp.maximum(freedom, 1)
        lost |= (freedom == 0) & spread.varied
    matrix = jnp.where(lost[None] | lost[:, None], jnp.inf, matrix)
    finite = jnp.all(jnp.isfinite(jacobian))
    return jnp.where(finite, matrix, jnp.nan), singular | ~finite


@settings
class LeastSquaresResult(Result):
    """A `Result` with the residuals, their Jacobian and the parameters' covariance.

    As in `minimize`, `fun` is the number minimized and `jac` is its gradient. What
    SciPy's `least_squares` calls `fun` and `jac` are `residuals` and `jacobian`.

    Matrices are flat: the leaves in turn, a complex one as real then imaginary part.

    Attributes:
        residuals: The residuals at `x`, as the function returns them.
        jacobian: Their m x n Jacobian, with no weights from the loss. A sparse
            method gives a `BCOO` matrix, and "matrix-free" gives None.
    """

    _eps: float = 0.0
    residuals: Any = array_field()
    jacobian: Any = array_field()
    _spread: Spread = array_field()

    @property
    def cost(self) -> Array:
        """Half the sum of the squared residuals, or of their losses: `fun`."""
        return self.fun

    def _covariance(self, scaled: bool) -> tuple[Array, Array]:
        if not is_array(self.jacobian):
            raise ValueError(
                "The covariance needs a dense Jacobian, which this method does not "
                'form. If one fits in memory, solve from result.x with method="lm".'
            )
        return _covariance(self.jacobian, self._spread, self._eps, scaled)

    @property
    def covariance(self) -> Array:
        """s^2 inv(J'J), with s^2 = r'r / (m - rank), as from SciPy's `curve_fit`.

        The rows and columns of parameters that the data do not determine are
        infinite, as are all if no degree of freedom is left. Those of parameters
        that equal bounds fix are zero. With a robust loss s^2 is Huber's
        sum(psi^2) / (m - rank) / mean(psi')^2, where psi = rho' r.
        """
        return self._covariance(True)[0]

    @property
    def unscaled_covariance(self) -> Array:
        """inv(J'J): the covariance if each residual is known to have variance 1."""
        return self._covariance(False)[0]

    @property
    def singular(self) -> Array:
        """Whether J lacks full column rank, so that part of `covariance` is inf."""
        return self._covariance(True)[1]

    @property
    def stderr(self) -> Any:
        """The standard deviations of the parameters, shaped like `x`."""
        layout: Layout = self._layout
        split = layout.split
        for _ in range(self.status.ndim):
            split = jax.vmap(split)
        variances = jnp.diagonal(self.covariance, axis1=-2, axis2=-1)
        return layout.restore(split(jnp.sqrt(variances)))

    def _summary(self) -> dict[str, str]:
        lines = {"cost" if k == "fun" else k: v for k, v in super()._summary().items()}
        if is_array(self.jacobian) and self.status.ndim == 0:
            m, n = self.jacobian.shape
            if (m + n) * n <= _LARGEST_PRINTED and np.isfinite(self.fun):
                covariance, singular = self._covariance(True)
                errors = np.sqrt(np.diagonal(covariance))
                text = np.array2string(errors, precision=3, threshold=8)
                note = " (the covariance is singular)" if singular else ""
                lines["stderr"] = " ".join(text.split()) + note
        return lines

    __repr__ = Result.__repr__

    @classmethod
    def of(cls, result: Result, **more: Any) -> "LeastSquaresResult":
        fields = dataclasses.fields(result)
        return cls(**{f.name: getattr(result, f.name) for f in fields}, **more)
