"""Fuse the scalar arithmetic of a program, for a CPU.

XLA's CPU compiler makes a *fusion* of each scalar that is kept or used twice, and
repeats in each what they share. Every fusion takes some 10 ms to compile, and a trip
has dozens. Only a reduction can give several results from one fusion.
So the scalar operations between two vector operations become the body of one.

That is a rewrite of the traced program, with the same mathematics. It compiles sooner,
but a light trip then runs up to 40% slower. So only eager calls use it.
"""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from vmjax._jax import compat, rewrites
from vmjax._jax.compat import Jaxpr
from vmjax._jax.fallback import or_else

T = TypeVar("T")

_ARITHMETIC = frozenset(
    """
    abs add and convert_element_type div eq ge gt integer_pow is_finite le lt max min
    mul ne neg not or pow rsqrt select_n sign sqrt square stop_gradient sub xor
    """.split()  # noqa: SIM905
)
# With fewer results than this, a reduction costs more than the fusions that it saves.
MIN_RESULTS = 3


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not compat.is_literal(atom)]


def _is_scalar(eqn: Any) -> bool:
    avals = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    return eqn.primitive.name in _ARITHMETIC and all(
        not aval.shape and aval.dtype in rewrites.DTYPES for aval in avals
    )


def apart(function: Callable[[], T]) -> T:
    """`function()`, in a call that is not rewritten. A model may be of any size."""

    def left_alone() -> T:
        return function()

    return jax.jit(left_alone)()


def _splice(jaxpr: Jaxpr, atoms: Sequence[Any], eqns: list[Any]) -> list[Any]:
    """Append the program's equations, with its calls opened. Return its results."""
    inner, inputs, _ = compat.contents(jaxpr)
    known = dict(zip(inputs, atoms, strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [a if compat.is_literal(a) else known[a] for a in atoms]

    for eqn in inner.eqns:
        call = compat.call_on_cpu(eqn)
        if call and eqn.params.get("name") != "left_alone":
            results = _splice(call[0], read(call[1]), eqns)
        else:
            results = [*map(compat.variable_like, eqn.outvars)]
            eqns.append(eqn.replace(invars=read(eqn.invars), outvars=results))
        known.update(zip(eqn.outvars, results, strict=True))
    return read(inner.outvars)


def flattened(jaxpr: Jaxpr) -> tuple[list[Any], list[Any], list[Any]]:
    """The inputs, equations and results that a program comes to on a CPU."""
    inputs = compat.contents(jaxpr)[1]
    eqns: list[Any] = []
    return inputs, eqns, _splice(jaxpr, inputs, eqns)


def _in_groups(eqns: list[Any], results: list[Any]) -> list[list[Any]]:
    """The equations that the results need, as groups: scalar and not, by turns.

    Each comes as late as it can, so that the groups are few.
    """
    needed_by = dict.fromkeys(_variables(results), 0)  # Places count from the last.
    places = collections.defaultdict(list)
    for eqn in reversed(eqns):
        if uses := [needed_by[v] for v in eqn.outvars if v in needed_by]:
            place = max(uses)
            place += (place % 2 == 0) != _is_scalar(eqn)
            places[place].append(eqn)
            for v in _variables(eqn.invars):
                needed_by[v] = max(place, needed_by.get(v, 0))
    return [places[place][::-1] for place in range(max(places, default=0), -1, -1)]


def _reduction(body: Jaxpr, *inputs: Any) -> list[Any]:
    """`body(inputs)`, as a reduction over two copies of the inputs.

    Joining takes a copy rather than the initial value, and applies the body to it. So
    the order does not matter. Over one copy, XLA would drop the reduction.
    """
    count = 1 + len(inputs)

    @jax.jit  # StableHLO looks for unused results along every path that is not a call.
    def join(a: list[Any], b: list[Any]) -> list[Any]:
        copy = [lax.select(b[0], q, p) for p, q in zip(a, b[:count], strict=False)]
        return [*copy, *compat.evaluate(body, copy[1:])]

    dtypes = [var.aval.dtype for var in body.outvars]
    blanks = {dtype: lax.full((2,), 0, dtype) for dtype in dtypes}
    operands = [lax.broadcast(v, (2,)) for v in (True, *inputs)]
    operands += map(blanks.__getitem__, dtypes)
    initial = [np.zeros((), v.dtype) for v in operands]
    return list(lax.reduce(operands, initial, join, (0,))[count:])


def with_fusion(function: Callable[[], T]) -> T:
    """`function()`, fused at once: for a program that nothing will transform."""
    if not (rewrites.are_wanted() and compat.programs_work()):
        return function()

    def run(body: Jaxpr, inputs: list[Any]) -> list[Any]:
        fused = or_else(body, "eager solves compile more slowly")(_fused)(body)
        return compat.evaluate(fused, inputs)

    return rewrites.run_by(run, function)


def _fused(jaxpr: Jaxpr) -> Jaxpr:
    """An open program without effects, rewritten. So are its loops and branches."""
    inner, (inputs, flat, results) = compat.contents(jaxpr)[0], flattened(jaxpr)
    groups = _in_groups(flat, results)
    last_use = {
        v: i
        for i, group in enumerate(groups)
        for e in group
        for v in _variables(e.invars)
    }
    last_use.update(dict.fromkeys(_variables(results), len(groups)))
    eqns: list[Any] = []
    for i, group in enumerate(groups):
        made = {v: None for eqn in group for v in eqn.outvars}
        kept = [v for v in made if last_use.get(v, i) > i]
        # XLA refuses a reduction over floats of two precisions.
        dtypes = {
            a.aval.dtype
            for e in filter(_is_scalar, group)
            for a in (*_variables(e.invars), *e.outvars)
        }
        mixed = {np.dtype("float32"), np.dtype("float64")} <= dtypes
        if len(kept) < MIN_RESULTS or mixed or not _is_scalar(group[0]):
            eqns += [compat.with_programs(eqn, _fused) for eqn in group]
            continue
        read = {v: None for e in group for v in _variables(e.invars) if v not in made}
        body = compat.part_of(inner, read, kept, group)
        block, constants, _ = compat.stage(
            functools.partial(_reduction, body), *(v.aval for v in read)
        )
        assert not constants
        own = dict(zip(block.invars, read, strict=True))
        own |= dict(zip(block.outvars, kept, strict=True))
        for eqn in block.eqns:
            ins = [a if compat.is_literal(a) else own.get(a, a) for a in eqn.invars]
            outs = [own.get(v, v) for v in eqn.outvars]
            eqns.append(eqn.replace(invars=ins, outvars=outs))
    return compat.part_of(inner, inputs, results, eqns)
