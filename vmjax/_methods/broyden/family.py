"""The settings that every form of the Broyden class shares, and what they imply."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any, Literal, get_args

import jax.numpy as jnp
from jax import Array

from vmjax._core.settings import (
    array_field,
    check_between,
    check_choice,
    check_integer,
    settings,
    updated,
)
from vmjax._core.types import Numbers, PyTree
from vmjax._linalg.vectors import dot, epsilon, length
from vmjax._methods.broyden import rules
from vmjax._methods.broyden.rules import Scalars
from vmjax._methods.initial import MAX_DENSE_SIZE, check_dense_size, pack_initial
from vmjax._methods.protocol import Method, Pair
from vmjax._methods.traits import InBox, Steps, Traits
from vmjax._problem.layout import Layout

_Scaling = Literal["none", "first", "every", "clipped", "interval", "controlled"]
_Ratio = Literal["b/a", "c/b", "sqrt(c/a)", "optimal", "sr1", "al-baali"]
_Weak = Literal["direct", "inverse", "bfgs", "dfp"]
_Secant = Literal["plain", "nonquadratic", "modified", "two-step"]
_Eta = Literal[
    "bfgs", "dfp", "sr1", "hoshino", "oren-spedicato", "davidon", "preconvex",
    "sr1-bfgs", "byrd-liu-nocedal", "omega", "omega-dual", "al-baali",
]  # fmt: skip


def multiple(s: Array, d: Array) -> tuple[Array, Array]:
    """The t for which t d is nearest s, and whether that is s up to rounding."""
    size = length(d)
    t = dot(s, d / size) / size
    return t, length(s - t * d) <= epsilon(s) ** 0.5 * length(s)


@settings
class Family(Method):
    """See `Broyden`."""

    eta: float | _Eta | str | Callable[..., Any] = 1.0
    scaling: _Scaling | str | Callable[..., Any] = "clipped"
    ratio: _Ratio | str = "b/a"
    interval: tuple[float, float] | None = None
    weak: _Weak | str | None = None
    secant: _Secant | str = "plain"
    descent: float | None = None
    form: Literal["inverse", "product"] | str = "inverse"
    basis: Numbers | None = array_field()
    initial: PyTree = array_field()
    max_size: int = MAX_DENSE_SIZE

    def __post_init__(self) -> None:
        if isinstance(self.eta, str):
            check_choice("eta", self.eta, rules.ETAS)
        elif not callable(self.eta):
            check_between("eta", self.eta, -math.inf, math.inf)
            object.__setattr__(self, "eta", float(self.eta))
        if not callable(self.scaling):
            check_choice("scaling", self.scaling, rules.SCALINGS)
        check_choice("ratio", self.ratio, rules.RATIOS)
        check_choice("weak", self.weak, (None, *get_args(_Weak)))
        check_choice("secant", self.secant, get_args(_Secant))
        check_choice("form", self.form, ("inverse", "product"))
        check_integer("max_size", self.max_size, 1)
        if self.descent is not None:
            check_between("descent", self.descent, 0, 1)
        if self.interval is not None:
            self._check_interval(self.interval)
        if self.eta == "sr1" and (self.scaling, self.ratio) == ("every", "b/a"):
            raise ValueError(
                'Scaling by b/a makes the SR1 update divide by zero. Use ratio="sr1".'
            )

    def _check_interval(self, interval: Any) -> None:
        if self.scaling not in rules.INTERVALS:
            raise ValueError(
                f"interval goes with a scaling among {list(rules.INTERVALS)}; got "
                f"scaling={self.scaling!r}."
            )
        two = isinstance(interval, tuple | list) and len(interval) == 2
        real = two and all(isinstance(end, numbers.Real) for end in interval)
        if not (real and 0 < interval[0] <= 1 <= interval[1]):
            raise ValueError(
                "interval must be (low, high) with 0 < low <= 1 <= high; got "
                f"{interval!r}."
            )
        object.__setattr__(self, "interval", tuple(map(float, interval)))

    @property
    def _factored(self) -> bool:
        return self.form == "product" or self.basis is not None

    @property
    def traits(self) -> Traits:
        # (2.25) shrinks H at each step, which only an accurate search makes good.
        shrinks = (self.scaling, self.ratio) == ("every", "sr1")

        return Traits(
            limited_memory=False,
            needs_yy=False,
            steps=Steps.ACCURATE_LINE if shrinks else Steps.LINE,
            has_model=True,
            in_box=InBox.NEVER if self._factored else InBox.BY_SEARCH,
            looks_inside=self.basis is not None,
        )

    def prepare(self, layout: Layout) -> Any:
        check_dense_size(layout, self.max_size, "Broyden")
        initial = pack_initial(self.initial, layout, allow_matrix=True)
        return updated(self, initial=initial)

    def recast(self, form: type["Family"]) -> "Family":
        """The same settings in another form."""
        given = {f.name: getattr(self, f.name) for f in dataclasses.fields(form)}
        return form(**given)

    def _rule(self, q: Scalars) -> Any:
        if isinstance(self.eta, str):
            return rules.ETAS[self.eta](q)
        if callable(self.eta):
            return _one_number("eta", self.eta(q.a, q.b, q.c), q.b)
        return self.eta

    def _eta(self, q: Scalars) -> Any:
        constant = isinstance(self.eta, float) and self.eta >= 0
        never_negative = self.weak in (None, "inverse") and (
            constant or self.eta in rules.NEVER_NEGATIVE
        )
        if self.weak is None:
            return rules.safe(q, self._rule(q), never_negative)
        return rules.safe(q, rules.after_weak(self.weak, q, self._rule), never_negative)

    def _ratio(self, q: Scalars, updates: Array) -> Array:
        if self.scaling == "none":
            return jnp.ones_like(q.b)
        if callable(self.scaling):
            ratio = _one_number("scaling", self.scaling(q.a, q.b, q.c, updates), q.b)
        else:
            first = updates == 0
            ratio = rules.RATIOS[self.ratio](q, lambda: self._eta(q), first)
            later = rules.later_ratio(self.scaling, q, ratio, self.interval)
            ratio = jnp.where(first, ratio, later)
            if self.ratio == "b/a":
                return ratio
        return jnp.where((ratio > 0) & jnp.isfinite(ratio), ratio, 1)

    def parameters(self, q: Scalars, updates: Array) -> tuple[Any, Array]:
        """eta and gamma / rho."""
        ratio = self._ratio(q, updates)
        return self._eta(q.scaled(ratio)), ratio

    def direction(self, g: Array, hg: Array) -> Array:
        """-Hg, turned towards -g by (2.19) if it is too near a right angle to it."""
        if self.descent is None:
            return -hg
        size, u = length(hg), g / length(g)
        lack = self.descent * size - jnp.minimum(dot(u, hg), 0)
        return -jnp.where(dot(u, hg) < self.descent * size, hg + lack * u, hg)

    def is_straight(self, pair: Pair) -> bool:
        """Whether Bs = -t g for the s of the secant condition."""
        return pair.own and self.descent is None and self.secant != "two-step"


def _one_number(name: str, value: Any, like: Array) -> Array:
    if value is None or isinstance(value, str | tuple) or jnp.shape(value) != ():
        raise TypeError(f"The function for {name} must return one number; got {value}.")
    return jnp.asarray(value, like.dtype)
