"""Run a traced function with NumPy.

On short vectors that takes about as long as a call into XLA, and it needs no compiling.
It suits a function that runs only a few times. The operations are the few that the
check and the rescue use; with any other, the function is compiled as usual.
Subnormal numbers are kept, as on a GPU; XLA's CPU code takes them for zero.
"""

import functools
import operator
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from vmjax._jax import compat
from vmjax._jax.compat import Jaxpr
from vmjax._jax.fallback import UNREAD, or_else
from vmjax._jax.fusion import flattened
from vmjax._jax.rewrites import DTYPES

Program = Callable[[Sequence[Any]], list[Any]]

_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "abs": abs, "add": operator.add, "sub": operator.sub, "mul": operator.mul,
    "neg": operator.neg, "and": operator.and_, "or": operator.or_,
    "not": operator.invert, "eq": operator.eq, "ne": operator.ne, "ge": operator.ge,
    "gt": operator.gt, "le": operator.le, "lt": operator.lt, "max": np.maximum,
    "min": np.minimum, "is_finite": np.isfinite, "pow": np.power, "rem": np.fmod,
    "sign": np.sign, "sqrt": np.sqrt, "square": np.square,
    "rsqrt": lambda v: 1 / np.sqrt(v), "stop_gradient": lambda v: v,
}  # fmt: skip
_JOINS = {"add": np.add, "max": np.maximum}


class _Unknown(Exception):
    """An operation that is not interpreted."""


def _select(which: Any, no: Any, yes: Any) -> Any:
    if which.ndim:
        return np.where(which, yes, no)
    return yes if which else no


def _reductions(eqn: Any) -> Callable[..., Any]:
    """Sums and maxima of vectors, as `_linalg.vectors.reductions` makes them."""
    body = compat.contents(eqn.params["jaxpr"])[0]
    names = [join.primitive.name for join in body.eqns]
    if len(names) != len(eqn.outvars) or not _JOINS.keys() >= {*names}:
        raise _Unknown
    return lambda *inputs: [
        _JOINS[name].reduce(v, initial=first)
        for name, v, first in zip(names, inputs, inputs[len(names) :], strict=False)
    ]


def _operation(eqn: Any) -> Callable[..., Any]:
    name, params, out = eqn.primitive.name, eqn.params, eqn.outvars[0].aval
    ins = [atom.aval for atom in eqn.invars]
    if any(atom.aval.dtype not in DTYPES for atom in (*eqn.invars, *eqn.outvars)):
        raise _Unknown
    match name:
        case _ if name in _ELEMENTWISE:
            return _ELEMENTWISE[name]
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
        case "broadcast_in_dim" if not ins[0].shape:
            return lambda v: np.full(out.shape, v)[()]
        case "iota" if out.ndim == 1:
            return lambda: np.arange(out.size, dtype=out.dtype)
        case "reduce_sum" | "reduce_max" if ins[0].ndim == 1 and ins[0].size:
            return _JOINS["add" if name == "reduce_sum" else "max"].reduce
        case "dot_general" if ins[0].ndim == ins[1].ndim == 1 and not out.shape:
            return np.dot
        case "reduce" if ins[0].ndim == 1 and not out.shape:
            return _reductions(eqn)
        case "cond":
            branches = [*map(_program, params["branches"])]
            return lambda index, *inputs: branches[index](inputs)
    raise _Unknown


def _program(jaxpr: Jaxpr) -> Program:
    if compat.contents(jaxpr)[2]:
        raise _Unknown
    variables, eqns, results = flattened(jaxpr)
    if any(var.aval.dtype not in DTYPES for var in variables):
        raise _Unknown
    places = {var: i for i, var in enumerate(variables)}
    blank: list[Any] = [None] * len(variables)

    def place(atom: Any) -> int:
        if compat.is_literal(atom):
            blank.append(np.asarray(atom.val, atom.aval.dtype)[()])
            return len(blank) - 1
        if atom not in places:
            places[atom] = len(blank)
            blank.append(None)
        return places[atom]

    steps = []
    for eqn in (eqn for eqn in eqns if eqn.outvars):
        ins, outs = [*map(place, eqn.invars)], [*map(place, eqn.outvars)]
        many = eqn.primitive.multiple_results
        steps.append(
            (_operation(eqn), ins, slice(outs[0], outs[-1] + 1) if many else outs[0])
        )
    last = [*map(place, results)]

    def run(inputs: Sequence[Any]) -> list[Any]:
        values = [*inputs, *blank[len(inputs) :]]
        for operation, ins, out in steps:
            values[out] = operation(*[values[i] for i in ins])
        return [values[i] for i in last]

    return run


_programs: weakref.WeakKeyDictionary[Any, Program | None] = weakref.WeakKeyDictionary()


@or_else(None, UNREAD)
def _program_if_known(jaxpr: Jaxpr) -> Program | None:
    if jaxpr not in _programs:
        try:
            _programs[jaxpr] = _program(jaxpr)
        except _Unknown:
            _programs[jaxpr] = None
    return _programs[jaxpr]


def interpreted(jitted: Any, first: Any) -> Callable[..., Any]:
    """`jitted(first, ...)`, for arguments whose shapes are the same in every call.

    Its results may be NumPy's arrays. It is traced at the first call.
    """
    chosen: list[Callable[..., Any]] = []

    def choose(others: tuple[Any, ...]) -> Callable[..., Any]:
        traced = jitted.trace(first, *others)
        program = _program_if_known(traced.jaxpr)
        if program is None:
            return functools.partial(jitted, first)
        treedef = jax.tree.structure(traced.out_info)
        dtypes = [aval.dtype for aval in traced.jaxpr.in_avals]
        leading = jax.tree.leaves(first)

        def run(*others: Any) -> Any:
            given = leading + jax.tree.leaves(others)
            inputs = [np.asarray(v, t)[()] for v, t in zip(given, dtypes, strict=True)]
            with np.errstate(all="ignore"):
                results = program(inputs)
            for i, old in enumerate(inputs[len(leading) :][: len(results)]):
                if results[i] is old:  # It need not go back to the device.
                    results[i] = given[len(leading) + i]
            return jax.tree.unflatten(treedef, results)

        return run

    def call(*others: Any) -> Any:
        if not chosen:
            chosen.append(choose(others))
        return chosen[0](*others)

    return call
