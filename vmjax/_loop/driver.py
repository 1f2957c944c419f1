"""The `lax.while_loop` itself."""

from collections.abc import Callable
from typing import TypeVar

from jax import lax

from vmjax._core.kernel import could_fit, one_kernel
from vmjax._core.status import RUNNING
from vmjax._loop.state import Run

T = TypeVar("T")


def repeat(
    trip: Callable[[Run, T], tuple[Run, T]], run: Run, extra: T
) -> tuple[Run, T]:
    """Make trips until the run has a status."""

    def loop() -> tuple[Run, T]:
        return lax.while_loop(
            lambda carry: carry[0].status == RUNNING, lambda c: trip(*c), (run, extra)
        )

    return one_kernel(loop) if could_fit((run, extra)) else loop()
