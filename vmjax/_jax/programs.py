"""Traced programs that are equal only if they are certain to compute the same.

A program is *shared* if it is nothing but mathematics, so that a cache may keep it
for good. It is *private* if it also holds something of the user's, such as a
callback or an array inside a loop, which is compared by identity. It is *unique* if
it holds what cannot be compared: a derivative rule, whose Python code may read
anything. A rule is ignored where no derivative can be taken.
"""

import contextlib
import enum
import functools
import sys
import types
import weakref
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from vmjax._jax import compat
from vmjax._jax.compat import Jaxpr
from vmjax._jax.fallback import UNREAD, announce, or_else

_VALUES = (type(None), int, str, bytes, enum.Enum, np.dtype, type)
# The most entries in all the arrays of a light program: some 20 microseconds of work.
_LIGHT = 20_000


def _is_global(function: Any) -> bool:
    """Whether its module holds it under its name, and so keeps it alive anyway."""
    module = sys.modules.get(getattr(function, "__module__", None) or "")
    return getattr(module, getattr(function, "__name__", ""), None) is function


def _held_by(function: Any) -> set[int]:
    """The ids of a callback, and of what it is bound to or closes over."""
    seen, waiting = set(), [function]
    while waiting:
        if id(value := waiting.pop()) in seen:
            continue
        seen.add(id(value))
        if isinstance(value, functools.partial):
            waiting += value.func, *value.args, *value.keywords.values()
        elif isinstance(value, types.MethodType):
            waiting.append(value.__self__)
        elif isinstance(value, types.FunctionType):
            for cell in value.__closure__ or ():
                with contextlib.suppress(ValueError):  # It is empty.
                    waiting.append(cell.cell_contents)
    return seen


class Program:
    """An open jaxpr as a key.

    Attributes:
        private: Whether it holds anything of the user's.
        unique: Whether it equals no other program.
        skips_rules: Whether it was compared without some derivative rule.
        owner: A weak reference to the user's function, or None.
    """

    def __init__(self, jaxpr: Jaxpr, rules: bool, owner: Any = None) -> None:
        self.jaxpr, self._rules = jaxpr, rules
        self.private = self.unique = self.skips_rules = False
        self._held: set[int] = set()  # the ids of what its callbacks refer to
        try:
            self._key = self._of_jaxpr(jaxpr)
            self._hash = hash(self._key)
        except Exception:  # JAX has changed in a way that we do not know.
            announce(UNREAD)
            self._key = self._incomparable()
            self._hash = hash(self._key)
        try:
            # A cache that kept the owner itself alive would never be dropped.
            follows = self.private and id(owner) not in self._held
            self.owner = weakref.ref(owner) if follows else None
        except TypeError:
            self.owner = None

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def _incomparable(self) -> Hashable:
        self.private = self.unique = True
        return object()

    def _of_value(self, value: Any) -> Any:
        kind = type(value)
        if isinstance(value, _VALUES):
            return kind, value
        if isinstance(value, float | complex | np.generic):
            return kind, repr(value)  # 0.0 == -0.0, and NaN equals nothing.
        if compat.is_jaxpr(value):
            return self._of_jaxpr(value)
        if isinstance(value, tuple | list):
            return kind, *map(self._of_value, value)
        if isinstance(value, Mapping):
            return kind, *map(self._of_value, value.items())
        if isinstance(value, jax.Array):
            self.private = True
            return id(value)  # It cannot change, and the jaxpr keeps it alive.
        if hasattr(value, "__array__"):
            self.private, array = True, np.asarray(value)
            return array.dtype, array.shape, array.tobytes()
        if callable(value) and _is_global(value):
            return value
        if parts := compat.callback_parts(value):
            return self._of_value(parts)
        if kind.__module__.partition(".")[0] in ("jax", "jaxlib"):
            known = not callable(value) or compat.is_mathematics(kind.__module__)
            return (kind, value) if known else self._incomparable()
        if callable(value):
            self.private = True
            self._held |= _held_by(value)
            if isinstance(value, types.MethodType):  # Each lookup makes a new one.
                return id(value.__func__), id(value.__self__)
            return id(value)
        return self._incomparable()

    def _of_params(self, eqn: Any) -> Hashable:
        if compat.has_own_batching(eqn):  # In an objective that solves a problem.
            return self._of_value(eqn.params["call"])
        if not compat.has_rules(eqn):
            return self._of_value(sorted(eqn.params.items()))
        rule: Hashable = compat.name_of_jax_rule(eqn)
        if rule is None and self._rules:
            rule = self._incomparable()
        elif rule is None:
            self.private = self.skips_rules = True
        return self._of_value(compat.callee(eqn)), rule

    def _of_jaxpr(self, jaxpr: Jaxpr) -> Hashable:
        inner, inputs, constants = compat.contents(jaxpr)
        numbers: dict[Any, int] = {}

        def define(var: Any) -> Hashable:
            numbers[var] = len(numbers)
            return var.aval

        def use(atom: Any) -> Hashable:
            if not compat.is_literal(atom):
                return numbers[atom]
            self.private |= atom.aval.ndim > 0
            return atom.aval, np.asarray(atom.val).tobytes()

        key = [tuple(map(define, inputs)), self._of_value(constants)]
        for eqn in inner.eqns:
            how = eqn.primitive, self._of_params(eqn), compat.context_of(eqn)
            key.append((how, *map(use, eqn.invars), tuple(map(define, eqn.outvars))))
        return *key, tuple(map(use, inner.outvars))


@or_else(True, UNREAD)
def has_user_rules(jaxpr: Jaxpr) -> bool:
    ruled = filter(compat.has_rules, compat.equations(jaxpr))
    return any(compat.name_of_jax_rule(eqn) is None for eqn in ruled)


@or_else(True, UNREAD)
def may_lack_a_mode(jaxpr: Jaxpr) -> bool:
    """Whether it has a loop of unknown length, or a call to code outside JAX."""
    names = {eqn.primitive.name for eqn in compat.equations(jaxpr)}
    return not names.isdisjoint({"while", "pure_callback", "io_callback", "ffi_call"})


@or_else(True, UNREAD)
def may_hide_a_slope(jaxpr: Jaxpr) -> bool:
    """Whether it has a step with no derivative, for which a rule may have stood in."""
    names = {eqn.primitive.name for eqn in compat.equations(jaxpr)}
    return not names.isdisjoint({"stop_gradient", "round", "floor", "ceil", "sign"})


@or_else(False, UNREAD)
def is_light(jaxpr: Jaxpr) -> bool:
    """Whether running it takes less time than the call for it."""
    eqns = list(compat.equations(jaxpr))
    loops = any(eqn.primitive.name in ("while", "scan") for eqn in eqns)
    arrays = (v.aval for eqn in eqns for v in (*eqn.invars, *eqn.outvars))
    return not loops and sum(getattr(a, "size", 0) for a in arrays) <= _LIGHT


def inline(jaxpr: Jaxpr, args: Sequence[Any], rules: bool) -> list[Any]:
    """Evaluate a program, and open each call that hides something of the user's.

    Under a trace, the arrays that a jitted function closed over thus become
    constants of the whole. Without `rules`, the user's derivative rules are left out.
    """

    def hides(eqn: Any) -> bool:
        inner = compat.callee(eqn)
        if inner is None:
            return False
        if compat.has_rules(eqn):
            return not rules and compat.name_of_jax_rule(eqn) is None
        return Program(inner, rules).private

    inner, inputs, constants = compat.contents(jaxpr)
    known = dict(zip(inputs, [*constants, *args], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if compat.is_literal(atom) else known[atom]

    for eqn in inner.eqns:
        operands = [*map(read, eqn.invars)]
        if hides(eqn):
            values = inline(compat.callee(eqn), operands, rules)
        else:
            values = compat.evaluate_one(inner, eqn, operands)
        known.update(zip(eqn.outvars, values, strict=True))
    return [*map(read, inner.outvars)]
