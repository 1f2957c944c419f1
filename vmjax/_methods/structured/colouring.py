"""Colourings of a pattern, by which a few products give a whole sparse matrix.

They are greedy, run on the host, and take a time proportional to the entries. A set
of colours is the bits of an integer.
"""

import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vmjax._core.settings import array_field, settings
from vmjax._methods.structured.base import gather
from vmjax._methods.structured.patterns import Pattern


@settings
class Colouring:
    """Groups of columns, and where in their products each entry of a matrix shows."""

    count: int
    colours: Any = array_field()  # of the columns
    product: Any = array_field()  # for each entry, the colour of its product
    place: Any = array_field()  # and its row in that product

    def recover(self, times: Callable[[Array], Array], dtype: Any) -> Array:
        """The entries, from a product for each colour. One is held at a time."""

        def read(values: Array, colour: Array) -> tuple[Array, None]:
            product = gather(times((self.colours == colour).astype(dtype)), self.place)
            return jnp.where(self.product == colour, product, values), None

        values = jnp.zeros(self.place.shape, dtype)
        return lax.scan(read, values, jnp.arange(self.count, dtype=jnp.int32))[0]

    def probe(self, colour: Array, reach: Array) -> tuple[Array, Array]:
        """The direction that moves this colour, and whether there is such a colour."""
        return jnp.where(self.colours == colour, reach, 0), colour < self.count

    def read(
        self, pattern: Pattern, values: Array, colour: Array, s: Array, y: Array
    ) -> Array:
        """The entries of a Hessian, with those that the pair of this colour shows."""
        moved = gather(s, pattern.rows + pattern.columns - self.place)
        return jnp.where(self.product == colour, gather(y, self.place) / moved, values)


def _columns(rows: Any, columns: Any, n: int) -> list[tuple[int, list[int]]]:
    """Each column with its rows, the longest first."""
    counts = np.bincount(columns, minlength=n)
    rows = np.asarray(rows)[np.argsort(columns, kind="stable")].tolist()
    ends = list(itertools.accumulate(counts.tolist(), initial=0))
    order = np.argsort(-counts, kind="stable").tolist()
    return [(j, rows[ends[j] : ends[j + 1]]) for j in order]


def _first_free(taken: int) -> int:
    return (~taken & (taken + 1)).bit_length() - 1


def column_colouring(pattern: Pattern) -> Colouring:
    """Columns of one colour share no row (Curtis, Powell and Reid 1974)."""
    m, n = pattern.shape
    colours, in_row = np.zeros(n, np.int32), [0] * m
    for j, rows in _columns(pattern.rows, pattern.columns, n):
        taken = 0
        for i in rows:
            taken |= in_row[i]
        colours[j] = colour = _first_free(taken)
        for i in rows:
            in_row[i] |= 1 << colour
    count = int(colours.max()) + 1
    return Colouring(count, colours, colours[pattern.columns], pattern.rows)


def star_colouring(pattern: Pattern) -> Colouring:
    """For a symmetric matrix: each entry shows alone at (i, j) or at (j, i).

    Neighbours differ, and two variables of one colour have a common neighbour only
    if its colour is lower (Powell and Toint 1979).
    """
    i, j, n = pattern.rows, pattern.columns, pattern.shape[0]
    chosen, around = [-1] * n, [0] * n
    for v, neighbours in _columns(i[i != j], j[i != j], n):
        taken = around[v]
        for w in neighbours:
            taken |= around[w] if chosen[w] < 0 else around[w] % (1 << chosen[w])
        chosen[v] = _first_free(taken)
        for w in neighbours:
            around[w] |= 1 << chosen[v]
    colours, count = np.array(chosen, np.int32), max(chosen) + 1
    keys = i.astype(np.int64) * count + colours[j]
    _, group, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    alone = sizes[group] == 1
    # Both halves read the same product, so that differences give a symmetric matrix.
    alone &= (i <= j) | ~alone[np.lexsort((i, j))]
    return Colouring(
        count, colours, colours[np.where(alone, j, i)], np.where(alone, i, j)
    )


def vertex_colouring(pattern: Pattern) -> Colouring:
    """Variables of one colour share no entry. No matrix can be recovered from it."""
    upper = pattern.rows < pattern.columns
    ends = np.stack([pattern.rows[upper], pattern.columns[upper]], axis=1)
    edges = np.repeat(np.arange(len(ends), dtype=np.int32), 2)
    incidence = Pattern((len(ends), pattern.shape[0]), edges, ends.ravel())
    colouring = column_colouring(incidence)
    return Colouring(colouring.count, colouring.colours)
