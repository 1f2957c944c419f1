"""The rules for eta and for the scaling: functions of a, b and c alone.

Equation numbers are those of Luksan and Spedicato (2000); "1993" is Dennis and
Wolkowicz. A rule for eta sees a and c of the matrix (gamma / rho) H, so that the
papers' rho / gamma is 1 in it. Products such as ac are taken as ratios, since they
would overflow float32.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array


@dataclasses.dataclass(frozen=True)
class Scalars:
    """a = y'Hy, b = s'y and c = s'Bs in n variables. Only a rule that reads c pays."""

    a: Array
    b: Array
    find_c: Callable[[], Array]
    n: int
    unscaled: "Scalars | None" = None

    @functools.cached_property
    def c(self) -> Array:
        return self.find_c()

    @functools.cached_property
    def excess(self) -> Array:
        """ac / b^2 - 1: zero if s and Hy are parallel. Scaling leaves it alone."""
        if self.unscaled is not None:
            return self.unscaled.excess
        return jnp.maximum(self.a / self.b * (self.c / self.b) - 1, 0)

    @functools.cached_property
    def spread(self) -> Array:
        """1 - b^2 / ac."""
        return self.excess / (1 + self.excess)

    def scaled(self, ratio: Any) -> "Scalars":
        return Scalars(self.a * ratio, self.b, lambda: self.c / ratio, self.n, self)


def dual(q: Scalars, eta: Any) -> Array:
    """(2.16): the beta of the direct form for this eta, and the eta for a beta."""
    return (1 - eta) / (1 + eta * q.excess)


def _sr1(q: Scalars) -> Array:
    return q.b / (q.b - q.a)


def _conditioned(q: Scalars) -> Array:
    return q.b / q.a * (1 - q.b / q.c) / q.spread  # (2.22)


def _davidon(q: Scalars) -> Array:
    return jnp.where(q.b / q.a + q.b / q.c <= 2, _conditioned(q), _sr1(q))


def _byrd_liu_nocedal(q: Scalars) -> Array:
    return jnp.maximum(0, jnp.sqrt(q.c / q.a) - (1 - q.spread)) / q.spread


def _al_baali(q: Scalars) -> Array:
    """Al-Baali (1998) chooses beta, before the scaling and within safe limits."""
    q = q.unscaled or q
    least = jnp.minimum(1, q.b / q.c / (1 + jnp.sqrt(q.spread)))
    beta = jnp.minimum(1 / least, q.b / q.c - 1)
    return dual(q, jnp.maximum((least - 1) / q.excess, beta))


ETAS: dict[str, Callable[[Scalars], Any]] = {
    "bfgs": lambda q: 1.0,  # (2.13)
    "dfp": lambda q: 0.0,  # (2.12)
    "sr1": _sr1,  # (2.14)
    "hoshino": lambda q: q.b / (q.b + q.a),  # (2.20)
    "oren-spedicato": lambda q: 1 / (1 + jnp.sqrt(1 + q.excess)),
    "davidon": _davidon,  # (2.22), (2.23)
    "preconvex": lambda q: 1 + 1 / jnp.sqrt(q.spread),  # (2.26)
    "sr1-bfgs": lambda q: jnp.maximum(1, _sr1(q)),  # (2.27), (2.28)
    "byrd-liu-nocedal": _byrd_liu_nocedal,  # (2.33)
    "omega": lambda q: 1 - (q.a - q.b) / (q.a + (q.n - 2) * q.b) / q.spread,  # 1993
    "omega-dual": lambda q: _conditioned(q) / (q.n - 1),  # 1993, Corollary 3.1
    "al-baali": _al_baali,
}
NEVER_NEGATIVE = {"bfgs", "dfp", "hoshino", "sr1-bfgs"}


def safe(q: Scalars, eta: Any, never_negative: bool) -> Any:
    """eta, or 1 where rounding would swamp the update or H+ would be indefinite."""
    if never_negative and not isinstance(eta, Array):
        return eta
    margin = float(jnp.finfo(q.b.dtype).eps) ** 0.5
    sound = jnp.abs(eta) < 1 / margin
    if not never_negative:
        sound &= (eta >= 0) | (1 + eta * q.excess > margin)  # (2.18)
    return jnp.where(sound, eta, 1).astype(q.b.dtype)


def after_weak(kind: str, q: Scalars, rule: Callable[[Scalars], Any]) -> Array:
    """The eta of a weak secant update followed by `rule` (1993, section 4).

    A weak update adds a multiple of ss' or of Hyy'H to H, to make a or c equal b.
    The first leaves the BFGS update as it was and the second the DFP update, and
    either divides the distance from it by the factor that a gains or loses.
    """
    a, b = q.a, q.b
    weak_a, weak_c = {
        "direct": lambda: (a + b * (1 - b / q.c), lambda: b),
        "inverse": lambda: (b, lambda: q.c - b * (b / a - 1)),
        "bfgs": lambda: (b, lambda: q.c / (1 + (1 - a / b) * (q.c / b))),
        "dfp": lambda: (a / (1 + (1 - q.c / b) * (a / b)), lambda: b),
    }[kind]()
    eta = rule(Scalars(weak_a, b, weak_c, q.n))
    if kind in ("direct", "bfgs"):
        return 1 + (eta - 1) * (a / weak_a)
    return eta * (weak_a / a)


def _al_baali_ratio(q: Scalars, eta: Any, first: Array) -> Array:
    beta = dual(q, eta)
    sigma, short = 1 + beta * q.excess, jnp.minimum(1, q.b / q.c)
    root = sigma ** (1 / jnp.minimum(1.0 - q.n, -1))
    tau = jnp.where(
        beta <= 0,
        jnp.minimum(short * root, sigma),
        short * jnp.minimum(root, 1 / beta),
    )
    return jnp.where(first, q.b / q.a * sigma, 1 / tau)  # The first is (2.24).


#: gamma / rho, from the scalars, the eta that they give, and whether H is new.
RATIOS: dict[str, Callable[[Scalars, Callable[[], Any], Array], Array]] = {
    "b/a": lambda q, *_: q.b / q.a,  # (2.8)
    "c/b": lambda q, *_: q.c / q.b,  # (2.9)
    "sqrt(c/a)": lambda q, *_: jnp.sqrt(q.c / q.a),  # (2.10)
    "optimal": lambda q, eta, _: q.c / q.b / (1 + eta() * q.excess),  # (2.24)
    "sr1": lambda q, *_: q.b / q.a / (1 + jnp.sqrt(q.spread)),  # (2.25)
    "al-baali": lambda q, eta, first: _al_baali_ratio(q, eta(), first),
}

#: The strategies that have an interval, and the one that each takes by default. The
#: survey gives none. Ours reach further up than down, since an H that is too large is
#: cut by the search at once, and one that is too small takes many steps to grow.
INTERVALS = {"clipped": (1.0, 6.0), "interval": (0.7, 6.0), "controlled": (0.4, 2.5)}
SCALINGS = ("none", "first", "every", *INTERVALS)


def later_ratio(
    scaling: str, q: Scalars, ratio: Array, interval: tuple[float, float] | None
) -> Any:
    """What a strategy makes of the computed ratio after the first update."""
    if scaling not in INTERVALS:
        return ratio if scaling == "every" else 1
    low, high = interval or INTERVALS[scaling]
    if scaling == "clipped":
        return jnp.clip(ratio, low, high)
    wanted = (ratio >= low) & (ratio <= high)
    if scaling == "controlled":
        # The share of the slope left after a unit step: is that too short or long?
        left = 1 - q.b / q.c
        wanted &= (jnp.abs(left) > 0.4) & ((left > 0) == (ratio > 1))
    return jnp.where(wanted, ratio, 1)
