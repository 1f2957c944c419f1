"""One chunk of `curve_fit_batch`, and the arrays that gather the results of all."""

import dataclasses
import math
import threading
from typing import Any

import jax
import numpy as np

from vmjax._api.batch.problems import Problems
from vmjax._api.least_squares import covariance
from vmjax._api.least_squares.curve import Curve, Labels
from vmjax._api.least_squares.posing import by_one_method, pose
from vmjax._api.least_squares.result import LeastSquaresResult
from vmjax._api.least_squares.stages import all_stages
from vmjax._core.settings import array_field, settings
from vmjax._jax.tracing import compiled
from vmjax._problem.data import precision
from vmjax._problem.layout import Layout
from vmjax._problem.leaves import is_array
from vmjax._problem.tracing import trace

# JAX takes over a NumPy array that begins at a multiple of this, and does not copy it.
_ALIGNMENT = 64


@settings
class LanePlan:
    """The fit of one curve, with none of the user's functions left untraced.

    Attributes:
        bytes: Those of its residuals and Jacobian.
        keeps: Whether the result is to hold them.
        stages: For the default method; else None.
        loop: The rescue, or the method that was named; None for a first stage alone.
        squares: (r, unit) -> what stands for r'r with a robust loss; else None.
    """

    layout: Layout
    output: Layout
    bytes: int
    keeps: bool
    start: Any = array_field()
    stages: Any = array_field()
    loop: Any = array_field()
    squares: Any = array_field()
    omitted: Any = array_field()
    labels: Labels = array_field()

    @classmethod
    def of(cls, curve: Curve, rescues: bool, max_kept: int) -> "LanePlan":
        with precision.naming(curve.data.named):
            posed = pose(curve.residuals, curve.start, **curve.keywords)
            stages = posed.stages() if posed.has_stages() else None
            loop = posed.loop() if rescues or stages is None else None
        objective, omitted, squares = posed.objective, posed.omitted, None
        (m, n), dtype = objective.shape, objective.layout.dtype
        if objective.loss is not None:
            shapes = jax.ShapeDtypeStruct((m,), dtype), jax.ShapeDtypeStruct((), dtype)
            squares = trace(
                lambda at, _: objective.robust_squares(at[0], at[1], omitted), shapes
            )
        size = m * (n + 1) * dtype.itemsize
        static = objective.layout, objective.output, size, size <= max_kept
        return cls(*static, curve.start, stages, loop, squares, omitted, curve.labels)

    def _solve(self) -> LeastSquaresResult:
        if self.stages is None:
            return by_one_method(self.loop, self.layout, self.output, self.start)
        if self.loop is None:
            fit = self.stages.result(self.stages.outcome(*self.stages.descend()))
        else:
            fit = all_stages(self.stages, self.loop, None)
        return dataclasses.replace(fit, x=self.layout.restore(fit.x, self.start))

    def result(self) -> LeastSquaresResult:
        fit = self.labels.on(self._solve())
        spread, fields = fit._spread, {}
        if self.squares is not None:
            r = self.output.join(fit.residuals).astype(self.layout.dtype)
            unit = np.ones((), r.dtype) if fit._unit is None else fit._unit
            spread = spread._replace(squares=self.squares((r / unit, unit)))
        if self.keeps:
            fields["residuals"] = self.output.restore(fit.residuals)
        else:
            fields = {"residuals": None, "jacobian": None, "_weights": None}
            if is_array(fit.jacobian):
                factor = covariance.factor(fit.jacobian, fit._weights)
                fields |= {"_factor": factor, "_rows": self.output.size}
        fields |= {"_spread": spread, "_omitted": self.omitted}
        return dataclasses.replace(fit, state=None, _method=None, **fields)


@compiled()
def fit_chunk(problems: Problems, rows: list[Any]) -> LeastSquaresResult:
    return jax.vmap(lambda row: problems(row).result())(rows)


def _aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.empty(size + _ALIGNMENT, np.uint8)
    start = -buffer.ctypes.data % _ALIGNMENT
    return buffer[start : start + size].view(dtype).reshape(shape)


class Store:
    """The results of a batch on the host. Threads write to different rows."""

    def __init__(self, count: int) -> None:
        self._count, self._lock = count, threading.Lock()
        self._whole: Any = None

    def write(self, index: Any, chunk: LeastSquaresResult) -> None:
        """Put the first lanes of a chunk in a range of rows, or at some indices."""
        with self._lock:
            if self._whole is None:
                self._whole = jax.tree.map(
                    lambda a: _aligned((self._count, *a.shape[1:]), a.dtype), chunk
                )
        rows = slice(index.start, index.stop) if isinstance(index, range) else index
        pairs = zip(jax.tree.leaves(self._whole), jax.tree.leaves(chunk), strict=True)
        for whole, part in pairs:
            whole[rows] = np.asarray(part)[: len(index)]

    @property
    def status(self) -> np.ndarray:
        return self._whole.status

    def result(self) -> LeastSquaresResult:
        return jax.device_put(self._whole, may_alias=True)
