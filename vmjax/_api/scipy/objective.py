"""An objective that runs as plain Python, and its gradient by whatever means."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_SINGLE, _DOUBLE = (float(np.finfo(kind).eps) for kind in (np.float32, np.float64))


# Offsets for a difference, as shares of the first: the other side, and then nearer.
_SPARES = (-1, 0.5, -0.5, 0.25, -0.25)


def _fits_single(values: Any) -> bool:
    with np.errstate(all="ignore"):
        return bool(np.all(np.asarray(values, np.float32) == np.asarray(values, float)))


@dataclasses.dataclass
class Precision:
    """The rounding unit of a function's values, as far as they have shown it.

    `float(loss(x))` hides that JAX worked in float32. It shows in values that have no
    further digits, at points that do.
    """

    declared: float = _DOUBLE
    short: int = 0
    long: bool = False

    def note(self, x: np.ndarray, f: np.float64, dtype: Any) -> None:
        if jnp.issubdtype(dtype, jnp.floating):
            self.declared = max(self.declared, float(jnp.finfo(dtype).eps))
        if not self.long and np.isfinite(f) and f != 0:
            self.long = not _fits_single(f)
            self.short += not _fits_single(x)

    @property
    def eps(self) -> float:
        return max(self.declared, _SINGLE if self.short > 1 and not self.long else 0)


@dataclasses.dataclass
class HostObjective:
    """`fun` and `jac` as SciPy takes them. Each call gets its own copy of x.

    With no `jac`, a function that returns a JAX array is differentiated by JAX if it
    can be. Any other is differenced inside the bounds: forward while `coarse`, and
    to second order after that.

    Attributes:
        step: The absolute step for differences, or None.
        relative_step: The step as a share of |x|, or None.
    """

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    jac: Callable[..., Any] | None
    lower: np.ndarray
    upper: np.ndarray
    step: Any = None
    relative_step: Any = None
    coarse: bool = False
    begins_coarse: bool = True
    traceable: bool = False
    precision: Precision = dataclasses.field(default_factory=Precision)
    nfev: int = 0
    njev: int = 0

    def __call__(self, x: np.ndarray, f: Any = None) -> tuple[Any, np.ndarray]:
        """The value, unless it is given, and the gradient."""
        self.njev += 1
        if self.traceable:
            return self._by_jax(x)
        f = self._value(x) if f is None else f
        if self.jac is not None:
            return f, _as_gradient(self.jac(x.copy(), *self.args), x)
        if self.traceable:
            try:
                return self._by_jax(x)
            except (TypeError, ValueError, IndexError, AttributeError):
                self.traceable = False  # An error of its own will come again below.
        self.coarse |= self.begins_coarse and self.njev == 1
        while True:  # The differences may show that their step was too short.
            eps, g = self.eps, self.differences(self._value, x, f, self.eps)
            if eps == self.eps:
                return f, g

    @property
    def eps(self) -> float:
        return self.precision.eps

    @property
    def differenced(self) -> bool:
        return self.jac is None and not self.traceable

    def _value(self, x: np.ndarray) -> np.float64:
        self.nfev += 1
        output = self.fun(x.copy(), *self.args)
        try:
            f = np.asarray(output).reshape(())
            value = np.float64(float(f.item()))
        except (TypeError, ValueError):
            raise ValueError(
                f"fun must return one real number; got {output!r}. If it returns the "
                "gradient too, pass jac=True."
            ) from None
        if self.nfev == 1:
            self.traceable = self.jac is None and isinstance(output, jax.Array)
        self.precision.note(x, value, f.dtype)
        return value

    def _by_jax(self, x: np.ndarray) -> tuple[np.float64, np.ndarray]:
        self.nfev += 1
        f, g = jax.value_and_grad(lambda x: self.fun(x, *self.args).reshape(()))(x)
        self.precision.note(x, np.float64(f), f.dtype)
        return np.float64(f), np.asarray(g, float)

    def _offsets(self, x: np.ndarray, eps: float) -> list[np.ndarray]:
        """One or two steps for each variable, all inside the bounds."""
        h = eps ** (1 / 2 if self.coarse else 1 / 3) * np.maximum(np.abs(x), 1)
        if self.step is not None or self.relative_step is not None:
            given = self.relative_step * np.abs(x) if self.step is None else self.step
            h = np.where(x + given != x, np.abs(given), h)
        down, up = x - self.lower, self.upper - x
        reach = 1 if self.coarse else 2
        upward = up >= np.minimum(down, reach * h)
        inward = np.where(
            upward, np.minimum(h, up / reach), -np.minimum(h, down / reach)
        )
        if self.coarse:
            return [inward]
        central = (down >= h) & (up >= h)
        return [np.where(central, h, inward), np.where(central, -h, 2 * inward)]

    def differences(
        self, value: Callable[[np.ndarray], Any], x: np.ndarray, f: Any, eps: float
    ) -> np.ndarray:
        """A row of slopes for each variable, of a function that is `f` at x."""
        if not np.isfinite(f).all():
            return np.full((x.size, *np.shape(f)), np.nan)
        offsets = self._offsets(x, eps)
        # Where the function fails at an offset, the next of these stands in.
        spares = [share * offsets[0] for share in _SPARES]
        places = [np.clip(x + h, self.lower, self.upper) for h in offsets + spares]
        g, moved = np.zeros((x.size, *np.shape(f))), x.copy()
        for i, start in enumerate(x.tolist()):
            values: dict[float, Any] = {}
            tried, failed = {0.0}, 0  # A fixed variable has no room at all.
            for k, place in enumerate(places):
                moved[i] = place[i]
                h = float(place[i]) - start
                wanted = k < len(offsets) or (failed and len(values) < len(offsets))
                if h in tried or not wanted:
                    continue
                tried.add(h)
                if np.isfinite(found := value(moved)).all():
                    values[h] = found
                else:
                    failed += 1
            moved[i] = start
            g[i] = _slope(f, values) if values or not failed else np.nan
        return g


def _slope(f: Any, values: dict[float, Any]) -> Any:
    """From the values at none, one or two offsets."""
    with np.errstate(all="ignore"):
        slopes = {h: (value - f) / h for h, value in values.items()}
        if len(slopes) < 2:
            return sum(slopes.values())
        (h, first), (k, second) = slopes.items()  # Each is g + h f''/2.
        return (k * first - h * second) / (k - h)


def _as_gradient(output: Any, x: np.ndarray) -> np.ndarray:
    g = np.array(output, float).reshape(-1)
    if g.shape != x.shape:
        raise ValueError(
            f"jac must return {x.size} numbers, one for each variable; got shape "
            f"{np.shape(output)}."
        )
    return g
