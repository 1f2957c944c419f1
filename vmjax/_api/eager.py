"""An eager solve, with the outer loop of `_loop/driver.py` in Python.

Each stage is then a program of its own, and only descent holds the objective. So the
others serve the next model too, and the rescue is traced only if it is needed. On short
vectors NumPy runs the later stages, which saves compiling them at all. The price is a
return to Python for each probe.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vmjax._api import split
from vmjax._api.ends import watcher
from vmjax._api.result import Result
from vmjax._api.watch.monitor import Room
from vmjax._core.status import RUNNING
from vmjax._jax import fusion
from vmjax._jax.compat import is_plain
from vmjax._jax.interpreter import interpreted
from vmjax._jax.platforms import on_cpu
from vmjax._jax.tracing import compiled, programs_in
from vmjax._loop import driver
from vmjax._loop.loop import Loop
from vmjax._loop.protocol import Iteration
from vmjax._loop.state import Run
from vmjax._problem.layout import Layout
from vmjax._problem.problem import Point

_DONE, _DESCEND, _RESCUE = range(3)


def suits(loop: Iteration, *inputs: Any) -> bool:
    """Whether a solve has later stages, and they may be programs of their own."""
    return isinstance(loop, Loop) and split.may_be_split(loop, *inputs)


def _with_method(run: Run, metric: Any, search: Any) -> Run:
    return run._replace(state=run.state._replace(metric=metric, search=search))


def _next(loop: Loop, run: Run, fresh: Any) -> tuple[Run, Array]:
    stage = jnp.where(loop.needs_rescue(run, fresh), _RESCUE, _DESCEND)
    return run, jnp.where(run.status == RUNNING, stage, _DONE)


@compiled("layout", donate_argnums=(1, 2))
def _descend(
    loop: Loop, run: Run, history: Any, listener: Any, start: Any, layout: Layout
) -> driver.Pause:
    def evaluate(run: Run) -> Point:
        return fusion.apart(lambda: loop.problem.evaluate(loop.ask(run)))

    def descend() -> driver.Pause:
        watch = watcher(listener, layout, start)
        return driver.descend(loop, run, watch, history, evaluate=evaluate)

    return fusion.with_fusion(descend) if is_plain() else descend()


@compiled(donate_argnums=1)
def _check(loop: Loop, run: Run, new: Point, fresh: Array, remember: Any) -> Any:
    return _next(loop, loop.check(run, new, fresh, remember), fresh)


@compiled(donate_argnums=1)
def _rescue(loop: Loop, run: Run, new: Point, fresh: Array) -> Any:
    return _next(loop, loop.rescue(run, new, fresh), False)


def solve(
    loop: Loop,
    start: list[Array],
    state: Any,
    listener: Any,
    layout: Layout,
    room: Room | None,
) -> Result:
    """The result, with x as its floating leaves alone."""
    bare = split.without_objective(loop)
    first = _descend.plain if on_cpu() else _descend
    first = _descend.quick if split.is_light(loop, layout) else first
    descend = first.given(loop, layout=layout)
    check, rescue = (
        interpreted(stage.quick.shared, bare)
        if split.is_short(layout) and not programs_in(bare)
        else stage.given(bare)
        for stage in (_check, _rescue)
    )
    run, history, earlier = split.opened(bare, start, state, layout, room)
    # jit would compile anew for arrays that are committed to a device in another way.
    device = split.device_of(loop, start, state)
    stage = _DESCEND
    while stage != _DONE:
        if device is not None:
            run, history = jax.device_put((run, history), device)
        run, history, new, fresh, remember = descend(run, history, listener, start)
        own = run.state.metric, run.state.search
        run, code = check(_with_method(run, None, None), new, fresh, remember)
        if (stage := int(code)) == _RESCUE:
            run, code = rescue(run, new, fresh)
            stage = int(code)
        run = _with_method(run, *own)
    result = split.closed(bare, run, start, earlier, layout, device)
    return dataclasses.replace(result, history=history)
