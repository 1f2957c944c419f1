"""Run a traced function with NumPy.

On short vectors that takes about as long as a call into XLA, and it needs no compiling.
It suits a function that runs only a few times. `operations.py` has those that the
check, the rescue and SQP use; with any other, the function is compiled as usual.
Subnormal numbers are kept, as on a GPU; XLA's CPU code takes them for zero.
"""

import dataclasses
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from vmjax._jax import compat
from vmjax._jax.compat import Jaxpr
from vmjax._jax.fallback import UNREAD, or_else
from vmjax._jax.fusion import flattened
from vmjax._jax.operations import Operation, Unknown, is_identity, operation
from vmjax._jax.rewrites import DTYPES

Program = Callable[[Sequence[Any]], list[Any]]


def _loop(params: Any) -> Operation:
    holds, body = (_program(params[f"{part}_jaxpr"]) for part in ("cond", "body"))
    first = params["cond_nconsts"]
    last = first + params["body_nconsts"]

    def loop(*inputs: Any) -> Sequence[Any]:
        carry: Sequence[Any] = inputs[last:]
        while holds([*inputs[:first], *carry])[0]:
            carry = body([*inputs[first:last], *carry])
        return carry

    return loop


def _map(eqn: Any) -> Operation:
    """A `scan` that carries nothing. What it maps over has an axis more outside."""
    body = eqn.params["jaxpr"]
    inner, inputs, _ = compat.contents(body)
    outputs = zip(eqn.outvars, inner.outvars, strict=True)
    if any(a.aval.ndim == b.aval.ndim for a, b in outputs) or not eqn.params["length"]:
        raise Unknown
    pairs = zip(eqn.invars, inputs, strict=True)
    mapped = [a.aval.ndim > b.aval.ndim for a, b in pairs]
    program = _program(body)

    def each(*inputs: Any) -> list[Any]:
        rows = (
            program([v[i] if has else v for v, has in zip(inputs, mapped, strict=True)])
            for i in range(eqn.params["length"])
        )
        return [np.array(column) for column in zip(*rows, strict=True)]

    return each


def _operation(eqn: Any) -> Operation:
    match eqn.primitive.name:
        case "cond":
            branches = [*map(_program, eqn.params["branches"])]
            return lambda index, *inputs: branches[index](inputs)
        case "while":
            return _loop(eqn.params)
        case "scan":
            return _map(eqn)
    return operation(eqn)


def _needed(eqns: list[Any], results: list[Any]) -> list[Any]:
    read, kept = {id(atom) for atom in results}, []
    for eqn in reversed(eqns):
        if any(id(var) in read for var in eqn.outvars):
            read.update(map(id, eqn.invars))
            kept.append(eqn)
    return kept[::-1]


def _program(jaxpr: Jaxpr) -> Program:
    """Each operation costs a microsecond, so constants and repeats are done once."""
    if compat.contents(jaxpr)[2] or jaxpr.effects:
        raise Unknown
    variables, eqns, results = flattened(jaxpr)
    eqns = _needed(eqns, results)
    atoms = [*variables, *(atom for e in eqns for atom in (*e.invars, *e.outvars))]
    if any(atom.aval.dtype not in DTYPES for atom in atoms):
        raise Unknown
    places: dict[Any, int] = {var: i for i, var in enumerate(variables)}
    blank: list[Any] = [None] * len(variables)  # It holds the constants alone.

    def place(key: Any, value: Any = None) -> int:
        if compat.is_literal(key):
            value = np.asarray(key.val, key.aval.dtype)[()]
            key = value.dtype, value.shape, value.tobytes()
        if key not in places:
            places[key] = len(blank)
            blank.append(value)
        return places[key]

    steps: list[tuple[Operation, tuple[int, ...], Any]] = []
    for eqn in eqns:
        ins = tuple(map(place, eqn.invars))
        if eqn.primitive.multiple_results:
            outs = [*map(place, eqn.outvars)]
            steps.append((_operation(eqn), ins, slice(outs[0], outs[-1] + 1)))
            continue
        key = eqn.primitive, ins, *eqn.params.values()
        if is_identity(eqn):
            places[key] = ins[0]
        elif key not in places and all(blank[i] is not None for i in ins):
            with np.errstate(all="ignore"):
                place(key, operation(eqn)(*(blank[i] for i in ins)))
        elif key not in places:
            steps.append((operation(eqn), ins, place(key)))
        places[eqn.outvars[0]] = places[key]
    last = [*map(place, results)]

    def run(inputs: Sequence[Any]) -> list[Any]:
        values = [*inputs, *blank[len(inputs) :]]
        read = values.__getitem__
        for step, ins, out in steps:
            values[out] = step(*map(read, ins))
        return [*map(read, last)]

    return run


@dataclasses.dataclass
class _Known:
    program: Program | None
    runs: int = 0


_known: weakref.WeakKeyDictionary[Any, _Known] = weakref.WeakKeyDictionary()


@or_else(_Known(None), UNREAD)
def _looked_up(jaxpr: Jaxpr) -> _Known:
    if jaxpr not in _known:
        try:
            _known[jaxpr] = _Known(_program(jaxpr))
        except Unknown:
            _known[jaxpr] = _Known(None)
    return _known[jaxpr]


def interpreted(jitted: Any, first: Any, most: float = np.inf) -> Callable[..., Any]:
    """`jitted(first, ...)`, for arguments whose shapes are the same in every call.

    Its results may be NumPy's arrays. It is traced at the first call, and compiled
    once the process has run it `most` times for these shapes.
    """
    chosen: list[Callable[..., Any]] = []

    def choose(others: tuple[Any, ...]) -> Callable[..., Any]:
        traced = jitted.trace(first, *others)
        known = _looked_up(traced.jaxpr)
        treedef = jax.tree.structure(traced.out_info)
        dtypes = [aval.dtype for aval in traced.jaxpr.in_avals]
        leading = jax.tree.leaves(first)

        def run(*others: Any) -> Any:
            if known.program is None or known.runs >= most:
                return jitted(first, *others)
            known.runs += 1
            given = leading + jax.tree.leaves(others)
            inputs = [np.asarray(v, t)[()] for v, t in zip(given, dtypes, strict=True)]
            with np.errstate(all="ignore"):
                results = known.program(inputs)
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
