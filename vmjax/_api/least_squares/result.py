"""What a least-squares solve returns."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from vmjax._api.least_squares.covariance import Errors, Fitted, errors_of, shaped_like_x
from vmjax._api.least_squares.table import MAX_ROWS, entries, notes_on, table
from vmjax._api.result import Result
from vmjax._core.settings import array_field, settings
from vmjax._core.status import Status
from vmjax._core.types import X
from vmjax._core.warnings import warn
from vmjax._jax.checks import transfers
from vmjax._jax.compat import is_tracer
from vmjax._problem.leaves import is_array, is_traced

# Printing a result factorizes its Jacobian only up to this many entries.
_MAX_PRINTED = 10_000_000


def _on_device(array: Any) -> Array:
    if isinstance(array, jax.Array):
        return array
    with jax.enable_x64(True):  # A result keeps its dtype where that is off.
        return jax.device_put(array)


class Spread(NamedTuple):
    """What the covariance needs besides the Jacobian."""

    squares: Array  # m times the variance of a residual, before degrees of freedom
    varied: Array  # (n,): false for a variable that equal bounds fix


@settings
class LeastSquaresResult(Result[X]):
    """A `Result` with the residuals, their Jacobian and the parameters' covariance.

    As in `minimize`, `fun` is the number minimized and `jac` is its gradient. What
    SciPy's `least_squares` calls `fun` and `jac` are `residuals` and `jacobian`.

    Matrices are flat: the leaves in turn, a complex one as real then imaginary part.
    It prints as a table of values and standard errors. It unpacks as `x, covariance`,
    with SciPy's `OptimizeWarning` if the fit failed or the covariance is unknown.

    Attributes:
        residuals: The residuals at `x`, as the function returns them.
        jacobian: Their m x n Jacobian, with no weights from the loss. A sparse
            method gives a `BCOO` matrix, and "matrix-free" gives None. What is fixed
            has a column of zeros, or in a sparse matrix no column. A very large
            `curve_fit_batch` keeps neither this nor the residuals.
    """

    _eps: float = 0.0
    residuals: Any = array_field()
    jacobian: Any = array_field()
    _spread: Spread = array_field()
    _unit: Any = array_field()  # of the residuals, in `_spread` and `state`
    _omitted: Any = array_field()  # how many residuals stand for missing data
    _on_bound: Any = array_field()
    _variance: Any = array_field()  # s^2, if the errors of the data are known
    _names: tuple[str, ...] = ()
    _weights: Any = array_field()  # on J's rows, if J'J is not the Fisher information
    _factor: Any = array_field()  # R with R'R = J'J, in a batch too large to hold J
    _rows: int = 0  # m, in that case

    @property
    def cost(self) -> Array:
        """Half the sum of the squared residuals, or of their losses: `fun`."""
        return self.fun

    @property
    def _matrix(self) -> Any:
        return self.jacobian if self._factor is None else self._factor

    def _errors(self, scaled: bool = True) -> Errors:
        matrix = self._matrix
        if not is_array(matrix):
            raise ValueError(
                "The covariance needs a dense Jacobian, which this method does not "
                'form. If one fits in memory, solve from result.x with method="lm".'
            )
        known = self._variance if scaled else np.ones(self.status.shape, np.float32)
        arrays = self._weights, *self._spread, self._unit, self._omitted, known
        m = self._rows or matrix.shape[-2]
        return errors_of(Fitted(matrix, *arrays), self._layout, m, self._eps)

    @property
    def covariance(self) -> Array:
        """s^2 inv(J'J), with s^2 = r'r / (m - rank), as from SciPy's `curve_fit`.

        The rows and columns of parameters that the data do not determine are
        infinite, as are all if no degree of freedom is left. Those of parameters
        that are fixed are zero. With a robust loss s^2 is Huber's
        sum(psi^2) / (m - rank) / mean(psi')^2, where psi = rho' r. After
        `curve_fit(absolute_sigma=True)` it is what either gives for errors of
        variance 1: 1 itself, or somewhat more with a robust loss. After
        `likelihood="poisson"` it is the inverse of the Fisher information.
        """
        return _on_device(self._errors().covariance)

    @property
    def unscaled_covariance(self) -> Array:
        """inv(J'J): the covariance if each residual is known to have variance 1."""
        return _on_device(self._errors(scaled=False).covariance)

    @property
    def singular(self) -> Array:
        """Whether J lacks full column rank, so that part of `covariance` is inf."""
        return _on_device(self._errors().singular)

    @property
    def stderr(self) -> Any:
        """The standard deviations of the parameters, shaped like `x`."""
        return shaped_like_x(self._layout, _on_device(self._errors().stderr))

    def __iter__(self) -> Iterator[Any]:
        errors = self._errors()
        if doubt := self._doubt(errors):  # Unpacking throws the status away.
            from scipy.optimize import OptimizeWarning  # It is slow to import.

            warn(doubt, OptimizeWarning)
        return iter((self.x, _on_device(errors.covariance)))

    @transfers
    def _doubt(self, errors: Errors) -> str | None:
        """Why x and the covariance should not be taken as they stand."""
        if is_tracer(self.status):
            return None
        if (np.asarray(self.status) != int(Status.CONVERGED)).any():
            return f"The fit did not converge. {self.message}"
        if is_tracer(errors.stderr) or np.isfinite(np.asarray(errors.stderr)).all():
            return None
        lost = np.asarray(errors.lost)
        if not np.isinf(np.asarray(errors.stderr)).any():
            cause = "the Jacobian is not finite"
        elif not lost.any():
            cause = "there are no more data points than parameters"
        elif lost.ndim > 1 or is_traced(self.x):
            cause = "the data do not determine them all (see result.singular)"
        else:
            names = self._names or entries(self._layout.whole, self.x)[0]
            listed = [name for name, gone in zip(names, lost, strict=True) if gone]
            more = ", ..." if len(listed) > MAX_ROWS else ""
            cause = f"the data do not determine {', '.join(listed[:MAX_ROWS])}{more}"
        return f"Covariance of the parameters could not be estimated: {cause}."

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, int) and not -2 <= index < 2:
            raise IndexError(
                "A fit unpacks as (x, covariance). To pick one fit of a batch, use "
                "jax.tree.map(lambda leaf: leaf[i], result)."
            )
        return tuple(self)[index]

    def _summary(self) -> dict[str, str]:
        lines = {"cost" if k == "fun" else k: v for k, v in super()._summary().items()}
        matrix = self._matrix
        if not (is_array(matrix) and self.status.ndim == 0):
            return lines
        m, n = matrix.shape
        if (m + n) * n > _MAX_PRINTED or not np.isfinite(self.fun):
            return lines
        errors, layout = jax.device_get(self._errors()), self._layout
        notes = notes_on(layout, self._spread.varied, self._on_bound, errors.lost)
        lines["x"] = table(layout.whole, self.x, self._names, errors.stderr, notes)
        lines.pop("max|g|", None)
        return lines

    __repr__ = Result.__repr__

    @classmethod
    def of(cls, result: Result, **more: Any) -> "LeastSquaresResult":
        fields = dataclasses.fields(result)
        return cls(**{f.name: getattr(result, f.name) for f in fields}, **more)
