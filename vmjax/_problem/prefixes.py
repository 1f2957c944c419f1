"""Options that are given as a pytree prefix of x0."""

import numbers
from typing import Any

import jax

from vmjax._problem.leaves import is_array
from vmjax._problem.order import children


def brief(value: Any) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 120 else text[:117] + "..."


def spread(prefix: Any, tree: Any, name: str, blank: str) -> list[Any]:
    """The part of `prefix` that applies to each leaf of `tree`.

    For the error, `blank` says how to mark a part of x0 that the option spares.
    """
    whole: Any = jax.tree.structure(tree)
    single = prefix is None or isinstance(prefix, numbers.Real) or is_array(prefix)
    if single or whole.num_nodes == 1:
        return [prefix] * whole.num_leaves
    below, top = children(tree)
    try:
        parts = top.flatten_up_to(prefix)
    except (ValueError, TypeError):
        raise ValueError(
            f"{name} must be a pytree prefix of x0, with {blank}. Where x0 has "
            f"{top}, it has {brief(prefix)}."
        ) from None
    pairs = zip(parts, below, strict=True)
    return [leaf for part, child in pairs for leaf in spread(part, child, name, blank)]


def leaf_names(x0: Any) -> list[str]:
    paths = (path for path, _ in jax.tree.leaves_with_path(x0))
    return ["x0" + jax.tree_util.keystr(path) for path in paths]


def broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    axes = zip(shape[::-1], to[::-1], strict=False)
    return len(shape) <= len(to) and all(a in (1, b) for a, b in axes)
