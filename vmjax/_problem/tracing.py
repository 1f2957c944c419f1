"""Tracing a function of the user's, with the arguments that the user gave."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any

import jax

from vmjax._jax.tracing import Traced, traced
from vmjax._problem import tables
from vmjax._problem.data import precision


def _matmul_precision() -> Any:
    """A context with the user's precision for matrix products, or else the highest."""
    chosen = jax.default_matmul_precision.value
    return jax.default_matmul_precision(chosen or "highest")


def trace(
    function: Callable[[Any, Any], Any],
    x: Any,
    args: Any = (),
    *,
    rules: bool = True,
    owner: Any = None,
    precise: bool = True,
) -> Traced:
    """Trace `function(x, args)` for inputs shaped like `x`.

    The function gets `args` itself. Only if that fails are tables in it, such as a
    pandas Series, replaced by their arrays. Data that 32 bits spoil get a warning.

    Args:
        rules: Whether the result may be differentiated.
        owner: The user's function. A private program stays compiled while it lives.
        precise: Whether matrix products keep all their digits, unless the user has
            chosen a precision. GPUs and TPUs otherwise round float32 to 10 or 7 bits.
    """
    owner, readings = inspect.unwrap(owner), tables.other_readings(args)

    def attempt(args: Any) -> tuple[Traced, Any]:
        try:
            with _matmul_precision() if precise else contextlib.nullcontext():
                return traced(function, x, args, rules, owner), args
        except Warning:  # The user has made it an error.
            raise
        except Exception as error:
            for other in readings:
                return attempt(other)
            tables.blame_pandas(error)
            raise

    result, read = attempt(args)
    if read is not args:
        named = tables.named_leaves(args)
        tables.warn_if_misaligned((name, tables.index_of(v)) for name, v in named)
    precision.check(function, args, [*result.constants, *result.arguments])
    return result
