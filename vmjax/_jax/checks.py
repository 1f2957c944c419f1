"""Keep JAX's checking modes on the user's code, and off our own."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

from vmjax._jax import compat, primitives, rewrites

P = ParamSpec("P")
T = TypeVar("T")


def unchecked(function: Callable[P, T]) -> Callable[P, T]:
    """Hide a function's arithmetic from checkify. It compiles as before.

    Our formulas divide by zero and make NaN on purpose, and then select another value.
    """

    @functools.wraps(function)
    def call(*args: P.args, **keywords: P.kwargs) -> T:
        if compat.is_plain() or not (
            primitives.sealing_works() and compat.is_transformed()
        ):
            return function(*args, **keywords)
        return rewrites.run_by(primitives.sealed, lambda: function(*args, **keywords))

    return call


def transfers(function: Callable[P, T]) -> Callable[P, T]:
    """Let an entry point move tolerances, bounds and the like past a transfer guard."""

    @functools.wraps(function)
    def call(*args: P.args, **keywords: P.kwargs) -> T:
        with jax.transfer_guard("allow"):
            return function(*args, **keywords)

    return call
