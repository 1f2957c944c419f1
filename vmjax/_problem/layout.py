"""Between the user's pytree and the solver's real vector."""

import dataclasses
import functools
import itertools
import math
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec, reshard

from vmjax._core.jax_compat import is_tracer
from vmjax._linalg.vectors import Blocks, Vector, shard_like


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def is_floating(leaf: Any) -> bool:
    if is_array(leaf):
        return jnp.issubdtype(leaf.dtype, jnp.inexact)
    return isinstance(leaf, float | complex)


def _only_numbers(x: Any) -> bool:
    if type(x) in (list, tuple):
        return len(x) > 0 and all(map(_only_numbers, x))
    return isinstance(x, numbers.Number)


def as_parameters(x0: Any) -> Any:
    """Read numbers, lists of them and lone integer arrays as one float array."""
    if _only_numbers(x0):
        try:
            x0 = np.asarray(x0)
        except ValueError:  # Ragged, so a pytree after all.
            return x0
    if is_array(x0) and jnp.issubdtype(x0.dtype, jnp.integer):
        return x0.astype(jax.dtypes.canonicalize_dtype(float))
    return x0


def _on_mesh(leaf: Any) -> bool:
    """Whether a leaf may be split over devices. A tracer hides its automatic axes."""
    if isinstance(leaf, jax.Array) and not is_tracer(leaf):
        return not leaf.sharding.is_fully_replicated
    sharding = jax.typeof(leaf).sharding
    mesh = sharding.mesh
    return any(sharding.spec) or any(mesh.shape[axis] > 1 for axis in mesh.auto_axes)


def _whole(leaf: Any) -> Any:
    sharding = jax.typeof(leaf).sharding
    split = any(sharding.spec)
    return reshard(leaf, sharding.update(spec=PartitionSpec())) if split else leaf


def _replicated(leaf: Any) -> Any:
    sharding = jax.typeof(leaf).sharding
    if sharding.mesh.empty or not sharding.mesh.are_all_axes_auto:
        return leaf
    return lax.with_sharding_constraint(leaf, sharding.update(spec=PartitionSpec()))


def _recut(parts: Sequence[Array], sizes: Sequence[int]) -> list[Array]:
    """Flat arrays laid end to end, cut into others of these sizes."""
    starts = list(itertools.accumulate(map(len, parts), initial=0))
    cut = []
    for low, high in itertools.pairwise(itertools.accumulate(sizes, initial=0)):
        within = [
            part[max(low - start, 0) : high - start]
            for part, start in zip(parts, starts, strict=False)
            if start < high and start + len(part) > low
        ]
        cut.append(jnp.concatenate(within) if within else parts[0][:0])
    return cut


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where the floating leaves of a pytree sit in the solver's vector.

    Leaves are packed into one array, so that a model with hundreds of them costs
    few kernels. On a device mesh they stay apart, as `Blocks`: packing sharded
    leaves would gather them. A complex leaf is its real and imaginary parts.
    """

    treedef: Any
    positions: tuple[int, ...]
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]
    packed: bool
    shardings: tuple[Any, ...] = ()  # of the leaves, if any is split by explicit axes
    pieces: int = 0  # if not packed: `Blocks` of this many equal runs, not of leaves

    @classmethod
    def of(cls, tree: Any, name: str = "x0") -> "Layout":
        leaves, treedef = jax.tree.flatten(tree)
        moving = {i: leaf for i, leaf in enumerate(leaves) if is_floating(leaf)}
        types = [jax.typeof(leaf) for leaf in moving.values()]
        if not any(kind.size for kind in types):
            raise ValueError(
                f"{name} holds no floating-point numbers to optimize; got {tree!r}. "
                "Give float arrays, or write 1.0 for 1."
            )
        shardings = tuple(kind.sharding for kind in types)
        return cls(
            treedef,
            tuple(moving),
            tuple(kind.shape for kind in types),
            tuple(kind.dtype for kind in types),
            packed=not any(map(_on_mesh, moving.values())),
            shardings=shardings if any(any(s.spec) for s in shardings) else (),
        )

    @functools.cached_property
    def real_shapes(self) -> list[tuple[int, ...]]:
        return [
            (2, *shape) if jnp.issubdtype(dtype, jnp.complexfloating) else shape
            for shape, dtype in zip(self.shapes, self.dtypes, strict=True)
        ]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.real_shapes))

    @property
    def _gathers(self) -> bool:
        """Whether leaves on explicit axes are packed all the same: a dense method."""
        return bool(self.shardings) and (self.packed or self.pieces > 0)

    @property
    def _piece_sizes(self) -> list[int]:
        ends = [self.size * i // self.pieces for i in range(self.pieces + 1)]
        return [end - start for start, end in itertools.pairwise(ends)]

    @property
    def dtype(self) -> Any:
        """The working dtype: that of the widest leaf, and at least float32."""
        wide = any(jnp.finfo(dtype).bits == 64 for dtype in self.dtypes)
        return np.dtype(np.float64 if wide else np.float32)

    @property
    def eps(self) -> float:
        """The rounding unit of the coarsest leaf."""
        return max(float(jnp.finfo(dtype).eps) for dtype in self.dtypes)

    @property
    def has_complex(self) -> bool:
        return any(jnp.issubdtype(dtype, jnp.complexfloating) for dtype in self.dtypes)

    def floating(self, tree: Any) -> list[Any]:
        """The leaves of `tree` that stand where the floating ones do."""
        leaves = self.treedef.flatten_up_to(tree)
        return [leaves[i] for i in self.positions]

    def restore(self, leaves: Sequence[Any], like: Any = None) -> Any:
        """Undo `floating`. The other leaves are those of `like`, or None."""
        count = self.treedef.num_leaves
        full = [None] * count if like is None else self.treedef.flatten_up_to(like)
        for i, leaf in zip(self.positions, leaves, strict=True):
            full[i] = leaf
        return self.treedef.unflatten(full)

    def join(self, leaves: Sequence[Any], gradient: bool = False) -> Vector:
        """Floating leaves to a vector. JAX's complex gradients are conjugated."""
        if self._gathers:
            leaves = list(map(_whole, leaves))
        parts = []
        for leaf, dtype in zip(leaves, self.dtypes, strict=True):
            if jnp.issubdtype(dtype, jnp.complexfloating):
                imag = jnp.imag(leaf)
                leaf = jnp.stack([jnp.real(leaf), -imag if gradient else imag])
            parts.append(jnp.asarray(leaf, self.dtype))
        if self.packed:
            return jnp.concatenate([part.reshape(-1) for part in parts])
        if self.pieces:
            parts = _recut([part.reshape(-1) for part in parts], self._piece_sizes)
        return Blocks(tuple(parts))

    def split(self, v: Vector, gradient: bool = False) -> list[Array]:
        """Undo `join`."""
        if self.packed:
            ends = list(itertools.accumulate(map(math.prod, self.real_shapes)))
            pieces = zip([0, *ends], ends, self.real_shapes, strict=False)
            parts = [v[start:end].reshape(shape) for start, end, shape in pieces]
        elif self.pieces:
            flat = _recut(v.parts, list(map(math.prod, self.real_shapes)))
            parts = list(map(jnp.reshape, flat, self.real_shapes))
        else:
            parts = v.parts
        leaves = []
        for part, dtype in zip(parts, self.dtypes, strict=True):
            if jnp.issubdtype(dtype, jnp.complexfloating):
                part = lax.complex(part[0], -part[1] if gradient else part[1])
            leaves.append(part.astype(dtype))
        if self._gathers:
            return [
                reshard(leaf, sharding) if any(sharding.spec) else leaf
                for leaf, sharding in zip(leaves, self.shardings, strict=True)
            ]
        return leaves

    def rounded(self, v: Vector) -> Vector:
        """`v`, as the leaves' own dtypes would hold it."""
        if all(jnp.finfo(dtype).dtype == self.dtype for dtype in self.dtypes):
            return v
        # XLA may otherwise drop a conversion that is at once undone.
        return self.join(lax.optimization_barrier(self.split(v)))

    def shard_like(self, leaves: Sequence[Any], like: Sequence[Any]) -> list[Array]:
        """Floating leaves, tied to the sharding of other such leaves."""
        if self.packed:  # Or else the packed vector's own sharding might prevail.
            leaves = list(map(_replicated, leaves))
        return list(shard_like(Blocks(tuple(leaves)), Blocks(tuple(like))).parts)

    def pack(self, tree: Any, gradient: bool = False) -> Vector:
        return self.join(self.floating(tree), gradient)

    def unpack(self, v: Vector, like: Any = None, gradient: bool = False) -> Any:
        return self.restore(self.split(v, gradient), like)

    def checked(self, tree: Any, name: str) -> list[Any]:
        """`floating`, for a tree from the user that must be shaped like x."""
        try:
            leaves = self.floating(tree)
            shapes: Any = tuple(map(np.shape, leaves))
        except (ValueError, TypeError):
            shapes = None
        if shapes != self.shapes:
            raise ValueError(
                f"{name} must have the structure and shapes of the parameters, "
                f"{self.restore(self.shapes)}; got {jax.tree.map(np.shape, tree)}."
            )
        return leaves
