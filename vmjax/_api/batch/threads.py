"""Chunks of a batch on all cores of a CPU, or on all accelerators.

XLA runs a loop of small solves on one core. Python threads that each call it with a
chunk of their own use them all, since a compiled call releases the interpreter's lock.
"""

import contextlib
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from vmjax._jax.platforms import on_cpu
from vmjax._jax.tracing import programs_in

T = TypeVar("T")

# JAX keeps these for each thread, and a compiled program belongs to their values.
_SETTINGS = (
    "enable_x64",
    "default_device",
    "default_matmul_precision",
    "numpy_rank_promotion",
    "numpy_dtype_promotion",
    "debug_nans",
    "debug_infs",
)


def cores() -> int:
    """Those that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def workers() -> list[Any]:
    """A device for each thread. None is the default one."""
    if on_cpu():
        return [None] * cores()
    return [None] if jax.default_device.value else list(jax.local_devices())


def bound(function: Callable[..., T], shared: Any) -> Callable[..., T]:
    """`function(shared, ...)`, compiled once though no cache may keep its program."""
    programs = programs_in(shared)
    if not any(p.private and (p.unique or p.owner is None) for p in programs):
        return lambda *args: function(shared, *args)
    leaves, treedef = jax.tree.flatten(shared)

    @jax.jit
    def call(leaves: list[Any], *args: Any) -> T:
        return function(jax.tree.unflatten(treedef, leaves), *args)

    return lambda *args: call(leaves, *args)


def share_out(
    launch: Callable[[int, Any], T],
    collect: Callable[[int, T], None],
    chunks: int,
    devices: Sequence[Any],
) -> None:
    """`collect(i, launch(i, device))` for each chunk, with a thread for each device.

    A thread that is free takes the next chunk. The first is launched from here, so
    that one thread compiles and not all.
    """
    settings = {name: getattr(jax.config, f"jax_{name}") for name in _SETTINGS}
    waiting, lock = iter(range(1, chunks)), threading.Lock()
    stopped = threading.Event()

    def take() -> int | None:
        with lock:
            return None if stopped.is_set() else next(waiting, None)

    def work(device: Any, begun: list[T]) -> None:
        with contextlib.ExitStack() as stack:
            stack.callback(stopped.set)  # Either none is left, or this one has failed.
            stack.enter_context(jax.transfer_guard("allow"))
            for name, value in settings.items():
                stack.enter_context(getattr(jax, name)(value))
            if begun:
                collect(0, begun.pop())
            for i in iter(take, None):
                collect(i, launch(i, device))

    begun = [launch(0, devices[0])]
    with ThreadPoolExecutor(len(devices)) as pool:
        others = [pool.submit(work, device, []) for device in devices[1:chunks]]
        work(devices[0], begun)
        for other in others:
            other.result()
