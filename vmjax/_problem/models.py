"""Flax, which is never imported: what counts as a parameter, and how it stores."""

import sys
from collections.abc import Callable
from typing import Any

import jax


def _nodes(tree: Any, *kinds: type) -> list[Any]:
    return jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kinds))


def not_parameters(tree: Any, chosen: bool = False) -> list[bool] | None:
    """For each leaf, whether a model or state holds it outside an `nnx.Param`.

    None if there is no such leaf. A state of bare arrays, as `nnx.Optimizer` passes
    on, is all parameters. With `chosen`, so is a state whose other variables are all of
    the user's own classes: `nnx.Optimizer` starts from what its `wrt` picked.
    """
    nnx = sys.modules.get("flax.nnx")
    if nnx is None:
        return None
    if chosen and isinstance(tree, nnx.State):
        others = [v for v in _nodes(tree, nnx.Variable) if not isinstance(v, nnx.Param)]
        if not any(type(v).__module__.startswith("flax.") for v in others):
            return None
    flags: list[bool] = []
    for outer in _nodes(tree, nnx.Module, nnx.State, nnx.Variable):
        inner = _nodes(outer, nnx.Variable)
        marked = any(isinstance(node, nnx.Variable) for node in inner)
        for node in inner:
            still = marked and not isinstance(node, nnx.Param)
            flags += [still] * len(jax.tree.leaves(node))
    return flags if any(flags) else None


def shares_parameters(tree: Any) -> bool:
    """Whether one `nnx.Param` stands in two places, which a pytree would part."""
    nnx = sys.modules.get("flax.nnx")
    if nnx is None:
        return False
    found = [id(v) for v in _nodes(tree, nnx.Param) if isinstance(v, nnx.Param)]
    return len(set(found)) < len(found)


def store_as_dict(cls: type, rebuild: Callable[[dict[Any, Any]], Any]) -> None:
    """Have `flax.serialization`, which goes by exact type, take a subclass of dict."""
    if flax := sys.modules.get("flax.serialization"):
        flax.register_serialization_state(
            cls,
            lambda node: flax.to_state_dict(dict(node)),
            lambda node, stored: rebuild(flax.from_state_dict(dict(node), stored)),
            override=True,
        )
