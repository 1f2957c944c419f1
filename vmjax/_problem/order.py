"""Dicts in the order in which the user typed them. JAX sorts their keys."""

import collections
import itertools
from collections.abc import Callable
from typing import Any

import jax

from vmjax._problem.models import store_as_dict

_SORTED = (dict, collections.defaultdict)


def children(node: Any) -> tuple[list[Any], Any]:
    """One level of a pytree. A leaf has no children."""
    first = iter([False])
    found, top = jax.tree.flatten(node, is_leaf=lambda _: next(first, True))
    return ([] if jax.tree_util.treedef_is_leaf(top) else found), top


def in_order(tree: Any, like: Any) -> Any:
    """`tree`, with its dicts in the order of those in `like`, a prefix of it."""
    models, top = children(like)
    if not models or tree is None:
        return tree
    old = top.flatten_up_to(tree)
    new = list(map(in_order, old, models))
    if any(a is not b for a, b in zip(old, new, strict=True)):
        tree = top.unflatten(new)
    if type(like) in _SORTED and list(tree) != list(like):
        tree = tree.copy()
        for key in like:
            tree[key] = tree.pop(key)
    return tree


def typed_order(tree: Any) -> list[int]:
    """The numbers that JAX gives the leaves, in the order in which they were typed."""
    numbers = itertools.count()

    def walk(node: Any) -> list[int]:
        below, top = children(node)
        if not below:
            return [next(numbers) for _ in range(top.num_leaves)]
        groups = list(map(walk, below))
        if type(node) in _SORTED:
            by_key = top.unflatten(groups)
            groups = [by_key[key] for key in node]
        return [number for group in groups for number in group]

    return walk(tree)


@jax.tree_util.register_pytree_with_keys_class
class Typed(dict):
    """A dict that comes through `jit` in its own order. Its leaves are as a dict's."""

    def tree_flatten_with_keys(self) -> tuple[list[Any], Any]:
        keyed = [(jax.tree_util.DictKey(key), self[key]) for key in sorted(self)]
        return keyed, tuple(self)

    @classmethod
    def tree_unflatten(cls, keys: Any, values: Any) -> "Typed":
        found = dict(zip(sorted(keys), values, strict=True))
        return cls({key: found[key] for key in keys})


def _map_nodes(change: Callable[[Any], Any], tree: Any) -> Any:
    old, top = children(tree)
    new = [_map_nodes(change, child) for child in old]
    if any(a is not b for a, b in zip(old, new, strict=True)):
        rebuilt = top.unflatten(new)
        tree = {key: rebuilt[key] for key in tree} if type(tree) is dict else rebuilt
    return change(tree)


def as_typed(tree: Any) -> Any:
    """`tree`, with a `Typed` for each dict that JAX would reorder."""

    def change(node: Any) -> Any:
        if type(node) is not dict or list(node) == sorted(node):
            return node
        store_as_dict(Typed, Typed)
        return Typed(node)

    return _map_nodes(change, tree)


def as_plain(tree: Any) -> Any:
    """Undo `as_typed`."""
    return _map_nodes(lambda node: dict(node) if type(node) is Typed else node, tree)
