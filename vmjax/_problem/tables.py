"""Series and data frames, and whatever else NumPy can read as an array."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from vmjax._problem.order import in_order


def is_table(leaf: Any) -> bool:
    known = isinstance(leaf, jax.Array | np.ndarray | np.generic)
    return not known and hasattr(type(leaf), "__array__") and hasattr(leaf, "shape")


class _Columns(dict):
    """A frame's columns as arrays, by key or as attributes."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


def _by_columns(leaf: Any) -> Any:
    if not hasattr(leaf, "columns"):
        return np.asarray(leaf)
    return _Columns({name: np.asarray(leaf[name]) for name in leaf.columns})


def as_arrays(tree: Any, read: Any = np.asarray) -> Any:
    """`tree` with its tables as arrays: this very object, if it has none."""
    if not any(map(is_table, jax.tree.leaves(tree))):
        return tree
    return in_order(jax.tree.map(lambda v: read(v) if is_table(v) else v, tree), tree)


def other_readings(args: Any) -> Iterator[Any]:
    """For a function that fails with these arguments, what to try in their place."""
    try:
        tables = list(filter(is_table, jax.tree.leaves(args)))
    except (TypeError, ValueError):  # The keys of a dict cannot be sorted.
        return
    if tables:
        yield as_arrays(args)
    if any(hasattr(table, "columns") for table in tables):
        yield as_arrays(args, _by_columns)
