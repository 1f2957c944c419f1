"""From a loop and a starting point to a result."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from vmjax._api import eager, eager_sqp, split
from vmjax._api.ends import closing, differentiated, opening, watcher
from vmjax._api.result import History, Result
from vmjax._api.watch import bars, monitor
from vmjax._implicit.arrival import unless_hurried
from vmjax._jax.compat import is_tracer, is_transformed
from vmjax._jax.tracing import compiled
from vmjax._loop import migration
from vmjax._loop.driver import advance
from vmjax._loop.loop import Loop
from vmjax._loop.state import Checkpoint, Run
from vmjax._problem.layout import Layout
from vmjax._problem.order import in_order


@compiled("layout", "room", "progress")
def _whole(
    loop: Loop,
    start: list[Array],
    state: Any,
    listener: Array | None,
    layout: Layout,
    room: monitor.Room | None,
    progress: bool,
) -> Result:
    """The solve as one program."""
    held, fixed, state = lax.stop_gradient((loop, start, state))
    bar = int(bars.reserve()) if progress else None

    def watch(before: Run, run: Run, history: Any) -> tuple[Run, History | None]:
        run, history = watcher(listener, layout, fixed)(before, run, history)
        return run if bar is None else bars.show(bar, before, run), history

    first, history, earlier = opening(held, fixed, state, layout, room)
    run, history = advance(held, first, watch, history)
    if bar is not None:
        run = bars.show(bar, run, run, last=True)
    result = closing(differentiated(loop, run, layout, start), fixed, earlier, layout)
    return dataclasses.replace(result, history=history)


def solve(
    loop: Loop,
    layout: Layout,
    x0: Any,
    state: Any = None,
    history: bool = False,
    callback: Callable[[monitor.Iterate], Any] | None = None,
    progress: bool = False,
) -> Result:
    room = monitor.history_length(loop.limits) if history else None
    listener = number = None
    if callback is not None:
        whole = dataclasses.replace(layout.whole, keeps_order=layout.keeps_order)
        listener = monitor.Listener(callback, whole, x0)
        number = listener.open()
    leaves = layout.whole.floating(x0)
    if isinstance(state, Checkpoint):
        migration.require_known(state.version)
    if is_transformed():  # An eager call keeps one program for every budget.
        loop = unless_hurried(loop, callback)
    given = loop, leaves, state, number
    if eager.suits(*given) and not progress:
        result = eager.solve(*given, layout, room)
    elif not (history or progress or listener) and eager_sqp.suits(
        loop, layout, *given
    ):
        result = eager_sqp.solve(loop, leaves, state, layout)
    else:
        whole_solve = _whole.quick if split.is_light(loop, layout) else _whole
        result = whole_solve(*given, layout=layout, room=room, progress=bool(progress))
    if listener is not None:
        listener.close(result.status)
    recorded = result.history
    if history and not is_tracer(result.nit):
        end = int(result.nit) + 1
        recorded = jax.device_put(
            jax.tree.map(lambda a: a[:end], jax.device_get(recorded))
        )
    x = layout.restore(result.x, x0)
    return dataclasses.replace(
        result, x=x, jac=in_order(result.jac, x), history=recorded
    )
