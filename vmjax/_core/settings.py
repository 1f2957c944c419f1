"""Frozen settings objects, and the checks on what users put in them."""

import copy
import dataclasses
import difflib
import functools
import math
import numbers
import weakref
from collections.abc import Iterable
from typing import Any, TypeVar, dataclass_transform

import jax

from vmjax._core import export

T = TypeVar("T")


def array_field(default: Any = None, **options: Any) -> Any:
    """A setting that holds arrays: new values need no new compilation."""
    return dataclasses.field(default=default, metadata={"array": True}, **options)


_registered: weakref.WeakSet[type] = weakref.WeakSet()


@functools.cache
def _names(cls: Any) -> tuple[list[str], list[str]]:
    """The array fields, and the others."""
    fields = dataclasses.fields(cls)
    arrays = [field.name for field in fields if field.metadata.get("array")]
    return arrays, [field.name for field in fields if field.name not in arrays]


def _register(cls: Any) -> None:
    def flatten(self: Any) -> tuple[list[Any], tuple[Any, ...]]:
        arrays, static = _names(cls)
        # A subclass that is no dataclass may have set more.
        more = sorted(vars(self).keys() - {*arrays, *static})
        values = tuple((name, getattr(self, name)) for name in static + more)
        return [getattr(self, name) for name in arrays], values

    def unflatten(values: tuple[Any, ...], leaves: Iterable[Any]) -> Any:
        # JAX rebuilds pytrees around placeholders, which the checks would refuse.
        self = object.__new__(cls)
        for name, value in (*values, *zip(_names(cls)[0], leaves, strict=True)):
            object.__setattr__(self, name, value)
        return self

    if cls not in _registered:
        _registered.add(cls)
        jax.tree_util.register_pytree_node(cls, flatten, unflatten)
        export.register(cls)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def settings(cls: type[T]) -> type[T]:
    """Make a frozen dataclass and a pytree whose leaves are its array fields.

    Its subclasses are pytrees too.
    """
    cls = dataclasses.dataclass(frozen=True)(cls)
    _register(cls)
    cls.__init_subclass__ = classmethod(_register)  # type: ignore[assignment]
    return cls


def updated(self: T, **fields: Any) -> T:
    """`dataclasses.replace`, but for a subclass with its own `__init__` too."""
    other = copy.copy(self)
    for name, value in fields.items():
        object.__setattr__(other, name, value)
    return other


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
