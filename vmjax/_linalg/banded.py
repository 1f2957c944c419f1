"""Symmetric matrices whose entries lie near the diagonal, and their LDL' solve.

JAX has no banded factorization. This one takes a row at a time, which XLA compiles
to a tight loop on a CPU. On an accelerator each row would be a launch.
"""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# A band is used if a solve costs at most this many products with the matrix.
# Conjugate gradients take from about five to as many as there are variables.
MOST_PRODUCTS = 50


def _products_per_solve(width: int, n: int, entries: int) -> float:
    """From times on JAX 0.12 up to a width of 128: ns for a row, and for an entry."""
    return 0.4 * (width + 6) ** 2 * n / (3 * entries)


@dataclasses.dataclass(frozen=True)
class Band:
    """An order of the variables in which all entries are near the diagonal.

    It is static, so that it adds no leaf to a stored result.
    """

    width: int  # how many diagonals lie above the main one
    order: bytes | None = dataclasses.field(repr=False)  # int32; None is 0, 1, 2, ...

    @classmethod
    def find(cls, rows: Any, columns: Any, n: int) -> "Band | None":
        """The band of this symmetric pattern, or None if it is too wide to pay."""
        width, order = int(np.abs(rows - columns).max(initial=0)), None
        if width > len(rows) / n / 2:  # Else the band is about full already.
            from scipy import sparse

            graph = sparse.csr_array(
                (np.ones(len(rows), bool), (rows, columns)), (n, n)
            )
            other = sparse.csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
            place = np.argsort(other)
            narrower = int(np.abs(place[rows] - place[columns]).max())
            if narrower < width:
                width, order = narrower, other.astype(np.int32).tobytes()
        cheap = _products_per_solve(width, n, max(len(rows), n)) <= MOST_PRODUCTS
        return cls(width, order) if cheap else None

    def _order(self, n: int) -> np.ndarray:
        return (
            np.arange(n) if self.order is None else np.frombuffer(self.order, np.int32)
        )

    def assemble(self, parts: Iterable[tuple[Array, Array, Array]], n: int) -> Array:
        """The array whose row i is B[i, i : i + width + 1], in the band's order.

        Each part is values with their rows and columns. Values at one place add up,
        and those with an index of n are left out.
        """
        band = None
        for values, i, j in parts:
            if self.order is not None:
                place = jnp.asarray(np.append(np.argsort(self._order(n)), n), i.dtype)
                i, j = place[i], place[j]
            if band is None:
                band = jnp.zeros((n, self.width + 1), values.dtype)
            row = jnp.where((i <= j) & (j < n), i, n)
            band = band.at[row, jnp.abs(j - i)].add(values, mode="drop")
        assert band is not None
        return band

    def solve(self, band: Array, extra: Array, g: Array) -> Array:
        """inv(B + diag(extra)) g, or NaN if that matrix is not positive definite."""
        if self.order is None:
            return _solve(band, extra, g)
        order = self._order(len(g))
        return _solve(band, extra[order], g[order])[np.argsort(order)]


def _solve(band: Array, extra: Array, g: Array) -> Array:
    size = band.shape[1]
    band = band + jnp.where(jnp.arange(size)[None] == 0, extra[:, None], 0)

    def eliminate(pending: Any, given: Any) -> tuple[Any, tuple[Array, Array]]:
        """`pending` is what earlier rows have added to the next few, and to g."""
        (block, tail), (row, right) = pending, given
        row, right = row + block[0], right + tail[0]
        pivot = jnp.where(row[0] > 0, row[0], jnp.nan)
        column = row[1:] / pivot
        block = jnp.pad(block[1:, 1:] - column[:, None] * row[None, 1:], (0, 1))
        tail = jnp.pad(tail[1:] - column * right, (0, 1))
        return (block, tail), (column, right / pivot)

    def substitute(later: Array, given: Any) -> tuple[Array, Array]:
        x = given[1] - jnp.sum(given[0] * later)
        return jnp.append(x, later)[:-1], x

    zeros = jnp.zeros((size, size), g.dtype)
    factor = lax.scan(eliminate, (zeros, zeros[0]), (band, g))[1]
    return lax.scan(substitute, zeros[0, 1:], factor, reverse=True)[1]
