"""Minimize g'd + d'Bd/2 subject to lower <= A d <= upper, given Z with ZZ' = inv(B).

The dual method of Goldfarb and Idnani (1983): start from the free minimum, add the most
violated constraint, and drop any whose multiplier would change sign on the way.

In place of their triangular factors it keeps one basis of n rows. A *held* row belongs
to an active constraint: a step along it changes that one by a unit, and no other. The
*free* rows span the steps that change none, and are orthonormal under B. Adding and
dropping are then updates of low rank, and the step is read off afresh each time, so
that its errors do not add up.

A constraint that depends on the active ones and cannot replace any is left out. It is
either redundant or inconsistent, and the caller sees which from the step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from vmjax._linalg.factorizations import row_norms
from vmjax._linalg.vectors import dot, epsilon, matmul, read_row


class Solution(NamedTuple):
    d: Array
    normal: Array  # the part of d that only meets the active constraints
    multipliers: Array  # g + Bd = A' multipliers
    side: Array  # of each constraint: 1 at its lower limit, -1 at its upper, else 0
    basis: Array  # (n, n), with each row of unit length under B
    owner: Array  # (n,): the constraint of each held row; -1 for a free one


class _Work(NamedTuple):
    rows: Array  # (n, 2n): the basis, and beside it inv(Z) times each row
    owner: Array  # (n,): the constraint of each held row; -1 for a free one
    side: Array  # (m,): as in `Solution`, and also set for the entering constraint
    excused: Array  # (m,): twice the violation at which one was left out, else -1
    entering: Array  # the constraint on its way in; -1 if the solve is over
    count: Array  # type: ignore[assignment]


def first(mask: Array) -> Array:
    """The first place that is True, or -1. `argmax` would not fit one kernel."""
    places = jnp.arange(mask.size, dtype=jnp.int32)
    found = jnp.min(jnp.where(mask, places, mask.size))
    return jnp.where(found < mask.size, found, -1)


def _add(rows: Array, free: Array, v: Array) -> tuple[Array, Array]:
    """Reflect the free rows until one alone has a product v with the normal."""
    along = jnp.where(free, v, 0)
    slot = jnp.arange(v.size, dtype=jnp.int32) == first(abs(along) == abs(along).max())
    size, pivot = jnp.sqrt(dot(along, along)), jnp.sum(jnp.where(slot, v, 0))
    mirror = along + jnp.where(slot, jnp.sign(pivot) * size, 0)
    new = matmul(along / size, rows) / size
    image = matmul(mirror, rows) / (size + abs(pivot))
    rows -= jnp.outer(mirror / size, image) + jnp.outer(v - along, new)
    return jnp.where(slot[:, None], new[None], rows), slot


def _drop(rows: Array, free: Array, place: Array) -> tuple[Array, Array]:
    """Free a held row, and make the other held ones orthogonal to it."""
    n, row = free.size, read_row(rows, place)
    row /= jnp.sqrt(dot(row[n:], row[n:]))
    slot = jnp.arange(n, dtype=jnp.int32) == place
    rows -= jnp.outer(jnp.where(free, 0, matmul(rows[:, n:], row[n:])), row)
    return jnp.where(slot[:, None], row[None], rows), slot


def solve(factor: Array, g: Array, a: Array, lower: Array, upper: Array) -> Solution:
    """The rows of `factor` are the columns of Z. Earlier equalities take precedence."""
    (m, n), eps = a.shape, epsilon(g)
    index, equality = jnp.arange(m, dtype=jnp.int32), lower == upper
    norms = row_norms(a * row_norms(factor.T)[None])
    norms = jnp.where(norms > 0, norms, 1)
    a, lower, upper = a / norms[:, None], lower / norms, upper / norms
    rounding = 4 * eps * n**0.5

    def read(work: _Work) -> tuple[Array, ...]:
        """Which constraint each row has, its limit, its multiplier, and the weights."""
        owns = (work.owner[:, None] == index[None]).astype(g.dtype)
        limits = jnp.where(work.side == 0, 0, jnp.where(work.side > 0, lower, upper))
        b, slopes = matmul(owns, limits), matmul(work.rows[:, :n], g)
        multipliers = slopes + matmul(work.rows[:, n:], matmul(b, work.rows[:, n:]))
        return owns, b, multipliers, jnp.where(work.owner < 0, -slopes, b)

    def advance(work: _Work) -> _Work:
        owns, _, multipliers, weights = read(work)
        basis, free = work.rows[:, :n], work.owner < 0
        ad = matmul(a, matmul(weights, basis))
        short = jnp.maximum(lower - ad, ad - upper)
        noise = rounding * matmul(abs(a), matmul(abs(weights), abs(basis)))
        need = short - noise - jnp.maximum(work.excused, 0)
        need = jnp.where(equality, jnp.where(work.excused < 0, jnp.inf, 0), need)
        need = jnp.where(work.side == 0, need, 0)
        going_on = jnp.any((index == work.entering) & (work.side != 0))
        going_on &= jnp.all(work.owner != work.entering)
        worst = first((need == need.max()) & (need > 0))
        entering = jnp.where(going_on, work.entering, worst)
        this = index == entering
        chosen = jnp.where(ad < lower, 1, -1).astype(g.dtype)
        side = jnp.where(this & ~going_on, chosen, work.side)

        v = matmul(basis, matmul(this.astype(g.dtype), a))
        along, across = jnp.where(free, v, 0), jnp.where(free, 0, v)
        least = rounding * (1 + jnp.sum(abs(across)))
        independent = dot(along, along) > least**2
        full = jnp.sum(jnp.where(this, short, 0)) / dot(along, along)
        signs = matmul(owns, jnp.where(equality, 0, side))
        falls = signs * v * jnp.sum(jnp.where(this, side, 0))
        room = jnp.where(falls > least, signs * multipliers / falls, jnp.inf)
        adds = independent & (full <= room.min())
        drops = ~adds & (room.min() < jnp.inf)
        rows, slot = lax.cond(
            adds,
            lambda: _add(work.rows, free, v),
            lambda: _drop(work.rows, free, jnp.maximum(first(room == room.min()), 0)),
        )
        slot &= adds | drops
        skips = this & ~(adds | drops)
        leaves = matmul((slot & drops).astype(g.dtype), owns) > 0
        return _Work(
            jnp.where(adds | drops, rows, work.rows),
            jnp.where(slot, jnp.where(adds, entering, -1), work.owner),
            jnp.where(skips | leaves, 0, side),
            jnp.where(skips, 2 * abs(short), work.excused),
            entering,
            work.count + 1,
        )

    work = _Work(
        jnp.hstack([factor, jnp.eye(n, dtype=g.dtype)]),
        jnp.full(n, -1, jnp.int32),
        jnp.zeros(m, g.dtype),
        jnp.full(m, -1, g.dtype),
        jnp.int32(0),
        jnp.int32(0),
    )
    # Each constraint enters about once. Only rounding can make the method cycle.
    work = lax.while_loop(
        lambda work: (work.entering >= 0) & (work.count < 4 * (m + n)), advance, work
    )
    owns, b, multipliers, weights = read(work)
    basis = work.rows[:, :n]
    d = matmul(weights, basis)
    d += matmul(b - matmul(owns, matmul(a, d)), basis)
    rest = g - matmul(matmul(matmul(basis, g), owns), a)
    multipliers = matmul(multipliers + matmul(basis, rest), owns)
    # Rounding may leave a wrong sign, however large in other units than those of B.
    held = (jnp.sum(owns, axis=0) > 0) & (equality | (work.side * multipliers >= 0))
    return Solution(
        d,
        matmul(b, basis),
        jnp.where(held, multipliers, 0) / norms,
        jnp.where(held, work.side, 0),
        basis / row_norms(work.rows[:, n:])[:, None],
        jnp.where(matmul(owns, held.astype(g.dtype)) > 0, work.owner, -1),
    )
