"""One iteration of the subspace methods.

In the order of Buhmann and Siegel (2020), Algorithm 7: store the step, project the
new gradient, add it to the basis, update h, and discard a vector if there are too
many. The stored vectors are read twice, for the projection and for the direction.
One slot is always empty, and the new gradient waits there until its fate is known.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vmjax._linalg import vectors
from vmjax._linalg.vectors import Stack, Vector, dot, each, epsilon, matmul
from vmjax._methods.initial import geometric_mean
from vmjax._methods.protocol import Pair
from vmjax._methods.reduced import turning
from vmjax._methods.reduced.frame import (
    Frame,
    border,
    isolate,
    last_pivot,
    pick,
    place,
    remove,
)
from vmjax._methods.updates import count, rank_two


class Rules(NamedTuple):
    """The settings of `Subspace`."""

    memory: int
    basis: str
    scaling: str
    tolerance: float
    dependent: str
    discard: str
    eta: float

    @property
    def turns(self) -> bool:
        """Whether an iteration may rewrite all the stored vectors."""
        return self.dependent == "tilt" or self.discard == "reflect-least"

    def least(self, v: Vector) -> float:
        """The least share of v'v that a new basis vector must add."""
        # Without the orthonormal vectors, that share comes from a subtraction.
        noise = epsilon(v) if self.basis == "orthonormal" else epsilon(v) ** 0.5
        return max(self.tolerance**2, noise)


class SubspaceState(NamedTuple):
    rows: Stack  # (memory + 1, n): the stored vectors
    frame: Frame
    zeta: Array  # H outside the basis: the paper's tau
    pending: Array  # the newest row is a gradient, which the next step replaces
    updates: Array  # since the last reset or restart


def step(
    rules: Rules, state: SubspaceState, pair: Pair
) -> tuple[SubspaceState, Vector]:
    g, usable = pair.g, pair.usable
    rows, frame, zeta, ss = _take_step(rules, state, pair)
    # If the next step may be any vector, an unusable pair need not touch the basis.
    active = usable | pair.reset | pair.own

    # Project the gradient: (2.33) and (2.31).
    index = jnp.argmin(frame.order)
    spare, rows = frame.slot(index), vectors.write_row(rows, index, g)
    with_g = vectors.products(rows, g)
    gg = pick(with_g, spare)
    frame = frame._replace(old_g=frame.g, g=matmul(with_g, frame.duals))
    frame = _forget(frame, pair.reset)
    least, room = rules.least(g) * gg, frame.size < vectors.size(g)
    if rules.basis == "orthonormal":  # (2.17)
        residual = g - vectors.combine(matmul(frame.duals, frame.g), rows)
        outside = dot(residual, residual)
    else:
        outside = gg - matmul(frame.g, frame.g)
    new, old = active & room & (outside > least), active & room & (outside <= least)

    # Make room for it, where the rule acts before the update.
    restart = jnp.bool_(False)
    if rules.dependent == "restart":
        restart |= old & (count(state.updates, pair, usable) >= rules.memory)
    if rules.discard == "restart":
        restart |= new & (frame.size >= rules.memory)
    if "restart" in (rules.dependent, rules.discard):
        frame, outside = _forget(frame, restart), jnp.where(restart, gg, outside)
        new |= restart & (gg > 0)
        if rules.basis == "orthonormal":
            residual = vectors.select(restart, g, residual)
        if rules.scaling == "first":
            zeta = jnp.where(restart & usable, ss / pair.b, zeta)
    column, sg = jnp.where(spare, zeta, 0), 0 * zeta  # sg is s'g outside the basis.
    if rules.dependent == "exchange":
        at = turning.best_exchange(frame, least - outside) & old
        frame = isolate(frame, at)
        outside, new = outside + pick(frame.g, at) ** 2, new | at.any()
        sg += pick(frame.s * frame.g, at)
        frame = remove(frame, at, rules.discard == "hessian")
    if rules.discard == "reflect-oldest":
        at = frame.oldest() & new & (frame.size >= rules.memory)
        frame = isolate(frame, at)
        outside += pick(frame.g, at) ** 2
        sg += pick(frame.s * frame.g, at)
        column = jnp.where(at.any(), turning.inherited(frame, at, spare), column)
        frame = remove(frame, at, False)
    if rules.turns:
        tilt = old & (rules.dependent == "tilt")
        reflect = (
            new & (frame.size >= rules.memory) & (rules.discard == "reflect-least")
        )
        rows, frame = turning.turn(rows, frame, spare, outside, tilt, reflect)
        new &= ~reflect

    # Add it: (2.34)-(2.40).
    at, length = spare & new, jnp.sqrt(outside)
    if pair.own:  # The old gradient has a part along the new vector if it was skipped.
        left = gg - dot(pair.y, g) - matmul(frame.g, frame.old_g)
        frame = frame._replace(old_g=jnp.where(at, left / length, frame.old_g))
    frame = frame._replace(
        s=jnp.where(at, sg / length, frame.s),
        g=jnp.where(at, length, frame.g),
        h=border(frame.h, at, column),
    )
    if rules.basis == "orthonormal":
        rows = vectors.write_row(rows, index, vectors.select(new, residual, g))
        frame = place(frame, at, jnp.where(at, length, 0))
    else:
        frame = place(frame, at, frame.g)

    if pair.own:
        y = frame.g - frame.old_g
    else:
        y = matmul(vectors.products(rows, pair.y), frame.duals)
    frame = frame._replace(h=_update(frame.h, frame.s, y, rules.eta, usable))
    if rules.discard in ("oldest", "hessian", "qr"):
        frame = _trim(rules, frame)

    d = -matmul(frame.h, frame.g)
    weights = matmul(frame.duals, d)
    if not pair.own:  # -zeta (g - QQ'g), which a skipped gradient goes without.
        outer = zeta * jnp.where(spare, -1, matmul(frame.duals, frame.g))
        weights += jnp.where(active, 0, outer)
    state = SubspaceState(
        rows=rows,
        frame=frame._replace(s=d),
        zeta=zeta,
        pending=(new | (state.pending & ~usable & ~pair.reset & ~restart))
        & (rules.basis == "steps"),
        updates=jnp.where(restart, 0, count(state.updates, pair, usable)),
    )
    return state, vectors.combine(weights, rows)


def _take_step(
    rules: Rules, state: SubspaceState, pair: Pair
) -> tuple[Stack, Frame, Array, Array]:
    """Find the coordinates of s, and store s if need be. Returns zeta and s's too."""
    rows, frame, pending = state.rows, state.frame, state.pending & pair.usable
    if pair.own:
        s = pair.t * frame.s
        ss = matmul(s, s)
    else:
        s = matmul(vectors.products(rows, pair.s), frame.duals)
        ss = dot(pair.s, pair.s)
    zeta = _scale(rules, state, pair, ss)
    rescale = jnp.where(pair.usable & (state.updates == 0), zeta / state.zeta, 1)
    frame = frame._replace(s=s, h=frame.h * rescale)
    if pair.own and rules.basis != "steps":
        return rows, frame, zeta, ss

    # Step 2a: s replaces the gradient that it came from, unless that would leave
    # the stored vectors nearly dependent.
    at = frame.newest() & pending
    frame = isolate(frame, at)
    least = epsilon(pair.s) ** 0.5
    if pair.own:
        at &= frame.s**2 > least * ss
    else:
        # Any other s may leave the span. The basis then turns to hold it or, if it
        # has no gradient to replace, gains a vector.
        rest = jnp.where(at, 0, frame.s)
        outside = ss - matmul(rest, rest)
        grow = ~pending & (outside > max(least, rules.tolerance**2) * ss)
        grow &= pair.usable & (frame.size < vectors.size(pair.s))
        spare = frame.slot(jnp.argmin(frame.order)) & grow
        at = (at & (outside > least * ss)) | spare
        frame = frame._replace(
            s=jnp.where(at, jnp.copysign(jnp.sqrt(outside), frame.s), frame.s),
            h=border(frame.h, spare, jnp.where(spare, zeta, 0)),
        )
    # An s that is not kept goes to the empty slot: a masked write would cost a copy.
    index = jnp.argmin(jnp.where(at, -1, frame.order))
    rows = vectors.write_row(rows, index, pair.s)
    frame = place(frame, at, frame.s)
    return rows, frame if pair.own else _trim(rules, frame), zeta, ss


def _scale(rules: Rules, state: SubspaceState, pair: Pair, ss: Array) -> Array:
    """zeta, by (3.2) or the reciprocal of (2.48), or as the survey has it."""
    zeta = state.zeta
    if rules.scaling == "latest":
        zeta = pair.b / pair.yy
    elif rules.scaling == "first":
        zeta = jnp.where(state.updates == 0, ss / pair.b, zeta)
    elif rules.scaling == "geometric":
        zeta = geometric_mean(zeta, ss / pair.b, state.updates)
    zeta = jnp.where(pair.usable & (zeta > 0) & jnp.isfinite(zeta), zeta, state.zeta)
    return jnp.where(pair.reset, pair.scale, zeta)


def _forget(frame: Frame, when: Array) -> Frame:
    return each(lambda x: jnp.where(when, 0, x), frame)


def _update(h: Array, s: Array, y: Array, eta: float, usable: Array) -> Array:
    """The Broyden update, unless projecting the pair has cost it its curvature."""
    hy, b = matmul(h, y), matmul(s, y)
    a = matmul(y, hy)
    p, q = rank_two(s, hy, a, b, eta, 1.0)
    sound = usable & (a > 0) & (b > epsilon(s) * matmul(jnp.abs(s), jnp.abs(y)))
    return jnp.where(sound, h + jnp.outer(s, p) + jnp.outer(hy, q), h)


def _trim(rules: Rules, frame: Frame) -> Frame:
    """Step 4: discard a vector if there is one too many."""
    at = last_pivot(frame) if rules.discard == "qr" else frame.oldest()
    at &= frame.size > rules.memory
    return remove(isolate(frame, at), at, rules.discard == "hessian")
