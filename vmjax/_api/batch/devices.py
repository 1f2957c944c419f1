"""A pool on each device or core. They never talk to each other."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from vmjax._api.batch import threads
from vmjax._api.batch.pool import Pool
from vmjax._api.batch.problems import Problems
from vmjax._api.result import Result
from vmjax._jax.compat import is_tracer, is_transformed
from vmjax._jax.platforms import on_cpu
from vmjax._jax.tracing import compiled
from vmjax._problem.leaves import is_traced
from vmjax._problem.order import in_order

# The fewest problems for which a thread, which takes about 0.3 ms, is worth starting.
_MIN_RUN = 64


def check_devices(devices: Any) -> None:
    listed = isinstance(devices, Sequence) and len(devices) > 0
    if devices is not None and not (
        listed and all(isinstance(device, jax.Device) for device in devices)
    ):
        raise TypeError(
            "devices must be None or a list such as jax.devices()[:2]; got "
            f"{devices!r}."
        )


def _mesh_of(tree: Any) -> Any:
    """The mesh that some array is on, or else that of the context, if any."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    meshes = [jax.typeof(array).sharding.mesh for array in arrays]
    meshes.append(jax.sharding.get_abstract_mesh())
    return next((mesh for mesh in meshes if not mesh.empty), None)


def _choose_mesh(problems: Problems, rows: list[Any], devices: Any) -> Any:
    present, count = _mesh_of((rows, problems)), len(rows[0])
    if count == 0 or (present is not None and present.manual_axes):
        return None
    if devices is None:
        if present is not None:
            return present
        devices = jax.local_devices()
        # The devices of an enclosing `jit` are not known, and must not be crossed.
        if is_traced((rows, problems)) or min(len(devices), count) == 1:
            return None
    return Mesh(np.array(devices[:count]), ("problems",))


def trace_for_devices(
    build: Callable[[Any], Any], fill: Callable[[Any], Any], rows: Any, devices: Any
) -> tuple[Problems, Any]:
    """The problems `build(fill(row))`, and the mesh to solve them on, if any."""
    problems = Problems.of(lambda row: build(fill(row)), rows)
    mesh = _choose_mesh(problems, rows, devices)
    if mesh is None or _mesh_of(problems) is None:
        return problems, mesh

    # The program names the mesh of its shared arrays, so it has to be traced again
    # with the types that they will have inside `shard_map`.
    manual = dict.fromkeys(mesh.axis_names, AxisType.Manual)
    inside = mesh.abstract_mesh.update_axis_types(manual)

    def local(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and jax.typeof(leaf).sharding.mesh.explicit_axes:
            return jax.sharding.reshard(leaf, NamedSharding(inside, P()))
        return leaf

    def build_inside(row: Any) -> Any:
        one = fill(row)
        return build(in_order(jax.tree.map(local, one), one))

    with jax.sharding.use_abstract_mesh(inside):
        return Problems.of(build_inside, rows), mesh


def _place(tree: Any, mesh: Mesh, split: bool) -> Any:
    def place(leaf: Any) -> Any:
        if is_tracer(leaf) or not isinstance(leaf, jax.Array):
            return leaf
        spec = P(mesh.axis_names) if split and len(leaf) % mesh.size == 0 else P()
        return jax.device_put(leaf, NamedSharding(mesh, spec))

    return jax.tree.map(place, tree)


def _padded(rows: list[Array], more: int) -> list[Array]:
    """The rows, and `more` copies of the last problem."""
    return [jnp.concatenate([a, lax.broadcast(a[-1], (more,))]) for a in rows]


@compiled("mesh")
def _solve(pool: Pool, rows: list[Array], mesh: Any) -> Result:
    count = len(rows[0])
    if mesh is None:
        return pool.solve(rows, count, count)
    axes, padding = mesh.axis_names, -count % mesh.size

    def retype(tree: Any, split: bool) -> Any:
        """Explicit axes are part of an array's type, and change only on request."""
        if not mesh.explicit_axes:
            return tree
        spec = P(mesh.explicit_axes) if split else P()
        return jax.sharding.reshard(tree, NamedSharding(mesh, spec))

    def share(pool: Pool, rows: list[Array]) -> Result:
        room = len(rows[0])
        own = jnp.clip(count - room * lax.axis_index(axes), 0, room)
        return pool.solve(rows, own, count)

    if padding:
        rows = _padded(retype(rows, split=False), padding)
    result = jax.shard_map(
        share, mesh=mesh, in_specs=(P(), P(axes)), out_specs=P(axes), check_vma=False
    )(retype(pool, split=False), retype(rows, split=True))
    if padding:
        result = jax.tree.map(lambda a: a[:count], retype(result, split=False))
    return result


@compiled()
def _solve_part(pool: Pool, rows: list[Array], own: Any, total: Any) -> Result:
    return pool.solve(rows, own, total)


@functools.partial(jax.jit, static_argnames="parts")
def _divided(rows: list[Array], parts: int) -> list[list[Array]]:
    """Equal runs, of which the last is padded."""
    rows = _padded(rows, -len(rows[0]) % parts)
    return [list(run) for run in zip(*(jnp.split(a, parts) for a in rows), strict=True)]


@functools.partial(jax.jit, static_argnames="count")
def _joined(parts: list[Result], count: int) -> Result:
    return jax.tree.map(lambda *runs: jnp.concatenate(runs)[:count], *parts)


def _solve_on_cores(pool: Pool, rows: list[Any], parts: int) -> Result:
    count, runs = len(rows[0]), _divided(rows, parts=parts)
    room, solve = len(runs[0][0]), threads.bound(_solve_part, pool)
    results: list[Any] = [None] * parts

    def launch(i: int, _: None) -> Result:
        own = np.clip(count - i * room, 0, room)
        return solve(runs[i], np.int32(own), np.int32(count))

    def collect(i: int, result: Result) -> None:
        results[i] = jax.block_until_ready(result)

    threads.share_out(launch, collect, parts, [None] * parts)
    return _joined(results, count=count)


def _threads_for(pool: Pool, rows: list[Any]) -> int:
    """One, if the call is traced or if the user's callback would run in them."""
    if is_transformed() or pool.listener is not None or not on_cpu():
        return 1
    return min(threads.cores(), len(rows[0]) // _MIN_RUN)


def solve_on_devices(pool: Pool, rows: list[Any], mesh: Any) -> Result:
    """Solve the batch, with an equal run of its problems on each device or core."""
    if mesh is None and (parts := _threads_for(pool, rows)) > 1:
        return _solve_on_cores(pool, rows, parts)
    if isinstance(mesh, Mesh):
        pool, rows = _place(pool, mesh, split=False), _place(rows, mesh, split=True)
    return _solve(pool, rows, mesh=mesh)
