"""Frozen settings objects, and the checks on what users put in them."""

import dataclasses
import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def array_field(default: Any = None) -> Any:
    """A setting that holds arrays: new values need no new compilation."""
    return dataclasses.field(default=default, metadata={"array": True})


@dataclass_transform(frozen_default=True)
def settings(cls: type[T]) -> type[T]:
    """Make a frozen dataclass and a pytree whose leaves are its array fields."""
    cls = dataclasses.dataclass(frozen=True)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    arrays = [field.name for field in fields if field.metadata.get("array")]
    static = [field.name for field in fields if field.name not in arrays]

    def flatten(self: T) -> tuple[list[Any], tuple[Any, ...]]:
        leaves = [getattr(self, name) for name in arrays]
        return leaves, tuple(getattr(self, name) for name in static)

    def unflatten(values: tuple[Any, ...], leaves: Iterable[Any]) -> T:
        # JAX rebuilds pytrees around placeholders, which the checks would refuse.
        self = object.__new__(cls)
        vars(self).update(zip(static + arrays, (*values, *leaves), strict=True))
        return self

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls


def check_integer(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, at least {least}; got {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}; got {value}.")


def check_between(name: str, value: Any, low: float, high: float) -> None:
    """Require a number strictly between `low` and `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a Python number; got {value!r}.")
    if not low < float(value) < high:
        raise ValueError(f"{name} must lie between {low} and {high}; got {value}.")


def check_nonnegative(name: str, value: Any, below: float = math.inf) -> None:
    """Require a number with 0 <= value < `below`."""
    if isinstance(value, bool) or not (isinstance(value, numbers.Real) and value == 0):
        check_between(name, value, 0, below)


def check_choice(name: str, value: Any, choices: Iterable[Any]) -> None:
    choices = list(choices)
    if value not in choices:
        near = difflib.get_close_matches(str(value), map(str, choices))
        hint = f" Did you mean {' or '.join(map(repr, near))}?" if near else ""
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"Unknown {name} {value!r}.{hint} The choices are {listed}.")
