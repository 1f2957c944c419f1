"""From the result of a solve to that of a fit."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vmjax._api.least_squares.result import LeastSquaresResult, Spread
from vmjax._api.least_squares.unit import in_true_units
from vmjax._api.result import Result
from vmjax._core.status import Status
from vmjax._linalg.vectors import dot
from vmjax._loop.state import lowest
from vmjax._problem.layout import Layout
from vmjax._problem.leaves import is_array
from vmjax._problem.problem import Box
from vmjax._problem.residuals import Residuals


@functools.partial(jax.jit, static_argnames="output")
def _fields(
    method: Any, box: Box | None, state: Any, status: Array, unit: Any, output: Layout
) -> dict[str, Any]:
    """The spread is in the solve's unit, and the rest in the user's."""
    point = lowest(state, status == int(Status.CONVERGED))
    x, r, jacobian = point.x, point.local.residuals, method.jacobian(point.local)
    varied, bound = jnp.ones(x.shape, bool), jnp.zeros(x.shape, bool)
    if box is not None:
        varied = box.lower < box.upper
        bound = varied & ((x <= box.lower) | (x >= box.upper))
    fields = {"_spread": Spread(dot(r, r), varied), "_on_bound": bound}
    if unit is not None:
        r, jacobian = r * unit, jacobian * unit
    return {**fields, "residuals": output.split(r), "jacobian": jacobian}


def described(
    result: Result, box: Box | None, unit: Any, output: Layout, eps: float
) -> LeastSquaresResult:
    """The part that needs none of the user's functions. The residuals are leaves."""
    fields = _fields(result._method, box, result.state, result.status, unit, output)
    if is_array(fields["jacobian"]):
        fields["jacobian"] = result._layout.widen(fields["jacobian"], 1)
    result = result if unit is None else in_true_units(result, unit)
    return LeastSquaresResult.of(result, _eps=eps, _unit=unit, **fields)


def completed(
    result: LeastSquaresResult, objective: Residuals, omitted: Any
) -> LeastSquaresResult:
    """The rest. `omitted` residuals stand for missing data."""
    output, spread = objective.output, result._spread
    if objective.loss is not None:
        unit = 1.0 if result._unit is None else result._unit
        r = output.join(result.residuals) / unit
        spread = spread._replace(squares=objective.robust_squares(r, unit, omitted))
    residuals = output.restore(result.residuals)
    return dataclasses.replace(
        result, residuals=residuals, _spread=spread, _omitted=omitted
    )
