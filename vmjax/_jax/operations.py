"""NumPy's form of each operation that `interpreter.py` runs.

A scalar is one of NumPy's, not an array without axes: arithmetic on those is quicker.
No operation writes to its inputs, so results may be views.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from vmjax._jax import compat

Operation = Callable[..., Any]

_ELEMENTWISE: dict[str, Operation] = {
    "abs": abs, "add": operator.add, "sub": operator.sub, "mul": operator.mul,
    "neg": operator.neg, "and": operator.and_, "or": operator.or_,
    "not": operator.invert, "eq": operator.eq, "ne": operator.ne, "ge": operator.ge,
    "gt": operator.gt, "le": operator.le, "lt": operator.lt, "max": np.maximum,
    "min": np.minimum, "is_finite": np.isfinite, "pow": np.power, "rem": np.fmod,
    "sign": np.sign, "sqrt": np.sqrt, "square": np.square,
    "rsqrt": lambda v: 1 / np.sqrt(v),
    "clamp": lambda low, v, high: np.minimum(np.maximum(v, low), high),
}  # fmt: skip
_JOINS: dict[str, np.ufunc] = {
    "add": np.add, "sum": np.add, "max": np.maximum, "min": np.minimum,
    "and": np.bitwise_and, "or": np.bitwise_or,
}  # fmt: skip


class Unknown(Exception):
    """An operation that is not interpreted."""


def is_identity(eqn: Any) -> bool:
    same = "convert_element_type", "stop_gradient", "copy"
    name, out = eqn.primitive.name, eqn.outvars[0].aval
    return name in same and eqn.invars[0].aval.dtype == out.dtype


def _select(which: Any, no: Any, yes: Any) -> Any:
    if which.ndim:
        return np.where(which, yes, no)
    return yes if which else no


def _reductions(eqn: Any) -> Operation:
    """Sums and maxima of vectors, as `_linalg.vectors.reductions` makes them."""
    body = compat.contents(eqn.params["jaxpr"])[0]
    names = [join.primitive.name for join in body.eqns]
    if len(names) != len(eqn.outvars) or not _JOINS.keys() >= {*names}:
        raise Unknown
    return lambda *inputs: [
        _JOINS[name].reduce(v, initial=first)
        for name, v, first in zip(names, inputs, inputs[len(names) :], strict=False)
    ]


def _broadcast(given: Any, out: Any, axes: tuple[int, ...]) -> Operation:
    sizes = dict(zip(axes, given.shape, strict=True))
    shape = [sizes.get(axis, 1) for axis in range(out.ndim)]
    if given.size == out.size:
        return lambda v: v.reshape(out.shape)[()]

    def broadcast(v: Any) -> Any:
        whole = np.empty(out.shape, out.dtype)
        whole[...] = v.reshape(shape) if axes else v
        return whole

    return broadcast


def _product(left: Any, right: Any, numbers: Any) -> Operation:
    """Of vectors and matrices, over one axis."""
    (of_left, of_right), (batch, _) = numbers
    if batch or len(of_left) != 1 or max(left.ndim, right.ndim) > 2:
        raise Unknown
    turns_left, turns_right = of_left[0] != left.ndim - 1, of_right[0] != 0
    return lambda a, b: (a.T if turns_left else a).dot(b.T if turns_right else b)


def _window(v: Any, *starts: Any, sizes: tuple[int, ...]) -> Any:
    """As in XLA, a window that would stick out is moved inside."""
    parts = zip(starts, v.shape, sizes, strict=True)
    inside = ((min(max(int(i), 0), whole - size), size) for i, whole, size in parts)
    return v[tuple(slice(i, i + size) for i, size in inside)]


def _cholesky(matrix: Any) -> Any:
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.tril(np.full_like(matrix, np.nan))


def _on_arrays(name: str, params: Any, ins: list[Any], out: Any) -> Operation:
    """Those that make, cut or join arrays."""
    match name:
        case "broadcast_in_dim":
            return _broadcast(ins[0], out, params["broadcast_dimensions"])
        case "iota":
            return lambda: np.indices(out.shape, out.dtype)[params["dimension"]]
        case "squeeze":
            return lambda v: v.reshape(out.shape)[()]
        case "transpose":
            return lambda v: v.transpose(params["permutation"])
        case "slice":
            ends = params["start_indices"], params["limit_indices"]
            strides = params["strides"] or [1] * out.ndim
            return operator.itemgetter(tuple(map(slice, *ends, strides)))
        case "dynamic_slice":
            return functools.partial(_window, sizes=params["slice_sizes"])
        case "concatenate":
            return lambda *parts: np.concatenate(parts, params["dimension"])
        case "stack":
            return lambda *parts: np.stack(parts, params["axis"])
        case "unstack" if params["axis"] == 0:
            return list
        case "pad" if all(min(w) >= 0 == w[2] for w in params["padding_config"]):
            widths = params["padding_config"]
            inside = tuple(
                slice(w[0], size - w[1])
                for w, size in zip(widths, out.shape, strict=True)
            )

            def pad(v: Any, value: Any) -> Any:
                whole = np.full(out.shape, value)
                whole[inside] = v
                return whole

            return pad
    raise Unknown


def operation(eqn: Any) -> Operation:
    """For an equation that holds no loop or branch."""
    name, params, out = eqn.primitive.name, eqn.params, eqn.outvars[0].aval
    ins = [atom.aval for atom in eqn.invars]
    join = _JOINS.get(name.removeprefix("reduce_"))
    match name:
        case _ if name in _ELEMENTWISE:
            return _ELEMENTWISE[name]
        case _ if join is not None and ins[0].size:
            return lambda v: join.reduce(v, params["axes"], out.dtype)
        case "div" if out.dtype.kind == "f":
            return operator.truediv
        case "div":
            return lambda a, b: ((a - np.fmod(a, b)) // b).astype(out.dtype)
        case "integer_pow":
            return lambda v: v ** params["y"]
        case "select_n" if ins[0].dtype == bool:
            return _select
        case "convert_element_type":
            return lambda v: v.astype(out.dtype)
        case "dot_general" if ins[0].dtype == ins[1].dtype == out.dtype:
            return _product(ins[0], ins[1], params["dimension_numbers"])
        case "reduce" if ins[0].ndim == 1 and not out.shape:
            return _reductions(eqn)
        case "cholesky":
            return _cholesky
    return _on_arrays(name, params, ins, out)
