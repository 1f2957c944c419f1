"""Variable metric corrections to the Gauss-Newton matrix.

Section 4 of Luksan and Spedicato (2000). The Hessian is N + C, where N = J'J, and C
is the sum of each residual times its own Hessian. z is an estimate of Cs.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from vmjax._core.settings import check_between
from vmjax._linalg.factorizations import gram
from vmjax._linalg.vectors import combine, dot, epsilon, length, matmul, products
from vmjax._methods.protocol import Pair
from vmjax._problem.residuals import Fit, weighted


class Step(NamedTuple):
    """An accepted step, and the fits at its two ends."""

    s: Array
    y: Array
    old: Fit
    new: Fit
    normal: Array  # N at the new end
    scale: Array  # the scaling of the variables


def check_switch(switch: Any) -> None:
    if isinstance(switch, bool) or switch != 1:
        check_between("switch", switch, 0, 1)


def is_slow(pair: Pair, switch: float) -> Array:
    """(4.4): whether the step lowered the cost by at most this share of it."""
    assert pair.previous is not None
    return pair.usable & (pair.decrease <= switch * pair.previous.f)


def secant(choice: str, step: Step) -> Array:
    """z. The printed (4.7) is garbled; it is y - J+'J+ s."""
    s, y, old, new = step[:4]
    if choice == "new":  # (4.7)
        return y - matmul(step.normal, s)
    if choice == "old":  # (4.8)
        columns = weighted(old)[1]
        return y - products(columns, combine(s, columns))
    z = products(new.jacobian - old.jacobian, new.influence)  # (4.10)
    if new.weights is None or old.weights is None:
        return z
    # A loss adds curvature of its own, seen in the change of the weights.
    return z + products(new.jacobian, (new.weights - old.weights) * old.residuals)


def shrinkage(choice: str, step: Step, curvature: Array, wanted: Array) -> Array:
    """1/gamma, the factor on C before an update, given s'Cs and s'z."""
    if choice == "none":
        return jnp.ones_like(wanted)
    if choice == "residual":
        old, new = weighted(step.old)[0], weighted(step.new)[0]
        factor = dot(new, old) / dot(old, old)
    elif choice == "clipped":
        factor = jnp.minimum(jnp.abs(wanted / curvature), 1)
    else:
        factor = wanted / curvature
    return jnp.where(jnp.isfinite(factor) & (factor >= 0), factor, 1)


def _kept_if(sound: Array, change: Array) -> Array:
    return jnp.where(sound & jnp.all(jnp.isfinite(change)), change, 0)


def structured(update: str, step: Step, c: Array, z: Array) -> Array:
    """C+ by (4.5) or (4.6), so that C+ s = z; C itself if the update is unsafe."""
    s, scale = step.s, step.scale
    ns, cs = matmul(step.normal, s), matmul(c, s)
    error, y, bs = z - cs, ns + z, ns + cs
    if update == "sr1":
        v = error
    elif update == "psb":
        v = s * scale * scale  # v = s, in the scaled variables
    elif update == "dfp":
        v = y
    else:  # N + C may be indefinite; where s shows that, this is DFP.
        v = y + jnp.where(dot(s, bs) > 0, jnp.sqrt(dot(y, s) / dot(s, bs)), 0) * bs
    along = dot(s, v)
    least = epsilon(s) ** 0.5 * length(s * scale) * length(v / scale)
    sound = (jnp.abs(along) if update == "sr1" else along) > least
    v = v / along
    half = jnp.outer(error - dot(error, s) / 2 * v, v)
    return c + _kept_if(sound, half + half.T)


def bfgs(step: Step, b: Array) -> Array:
    """B+ by (2.17); B itself if s'y is not positive."""
    s, y = step.s, step.y
    bs = matmul(b, s)
    curvature = dot(s, bs)
    lost = jnp.where(curvature > 0, jnp.outer(bs, bs / curvature), 0)
    return b + _kept_if(dot(s, y) > 0, jnp.outer(y, y / dot(s, y)) - lost)


def factorized(step: Step, extra: Array, z: Array) -> Array:
    """L+' by (4.11), from L', so that (J+ + L+)'(J+ + L+) s = J+'J+ s + z."""
    s, y = step.s, matmul(step.normal, step.s) + z
    columns = weighted(step.new)[1] + extra
    image = combine(s, columns)
    size = length(image)
    image = image / size
    change = jnp.outer(y / jnp.sqrt(dot(s, y)) - products(columns, image), image)
    return extra + _kept_if(dot(s, y) > 0, change)


def correct(rule: Any, step: Step, learnt: Any, slow: Array) -> tuple[Any, Array]:
    """What is now learnt, and the corrected matrix B, by the settings in `rule`."""
    s, normal = step.s, step.normal
    if rule.correction == "simple":
        return None, bfgs(step, normal)
    if rule.correction == "cumulative":
        b = jnp.where(slow, bfgs(step, learnt), normal)
        return b, b

    z = secant(rule.secant, step)
    if rule.correction == "factorized":
        columns = weighted(step.new)[1]
        extra = combine(s, learnt)
        curvature = dot(extra, 2 * combine(s, columns) + extra)
        factor = shrinkage(rule.scaling, step, curvature, dot(s, z))
        learnt = factorized(step, factor * learnt, z)
        return learnt, gram(columns + learnt)

    # (4.12) and (4.13) are the structured updates of |r|T, with the old r.
    before = after = jnp.ones((), s.dtype)
    if rule.correction == "totally-structured":
        before, after = (length(weighted(end)[0]) for end in (step.old, step.new))
    c = before * learnt
    c *= shrinkage(rule.scaling, step, dot(s, matmul(c, s)), dot(s, z))
    learnt = structured(rule.update, step, c, z) / before
    return learnt, normal + after * learnt
