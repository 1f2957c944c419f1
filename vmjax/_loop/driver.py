"""The `lax.while_loop` itself."""

from collections.abc import Callable
from typing import Any, TypeVar

from jax import Array, lax

from vmjax._core.kernel import could_fit, one_kernel
from vmjax._core.status import RUNNING
from vmjax._loop.state import Run

T = TypeVar("T")


def repeat(
    trip: Callable[[Run, T], tuple[Run, T]], run: Run, extra: T, until: Any = None
) -> tuple[Run, T]:
    """Make trips until the run has a status, or `until` iterations."""

    def running(carry: tuple[Run, T]) -> Array:
        live = carry[0].status == RUNNING
        return live if until is None else live & (carry[0].nit < until)

    def loop() -> tuple[Run, T]:
        return lax.while_loop(running, lambda c: trip(*c), (run, extra))

    return one_kernel(loop) if could_fit((run, extra)) else loop()
