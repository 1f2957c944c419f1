"""The entry point for fitting one model to many curves."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, Literal, SupportsIndex, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from vmjax._api.batch import threads
from vmjax._api.batch.problems import Problems
from vmjax._api.least_squares import stages
from vmjax._api.least_squares.chunks import LanePlan, Store, fit_chunk
from vmjax._api.least_squares.curve import Curve
from vmjax._api.least_squares.curve_fit import Start, curve_fit
from vmjax._api.least_squares.result import LeastSquaresResult
from vmjax._api.least_squares.rows import Rows
from vmjax._api.types import CurveFitBatchOptions, Function
from vmjax._api.watch import bars
from vmjax._core.settings import check_integer
from vmjax._core.types import Numbers, PyTree
from vmjax._jax.checks import transfers
from vmjax._jax.compat import is_transformed
from vmjax._jax.platforms import on_cpu

# The most lanes in a chunk, and the most bytes of residuals and Jacobians in them. On a
# CPU a chunk need only outlast the call for it; an accelerator needs many lanes.
_CPU_CHUNK = 2**11, 2**22
_ACCELERATOR_CHUNK = 2**16, 2**28
# Few lanes need the rescue and each takes long, so its chunks are this much smaller.
_RESCUE_DIVISOR = 32
# The most bytes of residuals and Jacobians that a result holds.
_MAX_KEPT = 2**28


def _refuse_watching(options: dict[str, Any]) -> None:
    for name in ("state", "history", "callback", "full_output"):
        if (value := options.pop(name, None)) is not None and value is not False:
            raise TypeError(
                f"curve_fit_batch keeps nothing of the way to each answer, so it takes "
                f"no {name}. Call curve_fit for that, alone or under jax.vmap."
            )


def _chunk_size(count: int, workers: int, each: int) -> int:
    """A power of two, so that batches of different sizes share a compilation."""
    lanes, budget = _CPU_CHUNK if on_cpu() else _ACCELERATOR_CHUNK
    fitting = 1 << max((budget // each).bit_length() - 1, 0)
    return min(lanes, fitting, 1 << (-(-count // workers) - 1).bit_length())


def _work_through(
    problems: Problems, rows: Rows, chosen: Any, size: int, store: Store, bar: Any
) -> None:
    """Fit the `chosen` curves, a range or an array of indices."""
    devices = threads.workers()
    fit = {
        device: threads.bound(fit_chunk, jax.device_put(problems, device))
        for device in set(devices)
    }

    def launch(i: int, device: Any) -> Any:
        chunk = rows.read(chosen[i * size : (i + 1) * size], size)
        return fit[device](jax.device_put(chunk, device))

    def collect(i: int, result: Any) -> None:
        index = chosen[i * size : (i + 1) * size]
        store.write(index, result)
        bar(np.count_nonzero(~stages.failed(np.asarray(result.status)[: len(index)])))

    threads.share_out(launch, collect, -(-len(chosen) // size), devices)


@transfers
def curve_fit_batch(
    model: Function,
    xdata: PyTree,
    ydata: Numbers,
    p0: Start = None,
    *,
    x_axis: Literal[0] | None = None,
    lanes: SupportsIndex | None = None,
    progress: bool = False,
    **options: Unpack[CurveFitBatchOptions],
) -> LeastSquaresResult[Any]:
    """Fit one model to many curves, in bounded memory, on all cores or devices.

    The answers are those of `curve_fit` for each curve. The data are read a chunk at a
    time, so they may be memory-mapped. A curve that cannot be fitted, as with a NaN or
    a negative count, has the status `NOT_FINITE`, and harms no other.

    Args:
        model: As in `curve_fit`, for one curve.
        xdata: The predictor, which all curves share unless `x_axis` is 0.
        ydata: The measurements, with a leading axis of curves.
        p0: One start for all, or a row for each curve. In a dict, each value may have
            that leading axis.
        x_axis: 0 if each array in `xdata` has a leading axis of curves.
        lanes: The curves in a chunk. None chooses by the device and their size.
        progress: Whether to show a bar of the curves finished (needs tqdm).
        **options: Those of `curve_fit`, but for `state`, `history`, `callback` and
            `full_output`. `sigma` is shared, or has a leading axis of curves.

    Returns:
        The result of `curve_fit`, with a leading axis of curves and no `state`. If
        `residuals` and `jacobian` would take over 256 MB, they are None; `stderr` and
        `covariance` are there all the same.

    Examples:
        >>> import jax.numpy as jnp, vmjax
        >>> def decay(t, height, rate):
        ...     return height * jnp.exp(-rate * t)
        >>> curves = [[80, 41, 20, 9], [90, 30, 11, 3]]
        >>> fits = vmjax.curve_fit_batch(decay, [0, 1, 2, 3], curves, [100, 1])
        >>> print(*(f"{rate:.3f}" for rate in fits.x[:, 1]))
        0.693 1.086
    """
    if lanes is not None:
        check_integer("lanes", lanes, 1)
    keywords: dict[str, Any] = dict(options)
    _refuse_watching(keywords)
    rows = Rows.of(xdata, ydata, p0, keywords.pop("sigma", None), x_axis)
    if is_transformed():
        fit = functools.partial(curve_fit, model, **keywords)
        return jax.lax.map(
            lambda row: dataclasses.replace(
                fit(**rows.fill(row)), state=None, _method=None
            ),
            list(map(jnp.asarray, rows.arrays)),
            batch_size=_ACCELERATOR_CHUNK[0] if lanes is None else int(lanes),
        )

    seen: dict[str, Any] = {}

    def plan(row: list[Any], rescues: bool = False) -> LanePlan:
        curve = Curve.of(model, **rows.fill(row), **keywords)
        made = LanePlan.of(curve, rescues, _MAX_KEPT // rows.count)
        seen["each"] = made.bytes
        seen["keys"] = list(curve.start) if isinstance(curve.start, dict) else None
        return made

    example = rows.read(range(1), 1)
    problems, store = Problems.of(plan, example), Store(rows.count)
    size = _chunk_size(rows.count, len(threads.workers()), seen["each"])
    size = size if lanes is None else min(int(lanes), rows.count)
    with bars.counter(rows.count, progress) as bar:
        _work_through(problems, rows, range(rows.count), size, store, bar)
        if len(left := np.flatnonzero(stages.failed(store.status))):
            problems = Problems.of(functools.partial(plan, rescues=True), example)
            _work_through(problems, rows, left, -(-size // _RESCUE_DIVISOR), store, bar)
    result = store.result()
    if seen["keys"] is None:
        return result
    x, jac = ({key: v[key] for key in seen["keys"]} for v in (result.x, result.jac))
    return dataclasses.replace(result, x=x, jac=jac)
