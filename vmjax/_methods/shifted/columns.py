"""What tells the limited-memory shifted updates apart: one column.

With A = UU', every update of Vlcek and Luksan (2002), section 4, changes U only
in the plane of u = U'y and w = U'Bs. Take unit vectors e1 along u and e2 across it,
so that w = w1 e1 + w2 e2. Then U e1 = Ay / sqrt(abar), and v = U e2 is their
v2 / sqrt(abar dbar). Their general form (4.24) replaces these two columns:

    U e1 -> st sqrt(rho / bt),    U e2 -> q, any vector with q'y = 0.

q = v is shifted DFP. Shifted BFGS would need both v and

    omega = st sqrt(abar) / bt - U e1,

and most rules settle for a combination of the two. The type 1 updates have this
form too: q is the image, under (4.17), of the unit vector across w.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vmjax._linalg.vectors import Vector, dot, epsilon
from vmjax._methods.protocol import Pair


class Plane(NamedTuple):
    """All that a rule may use, before the shift is chosen."""

    pair: Pair
    zeta: Array
    ue1: Vector
    v: Vector
    bs: Vector  # Bs
    u1: Array  # sqrt(abar)
    w1: Array  # bbar / sqrt(abar)
    w2: Array  # sqrt(dbar / abar)

    @property
    def a(self) -> Array:
        return self.zeta * self.pair.yy + self.u1**2

    @property
    def hy(self) -> Vector:
        return self.pair.y * self.zeta + self.ue1 * self.u1


class Shifted(NamedTuple):
    """And what follows from the shift."""

    mu: Array
    st: Vector
    bt: Array
    rho: Array
    eta: Array
    omega: Vector  # for eta = 1


def _blend(plane: Plane, shifted: Shifted, alpha: Array, beta: Array) -> Vector:
    """alpha sqrt(eta) omega + beta v, with (alpha, beta) brought to unit length."""
    length = jnp.hypot(alpha, beta)
    alpha = jnp.where(length > 0, alpha / length, 0)
    beta = jnp.where(length > 0, beta / length, 1)
    return shifted.omega * (alpha * jnp.sqrt(shifted.eta)) + plane.v * beta


def _type_one(plane: Plane, shifted: Shifted, sign: Array) -> Vector:
    length = jnp.hypot(plane.w1, plane.w2)  # sqrt(cbar)
    ratio = sign * plane.u1 / jnp.sqrt(shifted.rho * shifted.bt)
    divisor = length + ratio * plane.w1  # (cbar + theta bbar) / sqrt(cbar)
    alpha, beta = plane.w2 / divisor, (plane.w1 + ratio * length) / divisor
    return shifted.omega * alpha + plane.v * beta


def t1(plane: Plane, shifted: Shifted) -> Vector:
    """(4.17), with theta > 0 unless its denominator then cancels to nothing."""
    length = jnp.hypot(plane.w1, plane.w2)
    divisor = length + plane.u1 * plane.w1 / jnp.sqrt(shifted.rho * shifted.bt)
    lost = jnp.abs(divisor) <= epsilon(plane.v) ** 0.5 * length
    return _type_one(plane, shifted, jnp.where(lost, -1, jnp.ones_like(length)))


def var1(plane: Plane, shifted: Shifted) -> Vector:
    """(4.17), with theta of the sign of bbar."""
    return _type_one(plane, shifted, jnp.copysign(1, plane.w1))


def var2(plane: Plane, shifted: Shifted) -> Vector:
    """Shifted BFGS, less the column along w."""
    return _blend(plane, shifted, plane.w2, plane.w1)


def sbc(plane: Plane, shifted: Shifted) -> Vector:
    """(4.28) with the minus sign, written so that nothing cancels for small eta."""
    pair, a = plane.pair, plane.a
    excess = (a / pair.b) * (dot(pair.s, plane.bs) / pair.b) - 1  # delta / b^2
    apart = excess > epsilon(plane.v) ** 0.5
    factor = -(1 + jnp.sqrt(1 + shifted.eta * excess)) / excess * plane.w2 / pair.b
    return plane.v + (pair.s * (a / pair.b) - plane.hy) * jnp.where(apart, factor, 0)


def sbc_shift(plane: Plane) -> Array:
    """(4.29)."""
    ratio = plane.u1 * jnp.sqrt(plane.pair.b) / (plane.zeta * plane.pair.yy)
    eps = epsilon(plane.v)
    return jnp.clip(2 / (1 + jnp.hypot(1, 2 * ratio)), eps, 1 - eps**0.5)


def snsbc(plane: Plane, shifted: Shifted) -> Vector:
    """q2 = w hat."""
    return shifted.omega * jnp.sqrt(shifted.eta)


def nsbc(plane: Plane, shifted: Shifted) -> Vector:
    """The nearest qq' to eta omega omega' + vv', by (4.39) and (4.42)."""
    omega, v, eta = shifted.omega, plane.v, shifted.eta
    half = (eta * dot(omega, omega) - dot(v, v)) / 2
    cross = jnp.sqrt(eta) * dot(omega, v)
    large = jnp.abs(half) + jnp.hypot(half, cross)
    alpha, beta = jnp.where(half > 0, large, cross), jnp.where(half > 0, cross, large)
    return _blend(plane, shifted, alpha, beta)


def dvsbc(plane: Plane, shifted: Shifted) -> Vector:
    """(4.33): the next direction is that of the shifted Broyden update."""
    pair = plane.pair
    if pair.own:  # Bs = -t (g+ - y)
        st_bs = pair.t * (shifted.bt - dot(shifted.st, pair.g))
    else:
        st_bs = dot(shifted.st, plane.bs)
    omega_bs = plane.u1 * (st_bs / shifted.bt) - plane.w1
    return _blend(plane, shifted, jnp.sqrt(shifted.eta) * omega_bs, plane.w2)
