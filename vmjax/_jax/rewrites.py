"""What the modules that run a traced program in another form share."""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from vmjax._jax import compat
from vmjax._jax.compat import Jaxpr

T = TypeVar("T")

# A program is fused, interpreted or made a kernel only where its values have these.
DTYPES = frozenset(map(np.dtype, ["bool", "int32", "int64", "float32", "float64"]))


def are_wanted() -> bool:
    """One switch in the environment turns off both kernels and fusion."""
    return os.environ.get("VMJAX_ONE_KERNEL") != "0"


def run_by(
    run: Callable[[Jaxpr, list[Any]], list[Any]], function: Callable[[], T]
) -> T:
    """`function()`, traced and then given to `run` as an open program and its inputs.

    A program with effects is evaluated as it is.
    """
    # JAX keeps the trace of a function, and would not see a change in its closure.
    body, inputs, shapes = compat.stage(lambda: function())
    results = (compat.evaluate if body.effects else run)(body, inputs)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
