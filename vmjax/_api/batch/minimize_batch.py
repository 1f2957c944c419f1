"""The entry point for many problems at once."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, SupportsIndex, Unpack, overload

import jax
import jax.numpy as jnp
from jax import Array

from vmjax._api.assembly import as_arguments, assemble
from vmjax._api.batch.devices import check_devices, solve_on_devices, trace_for_devices
from vmjax._api.batch.pool import Pool
from vmjax._api.batch.problems import spell_out, take_rows
from vmjax._api.result import Result
from vmjax._api.types import (
    Args,
    BatchOptions,
    BoundsLike,
    Callback,
    ConstraintsLike,
    Derivative,
    Flat,
    Function,
    MethodLike,
    Tree,
)
from vmjax._api.watch import bars, monitor
from vmjax._constraints.forms import as_list
from vmjax._core.settings import check_integer
from vmjax._core.types import PyTree, Scalar
from vmjax._implicit.arrival import unless_hurried
from vmjax._jax.checks import transfers
from vmjax._jax.compat import is_transformed
from vmjax._loop import migration
from vmjax._loop.state import Checkpoint, StoredState
from vmjax._problem.leaves import as_parameters, is_array
from vmjax._problem.order import in_order
from vmjax._steps.protocol import StepControl


@overload
def minimize_batch(
    fun: Function, x0: Flat, args: Args = (), **options: Unpack[BatchOptions]
) -> Result[Array]: ...
@overload
def minimize_batch(
    fun: Function, x0: Tree, args: Args = (), **options: Unpack[BatchOptions]
) -> Result[Tree]: ...
@overload
def minimize_batch(
    fun: Function, x0: PyTree, args: Args = (), **options: Unpack[BatchOptions]
) -> Result[Any]: ...
@transfers
def minimize_batch(
    fun: Function,
    x0: PyTree,
    args: Args = (),
    *,
    in_axes: PyTree = 0,
    bounds_axis: SupportsIndex | None = None,
    lanes: SupportsIndex | None = None,
    devices: Sequence[Any] | None = None,
    keep_state: bool = False,
    method: MethodLike | None = None,
    search: StepControl | None = None,
    jac: Derivative | None = None,
    has_aux: bool = False,
    bounds: BoundsLike | None = None,
    fixed: PyTree = None,
    constraints: ConstraintsLike = (),
    l1: PyTree = None,
    gtol: Scalar | None = None,
    ftol: Scalar | None = None,
    xtol: Scalar | None = None,
    maxiter: Scalar | None = None,
    maxfev: Scalar | None = None,
    state: StoredState | None = None,
    history: bool = False,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result[Any]:
    """Solve many independent problems, in bounded memory, on all devices present.

    The answers are those of `jax.vmap(minimize)`. But only a pool of lanes is in
    work at a time, and a lane that finishes takes the next problem, so that a few
    hard problems do not hold up the rest. Options not listed here are those of
    `minimize`, and hold for each problem alike.

    Args:
        fun: `fun(x, *args)` for one problem.
        x0: The starts: a pytree whose arrays have a leading axis of problems.
        args: More arguments for `fun`. What is not a tuple is one argument.
        in_axes: The axis that counts the problems, or None for what they share, as
            in `jax.vmap`. A tuple has an entry for each of `args`, or one for `x0`
            and then those. None alone shares all of `args`. Leaves that are not
            arrays are always shared.
        bounds_axis: The axis of the arrays in `bounds` that counts the problems, or
            None if they share their bounds.
        lanes: The size of the pool on each device. None chooses by the backend and
            by the size of a problem.
        devices: The devices to spread over. None means the mesh that the inputs
            are on; with no mesh, all local devices, or under `jit` its own one.
        keep_state: Whether to fill `result.state`, which `hess_inv` and `state=`
            need. It takes the memory of a whole solver for each problem.
        state: The `result.state` of an earlier batch of the same size.
        progress: Whether to show a bar of the problems finished, with their lowest
            value and largest gradient norm (needs tqdm).

    Returns:
        A result whose arrays have a leading axis of problems.

    Examples:
        >>> import jax.numpy as jnp, vmjax
        >>> centres = jnp.array([1.0, 2.0, 3.0])
        >>> result = vmjax.minimize_batch(
        ...     lambda x, c: (x - c) ** 2, 0.0, (centres,), in_axes=(None, 0)
        ... )
        >>> print(result.success.all(), result.x.round(4))
        True [1. 2. 3.]
    """
    if lanes is not None:
        check_integer("lanes", lanes, 1)
    width = None if lanes is None else int(lanes)
    check_devices(devices)
    if isinstance(state, Checkpoint):  # Later its version is traced.
        migration.require_known(state.version)
    x0, args = as_parameters(x0), as_arguments(args)
    x_axes, arg_axes = spell_out(in_axes, len(args))
    rows, fill = take_rows(
        {"x0": x0, "args": args, "bounds": bounds, "state": state},
        {"x0": x_axes, "args": arg_axes, "bounds": bounds_axis, "state": 0},
    )
    count = len(rows[0])
    seen: dict[str, Any] = {}
    transformed, given = is_transformed(), as_list(constraints)

    def build(one: dict[str, Any]) -> Any:
        loop, layout = assemble(
            fun,
            one["x0"],
            one["args"],
            method=method,
            search=search,
            jac=jac,
            has_aux=has_aux,
            bounds=one["bounds"],
            fixed=fixed,
            constraints=given,
            l1=l1,
            transformed=transformed,
            state=one["state"],
            gtol=gtol,
            ftol=ftol,
            xtol=xtol,
            maxiter=maxiter,
            maxfev=maxfev,
        )
        loop = unless_hurried(loop, callback) if transformed else loop
        seen.update(layout=layout, limits=loop.limits)
        return loop, layout.whole.floating(one["x0"]), one["state"]

    problems, mesh = trace_for_devices(build, fill, rows, devices)
    layout = seen["layout"]
    length = monitor.history_length(seen["limits"], count) if history else None
    bar = bars.reserve() if progress else None
    listener = number = None
    if callback is not None:
        listener = monitor.Listener(callback, layout.whole, None)
        number = listener.open()
    pool = Pool(layout, width, keep_state, length, problems, number, bar)
    result = solve_on_devices(pool, rows, mesh)
    if listener is not None:
        listener.close(result.status)
    if progress:
        jax.effects_barrier()

    def for_each(leaf: Any, blank: Any) -> Any:
        shared = is_array(leaf) and blank is not None
        return jnp.broadcast_to(leaf, (count, *leaf.shape)) if shared else leaf

    start = fill(rows)["x0"]
    if len(layout.whole.positions) < layout.treedef.num_leaves:
        start = jax.tree.map(for_each, start, fill([None] * len(rows))["x0"])
    x = in_order(layout.restore(result.x, start), x0)
    return dataclasses.replace(result, x=x, jac=in_order(result.jac, x))
