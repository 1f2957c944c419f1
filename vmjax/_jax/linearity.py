"""Which variables enter a function linearly, read from its traced program.

Each value carries the set of variables that it may depend on. A sum keeps them
linear. In a product, those of only one factor can stay so. Any other operation,
known or not, makes them nonlinear, so the answer errs only by leaving some out.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from vmjax._jax import compat
from vmjax._jax.fallback import or_else
from vmjax._jax.tracing import Traced

# Operations that are linear in their floating inputs together.
_SUMS = frozenset(
    """
    add add_any broadcast_in_dim complex concatenate conj convert_element_type copy
    cumsum dynamic_slice dynamic_update_slice fft gather imag neg pad real reduce_sum
    reshape rev scatter scatter-add select_n slice split squeeze stack sub transpose
    unstack
    """.split()  # noqa: SIM905
)
_PRODUCTS = frozenset(["mul", "dot_general", "conv_general_dilated"])

# How entries move, for following single variables out of x.
_MOVES: dict[str, Callable[..., Sequence[Any]]] = {
    "copy": lambda p, v: [v],
    "convert_element_type": lambda p, v: [v],
    "squeeze": lambda p, v: [v],
    "reshape": lambda p, v: [v.transpose(p["dimensions"] or range(v.ndim))],
    "transpose": lambda p, v: [v.transpose(p["permutation"])],
    "rev": lambda p, v: [np.flip(v, p["dimensions"])],
    "concatenate": lambda p, *v: [np.concatenate(v, p["dimension"])],
    "split": lambda p, v: np.split(v, np.cumsum(p["sizes"])[:-1], p["axis"]),
    "unstack": lambda p, v: list(np.moveaxis(v, p["axis"], 0)),
    "slice": lambda p, v: [_slice(v, **p)],
}
# These move entries too, given indices: JAX works that out.
_INDEXED = frozenset(["dynamic_slice", "dynamic_update_slice", "gather", "scatter"])


def _slice(v: Any, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return v[tuple(map(slice, start_indices, limit_indices, strides or [1] * v.ndim))]


class _Value(NamedTuple):
    uses: int = 0  # a bit for each variable
    entries: Any = None  # if it only rearranges x: each entry's variable, or -1
    known: Callable[[], Any] | None = None  # gives a constant that is not traced


def _constant(value: Any) -> _Value:
    return _Value(known=None if compat.is_tracer(value) else lambda: value)


def _run(jaxpr: Any, eqn: Any, inputs: Sequence[Any]) -> list[Any]:
    with jax.ensure_compile_time_eval():
        return compat.evaluate_one(jaxpr, eqn, inputs)


def _later(jaxpr: Any, eqn: Any, values: list[Any]) -> list[_Value]:
    """The results of an equation on constants, worked out only if they are indices."""
    if not all(value.known for value in values):
        return [_Value()] * len(eqn.outvars)
    outputs = functools.cache(lambda: _run(jaxpr, eqn, [v.known() for v in values]))

    def output(i: int) -> Any:
        return outputs()[i]

    return [_Value(known=functools.partial(output, i)) for i in range(len(eqn.outvars))]


def _moved(jaxpr: Any, eqn: Any, values: list[Any]) -> list[Any] | None:
    """The entries of the results, if the equation only rearranges those of x."""
    name, inputs = eqn.primitive.name, []
    if name not in _MOVES and name not in _INDEXED:
        return None
    for value, atom in zip(values, eqn.invars, strict=True):
        if value.uses:
            inputs.append(value.entries)
        elif name in _INDEXED and atom.aval.dtype.kind in "iu":
            inputs.append(value.known and value.known())
        else:
            inputs.append(np.broadcast_to(-1, atom.aval.shape))
    if any(v is None for v in inputs):
        return None
    if name in _MOVES:
        return list(_MOVES[name](eqn.params, *inputs))
    if eqn.outvars[0].aval.dtype not in (np.float32, np.float64):
        return None
    pairs = zip(inputs, eqn.invars, strict=True)
    found = _run(jaxpr, eqn, [np.asarray(v, atom.aval.dtype) for v, atom in pairs])
    # An index out of range gives NaN or a number of the user's, which is no variable.
    if eqn.params.get("fill_value") is not None and eqn.params["fill_value"] >= 0:
        return None
    return [np.nan_to_num(np.asarray(v), nan=-1).astype(int) for v in found]


def _union(values: Sequence[_Value]) -> int:
    return functools.reduce(int.__or__, (value.uses for value in values), 0)


def _rearranged(entries: Any) -> _Value:
    return _Value(sum(1 << i for i in np.unique(entries).tolist() if i >= 0), entries)


class _Reader:
    def __init__(self) -> None:
        self.nonlinear = 0
        self.products: list[tuple[int, int]] = []

    def read(self, jaxpr: Any, given: Sequence[_Value]) -> list[_Value]:
        inner, inputs, constants = compat.contents(jaxpr)
        known = dict(zip(inputs, [*map(_constant, constants), *given], strict=True))

        def value(atom: Any) -> _Value:
            return _constant(atom.val) if compat.is_literal(atom) else known[atom]

        for eqn in inner.eqns:
            values = list(map(value, eqn.invars))
            apply = self._apply if _union(values) else _later
            known.update(zip(eqn.outvars, apply(inner, eqn, values), strict=True))
        return list(map(value, inner.outvars))

    def _apply(self, jaxpr: Any, eqn: Any, values: list[_Value]) -> list[_Value]:
        name, uses = eqn.primitive.name, _union(values)
        if name == "jit":
            return self.read(compat.callee(eqn), values)
        if name == "scan":
            return self._scan(eqn, values)
        kinds = {getattr(var.aval.dtype, "kind", "") for var in eqn.outvars}
        if not kinds <= {"f", "c"}:
            self.nonlinear |= uses
        elif moved := _moved(jaxpr, eqn, values):
            pairs = zip(moved, eqn.outvars, strict=True)
            return [_rearranged(np.reshape(v, var.aval.shape)) for v, var in pairs]
        elif name in _PRODUCTS:
            self.products.append((values[0].uses, values[1].uses))
        elif name == "polynomial":  # of its first input, with the rest as coefficients
            self.nonlinear |= values[0].uses
            self.products.append((values[0].uses, _union(values[1:])))
        elif name == "div":
            self.nonlinear |= values[1].uses
        elif name not in _SUMS and (name, eqn.params.get("y")) != ("integer_pow", 1):
            self.nonlinear |= uses
        return [_Value(uses)] * len(eqn.outvars)

    def _scan(self, eqn: Any, values: list[_Value]) -> list[_Value]:
        """Go round until the carry gains no more variables."""
        body = eqn.params["jaxpr"]
        inner = compat.contents(body)[0]

        def whole(outside: Any, inside: Any) -> int:
            """How many are not cut into rows: constants and carry come first."""
            pairs = zip(outside, inside, strict=True)
            return sum(a.aval.ndim == b.aval.ndim for a, b in pairs)

        carried = whole(eqn.outvars, inner.outvars)
        first = whole(eqn.invars, inner.invars) - carried
        values = values[:first] + [_Value(value.uses) for value in values[first:]]
        while True:
            before, outputs = list(values), self.read(body, values)
            for i, output in enumerate(outputs[:carried], first):
                values[i] = _Value(values[i].uses | output.uses)
            if values == before:
                return [_Value(output.uses) for output in outputs]


@or_else((), "fits do not solve for their linear variables apart")
def linear_variables(function: Traced, n: int) -> tuple[int, ...]:
    """Entries of x in which `function(x)` is affine, all together."""
    jaxpr, reader = function.program.jaxpr, _Reader()
    if jaxpr.effects:  # It would show each further call.
        return ()
    before = map(_constant, function.constants)
    after = map(_constant, function.arguments)
    used = _union(reader.read(jaxpr, [*before, _rearranged(np.arange(n)), *after]))
    linear = used & ~reader.nonlinear
    for left, right in reader.products:
        linear &= ~(left & right)
    for left, right in reader.products:
        # The factor with more linear variables keeps them; or the one with the first.
        sides = left & linear, right & linear
        linear &= ~min(sides, key=lambda side: (side.bit_count(), -(side & -side)))
    return tuple(i for i in range(n) if linear >> i & 1)
