"""What users may pass, as types.

A set of names is written `Literal[...] | str`. Editors then offer the names, and a
name read from a file or a command line still passes. A wrong one is refused at run
time, with the nearest right one.
"""

import typing
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol, SupportsFloat, TypeAlias

# Any class can be registered as a pytree node, so no type is narrow enough to help and
# wide enough to be true. `chex.ArrayTree` leaves out Python numbers and models.
PyTree: TypeAlias = Any

# One real number, of Python, NumPy or JAX. It may be traced.
Scalar: TypeAlias = SupportsFloat


class HasArray(Protocol):
    """An array of JAX or NumPy, or a pandas column or table."""

    def __array__(self) -> Any: ...


class HasShape(Protocol):
    """A dense or sparse matrix, of NumPy, SciPy or JAX."""

    @property
    def shape(self) -> Any: ...


Numbers: TypeAlias = complex | HasArray | Sequence[Any]
Sparsity: TypeAlias = HasShape | Sequence[Any]

# The type of `Result.x`. `typing.TypeVar` takes a default only from Python 3.13.
if TYPE_CHECKING:
    import typing_extensions

    X = typing_extensions.TypeVar("X", covariant=True, default=Any)
else:
    X = typing.TypeVar("X", covariant=True)
