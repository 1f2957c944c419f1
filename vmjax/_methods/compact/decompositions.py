"""The two decompositions of sigma = S'Y in Vlcek and Luksan (2011).

Pairs are in order of time, with the latest last. Only the last `filled` are real;
the rest of sigma is the identity. Each loop runs m - 1 times whatever the data.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from vmjax._linalg.vectors import matmul


def _thresholds(sigma: Array) -> tuple[float, float]:
    """The paper's least asymmetry and least pivot, kept above rounding level."""
    noise = 100 * float(jnp.finfo(sigma.dtype).eps)
    return max(1e-7, noise), max(1e-5, noise)


def by_subsequent(sigma: Array, filled: Array, empirical: bool) -> tuple[Array, Array]:
    """Procedure 2.2: eliminate from the latest pair back, leaving out doubtful terms.

    Returns the matrix whose upper triangle is R sqrt(D) and whose lower triangle is
    sqrt(D) L, for D its diagonal; and whether the elimination ran to the end.
    """
    m, b = len(sigma), jnp.diagonal(sigma)
    index = jnp.arange(m, dtype=jnp.int32)
    symmetric, least = _thresholds(sigma)

    def eliminate(carry: tuple[Array, Array], n: Array) -> tuple:
        sigma, going = carry
        earlier, diagonal = index < n, jnp.diagonal(sigma)
        column = jnp.where(earlier, sigma[:, n], 0)
        row, pivot = jnp.where(earlier, sigma[n], 0), diagonal[n]
        overlap = (column / pivot) * (row / diagonal)
        doubtful = overlap > 1 - least
        if empirical:
            gap = jnp.abs(column - row)
            asymmetry = jnp.max(gap / (jnp.sqrt(diagonal) * jnp.sqrt(pivot)))
            going &= (asymmetry >= symmetric) | (n <= m - filled)
            # The paper's own thresholds.
            doubtful |= (overlap < 0) | (gap > 0.02 * (diagonal + pivot))
            doubtful |= (diagonal < 0.01 * b) | ~going
        row = jnp.where(doubtful, 0, row)
        here = (index == n)[:, None] & earlier[None, :]
        sigma = jnp.where(here, row[None, :], sigma - jnp.outer(column / pivot, row))
        return (sigma, going), None

    return lax.scan(eliminate, (sigma, jnp.bool_(True)), index[1:], reverse=True)[0]


def by_previous(
    sigma: Array, filled: Array, empirical: bool, most: float
) -> tuple[Array, Array]:
    """Procedure 3.1: L and R, which make each pair conjugate to some earlier ones.

    Pair n is corrected by the longest run of pairs just before it that passes the
    tests. The paper solves a system for each n and each run. We get them all in
    O(m^3), by lengthening the runs together: the solution for i..n combines that
    for i+1..n with a mirrored one for i..n-1, as in Levinson's recursion. `most`
    bounds Delta, the weighted asymmetry of a run.
    """
    m, b = len(sigma), jnp.diagonal(sigma)
    index = jnp.arange(m, dtype=jnp.int32)
    symmetric, least = _thresholds(sigma)
    both = jnp.stack([sigma.T, sigma])  # Row n of a solution is l, then r.

    def lengthen(matrix: Array, forward: Array, backward: Array, k: Array) -> tuple:
        first, backward = jnp.roll(matrix, k, axis=0), jnp.roll(backward, 1, axis=0)

        def cancel(rows: Array, x: Array, z: Array) -> Array:
            return x - (jnp.sum(rows * x, 1) / jnp.sum(rows * z, 1))[:, None] * z

        return cancel(first, forward, backward), cancel(matrix, backward, forward)

    def consider(carry: tuple, k: Array) -> tuple:
        forward, backward, chosen, delta, weight = carry
        forward, backward = jax.vmap(lengthen, (0, 0, 0, None))(
            both, forward, backward, k
        )
        real = index - k >= m - filled
        forward, backward = (
            jnp.where(real[None, :, None], x, 0) for x in (forward, backward)
        )
        b_star = jnp.sum(matmul(forward[0], sigma) * forward[1], axis=1)
        accept = real & (b_star >= least * b)
        if empirical:
            i = (index - k) % m
            lower, upper = both[:, i, index] / (jnp.sqrt(b[i]) * jnp.sqrt(b))[None, :]
            # The paper's own weights.
            weight *= jnp.where(lower * upper < 0, 1e4, jnp.ones_like(weight))
            delta += weight * jnp.abs(upper - lower)
            accept &= ((delta >= symmetric) | (k == 1)) & (delta <= most)
        chosen = jnp.where(accept[None, :, None], forward, chosen)
        return (forward, backward, chosen, delta, 4 * weight), None

    eyes = jnp.broadcast_to(jnp.eye(m, dtype=sigma.dtype), both.shape)
    start = (eyes, eyes, eyes, jnp.zeros_like(b), jnp.ones_like(b))
    left, right = lax.scan(consider, start, index[1:])[0][2]
    return left, right.T
