"""The H that updates start from: its size, its scale, and the caller's choice."""

from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from vmjax._methods.protocol import Pair
from vmjax._problem.layout import Layout
from vmjax._problem.leaves import is_array, is_traced

# A matrix of this order takes 800 MB in float64.
MAX_DENSE_SIZE = 10_000
# How a limited-memory method chooses the multiple of I that its pairs update.
Scaling = Literal["latest", "geometric", "none"]


def check_dense_size(layout: Layout, max_size: int, family: str) -> None:
    n = layout.size
    if n > max_size:
        gigabytes = n * n * layout.dtype.itemsize / 1e9
        raise ValueError(
            f"A dense method keeps an n x n matrix, {gigabytes:.3g} GB for n = {n}, "
            f'past max_size={max_size}. Use the limited-memory method="lbfgs", or '
            f"raise the limit with vmjax.{family}(max_size={n})."
        )


def geometric_mean(mean: Array, new: Array, updates: Array) -> Array:
    """The geometric mean of `updates` numbers, once `new` has joined them."""
    return mean * (new / mean) ** (1 / (updates + 1).astype(mean.dtype))


def pack_initial(initial: Any, layout: Layout, allow_matrix: bool) -> Any:
    """`initial` as None, a scalar, a vector (the diagonal) or an n x n matrix."""
    if initial is None:
        return None
    if isinstance(initial, str | complex):
        raise TypeError(f"initial must be a real number or an array; got {initial!r}.")
    n = layout.size
    if type(initial) in (list, tuple) and layout.treedef.num_nodes == 1:
        initial = np.asarray(initial)
    shape = np.shape(initial) if is_array(initial) or np.isscalar(initial) else None
    whole = layout.whole.size
    if layout.whole is not layout and shape in ((whole,), (whole, whole)):
        free = np.ix_(*[layout.free] * initial.ndim)
        if initial.ndim == 2 or layout.packed:
            initial = initial[free]
            shape = initial.shape
    if shape == (n, n) and n > 1 and not allow_matrix:
        raise ValueError(
            "initial may be a matrix only for a dense method such as vmjax.Broyden; "
            "give this one a number or a diagonal."
        )
    concrete = not is_traced(initial)
    if shape == (n, n) and allow_matrix:
        if concrete:
            _check_definite(np.asarray(initial, float))
        return jnp.asarray(initial, layout.dtype)
    if shape == () or (shape == (n,) and layout.packed):
        leaves, packed = [initial], jnp.asarray(initial, layout.dtype)
    else:
        leaves = layout.checked(initial, "initial, as a diagonal,")
        both = [
            leaf * (1 + 1j) if jnp.issubdtype(dtype, jnp.complexfloating) else leaf
            for leaf, dtype in zip(leaves, layout.dtypes, strict=True)
        ]
        packed = layout.join(both)
    if concrete and not all(
        np.all((np.asarray(v) > 0) & np.isfinite(v)) for v in leaves
    ):
        raise ValueError(f"initial must be positive and finite; got {initial}.")
    return packed


def _check_definite(matrix: np.ndarray) -> None:
    symmetric = np.abs(matrix - matrix.T).max() <= 1e-4 * np.abs(matrix).max()
    if not (symmetric and np.linalg.eigvalsh(matrix)[0] > 0):
        raise ValueError("initial, as a matrix, must be symmetric positive definite.")


def first_inverse(initial: Array | None, pair: Pair) -> Array:
    """H after a reset: its diagonal, or the caller's matrix."""
    if initial is None:
        initial = pair.first
    return initial if initial.ndim == 2 else jnp.broadcast_to(initial, pair.g.shape)


def as_matrix(first: Array) -> Array:
    if first.ndim == 2:
        return first
    return jnp.where(jnp.eye(first.size, dtype=bool), first[None, :], 0)


def first_hessian(first: Array) -> Array:
    """The inverse of what `first_inverse` gives, as a matrix."""
    return jnp.linalg.inv(first) if first.ndim == 2 else as_matrix(1 / first)
