"""The value and gradient that `optax.value_and_grad_from_state` finds by name."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import optax

from vmjax._api.solver import SolverState, reopened
from vmjax._jax.checks import transfers
from vmjax._problem.models import store_as_dict

S = TypeVar("S")


@jax.tree_util.register_pytree_with_keys_class
class _Unnamed(dict):
    """`{"grad": tree}`, which as a pytree is a flat list of the tree's leaves.

    Optax wants the name "value" to occur once in a state. The gradient of a model
    with a parameter of that name, as attention layers have, would repeat it.
    """

    def tree_flatten_with_keys(self) -> tuple[list[Any], Any]:
        keyed = enumerate(self.leaves)
        return [(jax.tree_util.DictKey(str(i)), v) for i, v in keyed], self.treedef

    @classmethod
    def tree_unflatten(cls, treedef: Any, leaves: Any) -> "_Unnamed":
        return cls(list(leaves), treedef)

    def __init__(self, leaves: list[Any], treedef: Any) -> None:
        super().__init__(grad=treedef.unflatten(leaves))
        self.leaves, self.treedef = leaves, treedef


def cache_of(gradient: Any) -> dict[str, Any]:
    if not optax.tree.get_all_with_path(gradient, "value"):
        return {"grad": gradient}
    store_as_dict(_Unnamed, lambda cache: cache_of(cache["grad"]))
    return _Unnamed(*jax.tree.flatten(gradient))


@transfers
def drop_cached_value(state: S) -> S:
    """Make `optax.value_and_grad_from_state`, or a `Solver`, evaluate afresh.

    Call it whenever the objective changes: a new batch, new collocation points, a
    new penalty. The curvature learnt so far stays, as do the state's structure
    and dtypes, and it works under `jit`. An Optax state that had `stopped` says so
    until its next update.

    Args:
        state: The state of `as_optax`, or of any chain or wrapper around it. Or that
            of a `Solver`, which then goes on from its iterate, even if it was done.

    Returns:
        The state, with no cached value.
    """

    def caches(node: Any) -> bool:
        fields = set(getattr(node, "_fields", ()))
        of_optax = "value" in fields and not fields.isdisjoint({"cache", "grad"})
        return of_optax or isinstance(node, SolverState)

    def drop(node: Any) -> Any:
        if isinstance(node, SolverState):
            return reopened(node)
        if not caches(node):
            return node
        value = jax.tree.map(lambda f: jnp.full_like(f, jnp.inf), node.value)
        return node._replace(value=value)

    return jax.tree.map(drop, state, is_leaf=caches)
