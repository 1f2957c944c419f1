"""The keywords of `optax.lbfgs`, and those that an update hands to `value_fn`."""

import dataclasses
import difflib
import enum
import numbers
from collections.abc import Callable
from typing import Any

from vmjax._core.settings import check_integer, updated
from vmjax._core.signatures import signature
from vmjax._core.warnings import warn
from vmjax._methods.names import named
from vmjax._methods.newton.protocol import for_fixed_state
from vmjax._methods.protocol import Method


class Default(enum.Enum):
    """For a keyword to which Optax's None gives another meaning."""

    OWN = "own"

    def __repr__(self) -> str:
        return "..."


def method_for(method: Any, memory_size: Any, scale_init_precond: Any) -> Method:
    """The method, with the settings that Optax's keywords stand for."""
    if isinstance(method, numbers.Number):
        raise TypeError(
            f'The first argument is the method, such as "lbfgs"; got {method!r}. Give '
            "learning_rate= and memory_size= by name."
        )
    method = for_fixed_state(named("lbfgs" if method is None else method))
    name = type(method).__name__
    if memory_size is not None:
        check_integer("memory_size", memory_size, 1)
        if not hasattr(method, "memory"):
            raise ValueError(
                'memory_size is for a method that keeps pairs, such as "lbfgs"; '
                f"{name} keeps none. Leave it out."
            )
        method = updated(method, memory=int(memory_size))
    if not scale_init_precond:
        initial = getattr(method, "initial", None)
        plain: Any = {"scaling": "none", "initial": 1.0 if initial is None else initial}
        try:
            method = dataclasses.replace(method, **plain)
        except (TypeError, ValueError):
            raise ValueError(
                "scale_init_precond=False is for a method that can start from the "
                f'identity and keep it, such as "lbfgs"; {name} cannot. Leave it out.'
            ) from None
    return method


def keywords_for(value_fn: Callable[..., Any], given: dict[str, Any]) -> dict[str, Any]:
    """Those that `value_fn` takes. The rest belong to other links of the chain.

    Or they are mistakes, which matters if a default would then silently stand in.
    """
    if not given:
        return given
    parameters = list(signature(value_fn).parameters.values())
    takes_all = any(p.kind is p.VAR_KEYWORD for p in parameters)
    names = [p.name for p in parameters[1:] if p.kind is not p.VAR_KEYWORD]
    unset = [p.name for p in parameters[1:] if p.default is not p.empty]
    unset = [name for name in unset if name not in given]
    for stray in (name for name in given if name not in names):
        # Stricter than difflib's own 0.6, since a match can raise.
        near = difflib.get_close_matches(
            stray.lower(), [*unset, "value", "grad"], 1, 0.7
        )
        if near and near[0] in unset and not takes_all:
            raise TypeError(
                f"update got {stray}=, which value_fn does not take. Did you mean "
                f"{near[0]}=? If {stray} is for another link, pass {near[0]} as well."
            )
        if near:
            warn(f"update got {stray}=. Did you mean {near[0]}=?")
        elif unset and not takes_all:
            warn(
                f"update got {stray}=, which value_fn does not take, while value_fn "
                f"uses its default for {', '.join(unset)}. If {stray} is for another "
                "link, pass those as well."
            )
    return (
        given if takes_all else {name: given[name] for name in names if name in given}
    )
