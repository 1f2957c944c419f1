"""What the eager solves share that run as several programs, driven from Python.

The programs that hold no objective serve the next model too.
"""

import dataclasses
from typing import Any

import jax
from jax import Array
from jax.sharding import NamedSharding

from vmjax._api.ends import closing, finish, opening
from vmjax._api.result import Result
from vmjax._core.settings import settings
from vmjax._jax.compat import is_jit_disabled, is_transformed
from vmjax._jax.platforms import on_cpu
from vmjax._jax.programs import is_light as is_light_program
from vmjax._jax.tracing import compiled, programs_in
from vmjax._linalg.vectors import LONG
from vmjax._loop.loop import Loop
from vmjax._loop.protocol import Iteration
from vmjax._loop.state import Run
from vmjax._problem.layout import Layout
from vmjax._problem.problem import Point

# Unoptimized, a solve with up to this many variables is about as quick as tracing it.
_MAX_LIGHT_SIZE = 16


def is_light(loop: Iteration, layout: Layout) -> bool:
    """Whether optimizing its code would cost an eager call more than it saves."""
    small = layout.size <= _MAX_LIGHT_SIZE and on_cpu() and not is_transformed()
    return small and all(is_light_program(p.jaxpr) for p in programs_in(loop))


def _arrays(tree: Any) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]


def is_short(layout: Layout) -> bool:
    """Whether its vectors are so short that only the calls for them take time."""
    return layout.size < LONG and on_cpu()


def may_be_split(loop: Iteration, *inputs: Any) -> bool:
    """Whether a solve is eager, and may run as several programs.

    On several devices each program might choose its own sharding, and JAX's checks for
    NaN would see the probes. Then the solve is one program.
    """
    checks = jax.debug_nans.value or jax.debug_infs.value or is_jit_disabled()
    if is_transformed() or checks:
        return False
    shardings = (v.sharding for v in _arrays((loop, inputs)))
    spread = any(isinstance(s, NamedSharding) or s.num_devices > 1 for s in shardings)
    return not spread and jax.sharding.get_abstract_mesh().empty


@settings
class _Shapes:
    """Stands in for the objective where only the shapes of an evaluation matter."""

    treedef: Any
    leaves: tuple[Any, ...]

    @property
    def shapes(self) -> Point:
        return self.treedef.unflatten(self.leaves)


def without_objective(loop: Loop) -> Loop:
    leaves, treedef = jax.tree.flatten(loop.problem.evaluate.shapes)
    shapes = _Shapes(treedef, tuple(leaves))
    problem = dataclasses.replace(loop.problem, evaluate=shapes, value=None)
    return dataclasses.replace(loop, problem=problem)


def device_of(*inputs: Any) -> Any:
    """The device to which the caller has committed an array, or None."""
    return next((v.sharding for v in _arrays(inputs) if v.committed), None)


@compiled("layout", "room")
def _open(loop: Loop, start: list[Array], state: Any, layout: Layout, room: Any) -> Any:
    return opening(loop, start, state, layout, room)


@compiled("layout")
def _close(loop: Loop, run: Run, start: Any, earlier: Array, layout: Layout) -> Result:
    result = closing(finish(loop, run, layout), start, earlier, layout)
    # The caller has the state, so it need not be copied.
    state = result.state._replace(descent=None, check=None)
    return dataclasses.replace(result, state=state)


def opened(
    bare: Loop, start: list[Array], state: Any, layout: Layout, room: Any
) -> tuple[Run, Any, Array]:
    """`ends.opening`, for a loop `without_objective`."""
    open_ = _open.quick if is_short(layout) else _open
    return open_(bare, start, state, layout=layout, room=room)


def closed(
    bare: Loop, run: Run, start: Any, earlier: Array, layout: Layout, device: Any
) -> Result:
    """The result of a run that may hold NumPy's arrays, with no history."""

    def on_device(leaf: Any) -> Array:
        return leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf, device)

    run = jax.tree.map(on_device, run)
    close = _close.quick if is_short(layout) else _close
    result = close(bare, run, start, earlier, layout=layout)
    state = result.state._replace(descent=run.state, check=run.check)
    return dataclasses.replace(result, state=state)
