"""JAX's traces and traced programs, in one form for all its versions.

Each form is chosen by what JAX has, never by its version.
"""

import contextlib
import contextvars
import dataclasses
import functools
import importlib
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from vmjax._jax.fallback import UNREAD, announce

Jaxpr = Any
# The names of the two in `primitives.py`.
KERNEL, SEALED = "one_kernel", "sealed"


def find(name: str, *modules: str) -> Any:
    """`name` from the first of these modules that has it, or None."""
    for module in modules:
        with contextlib.suppress(ImportError, AttributeError):
            return getattr(importlib.import_module(module), name)
    return None


def is_tracer(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def is_transformed() -> bool:
    """Whether the caller may be inside `jit`, `vmap`, `grad` or the like."""
    current = find("find_top_trace", "jax.extend.core", "jax.core")
    try:
        return type(current(())).__name__ != "EvalTrace"
    except Exception:
        return True


def is_jit_disabled() -> bool:
    return bool(getattr(jax.config, "jax_disable_jit", False))


def is_staged() -> bool:
    """Whether operations are being recorded, as in `jit` or `scan`, and not run."""
    return is_transformed() and is_tracer(jax.device_put(np.int32(0)))


_plain = contextvars.ContextVar("plain", default=False)


def is_plain() -> bool:
    return _plain.get()


@contextlib.contextmanager
def plainly() -> Iterator[None]:
    """Trace without kernels and sealed calls, which is quicker."""
    token = _plain.set(True)
    try:
        yield
    finally:
        _plain.reset(token)


def zeros_like(array: Array, dtype: Any = None) -> Array:
    """`jnp.zeros_like`, which from JAX 0.12 drops explicit axes outside `set_mesh`."""
    zeros, sharding = jnp.zeros_like(array, dtype), jax.typeof(array).sharding
    if jax.typeof(zeros).sharding == sharding or not sharding.mesh.explicit_axes:
        return zeros
    return jax.sharding.reshard(zeros, sharding)


def sparse_matrix(entries: Array, indices: Array, shape: tuple[int, int]) -> Any:
    from jax.experimental.sparse import BCOO

    return BCOO((entries, indices), shape=shape)


# Traced programs. Up to JAX 0.10 a ClosedJaxpr wraps a Jaxpr and its constants; later
# they are one class. Here a program is *open*: its constants are its first inputs.


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, (core.Jaxpr, getattr(core, "ClosedJaxpr", core.Jaxpr)))


def is_literal(atom: Any) -> bool:
    return isinstance(atom, core.Literal)


def contents(jaxpr: Jaxpr) -> tuple[Jaxpr, list[Any], list[Any]]:
    """What holds the equations, all the inputs, and the values of the constant ones."""
    inner: Any = getattr(jaxpr, "jaxpr", jaxpr)
    return inner, [*inner.constvars, *inner.invars], list(getattr(jaxpr, "consts", ()))


def part_of(jaxpr: Jaxpr, inputs: Any, outputs: Any, eqns: Any) -> Jaxpr:
    """An open program made from the variables and equations of `jaxpr`."""
    effects = {effect for eqn in eqns for effect in eqn.effects}
    names = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    return core.Jaxpr([], list(inputs), list(outputs), list(eqns), effects, names)


def stage(function: Callable[..., Any], *args: Any) -> tuple[Jaxpr, list[Any], Any]:
    """The open program of `function(*args)`, its constants, and its result's shapes."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    inner, inputs, constants = contents(closed)
    return part_of(inner, inputs, inner.outvars, inner.eqns), constants, shapes


def evaluate(jaxpr: Jaxpr, inputs: Sequence[Any]) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, [], *inputs)


def evaluate_one(jaxpr: Jaxpr, eqn: Any, inputs: Sequence[Any]) -> list[Any]:
    """One equation of `jaxpr`, given a value for each operand. Literals stay so."""
    pairs = zip(eqn.invars, inputs, strict=True)
    given = {atom: value for atom, value in pairs if not is_literal(atom)}
    return evaluate(part_of(jaxpr, given, eqn.outvars, [eqn]), list(given.values()))


@functools.cache
def programs_work() -> bool:
    """Whether a trial of the functions above gives the right shapes."""

    def trial(x: Any) -> Any:
        jaxpr, constants, _ = stage(lambda v: -v * x, x)
        assert len(list(equations(jaxpr))) == 2 and len(contents(jaxpr)[1]) == 2
        return evaluate(jaxpr, [*constants, x])

    try:
        (result,) = jax.eval_shape(trial, jax.ShapeDtypeStruct((2,), np.float32))
    except Exception:
        announce(UNREAD)
        return False
    return bool(result.shape == (2,))


def closure(function: Callable[..., Any], *args: Any) -> tuple[Callable[..., Any], Any]:
    """`function` with what it closes over as last arguments, and those."""
    return jax.closure_convert(lambda *args: function(*args), *args)


def inner_programs(eqn: Any) -> Iterator[Jaxpr]:
    for value in eqn.params.values():
        yield from filter(is_jaxpr, value if isinstance(value, tuple) else [value])


def _cpu_branch(eqn: Any) -> Jaxpr | None:
    """What a CPU runs, if the equation is from `lax.platform_dependent`."""
    platforms = eqn.params.get("branches_platforms") or ()
    taken = (i for i, names in enumerate(platforms) if names is None or "cpu" in names)
    return next((eqn.params["branches"][i] for i in taken), None)


def equations(jaxpr: Jaxpr, on_cpu: bool = False) -> Iterator[Any]:
    """Those of the program and of every program inside it, or only what a CPU runs."""
    for eqn in contents(jaxpr)[0].eqns:
        yield eqn
        branch = _cpu_branch(eqn) if on_cpu else None
        for inner in inner_programs(eqn) if branch is None else [branch]:
            yield from equations(inner, on_cpu)


def has_rules(eqn: Any) -> bool:
    """Whether it is a call of a `custom_jvp` or `custom_vjp` function."""
    names = ("custom_jvp_call", "custom_vjp_call")
    return eqn.primitive.name in names and "call_jaxpr" in eqn.params


def callee(eqn: Any) -> Jaxpr | None:
    """The program that gives the equation's values, if it is a plain call."""
    if has_rules(eqn):
        return eqn.params["call_jaxpr"]
    return eqn.params.get("jaxpr") if eqn.primitive.name == "jit" else None


def call_on_cpu(eqn: Any) -> tuple[Jaxpr, list[Any]] | None:
    """The program and its inputs, if on a CPU the equation does nothing but call it."""
    inner, inputs, name = callee(eqn), eqn.invars, eqn.primitive.name
    # An eager call makes neither of ours, but its objective may hold a solve.
    if name == SEALED or (name == KERNEL and not eqn.params["axes"]):
        inner = eqn.params["body"]
    elif name == "custom_vmap_call":
        inner = eqn.params["call"]
    elif (branch := _cpu_branch(eqn)) is not None:
        inner, inputs = branch, inputs[1:]
    return None if inner is None or contents(inner)[2] else (inner, inputs)


def with_programs(eqn: Any, rewrite: Callable[[Jaxpr], Jaxpr]) -> Any:
    """A `while` or a `cond` with its programs rewritten; any other as it is."""

    def new(old: Any) -> Any:
        if isinstance(old, tuple):
            return tuple(map(new, old))
        if not is_jaxpr(old) or contents(old)[2]:
            return old
        return _closed_like(old, rewrite(old))

    if eqn.primitive.name not in ("while", "cond"):
        return eqn
    return eqn.replace(params={key: new(value) for key, value in eqn.params.items()})


def _closed_like(old: Jaxpr, new: Jaxpr) -> Jaxpr:
    return new if type(new) is type(old) else type(old)(new, [])


def is_mathematics(module: str) -> bool:
    """Whether it is a part of JAX that holds no function of the user's."""
    parts = ("nn", "numpy", "scipy", "ops", "lax", "mesh")
    own = module.startswith(tuple(f"jax._src.{part}" for part in parts))
    return own and "control_flow" not in module


def callback_parts(value: Any) -> list[Any] | None:
    """What JAX's wrapper of a callback holds. The wrapper is new in each trace."""
    if type(value).__module__ == "jax._src.callback":
        fields = dataclasses.fields(value)
        return [type(value), *(getattr(value, field.name) for field in fields)]
    if getattr(value, "__module__", None) == "jax._src.debugging":
        cells = getattr(value, "__closure__", None)
        return cells and [value.__qualname__, *(cell.cell_contents for cell in cells)]
    return None


def _source(value: Any) -> tuple[str, str]:
    """The module, if it is in JAX, and the name of a traced function or a rule."""
    text = getattr(getattr(value, "debug_info", None), "func_src_info", None) or ""
    name, _, place = text.partition(" at ")
    root, path = os.path.dirname(jax.__file__), place.rpartition(".py:")[0]
    inside = path.startswith(root + os.sep)
    return "jax" + path[len(root) :].replace(os.sep, ".") if inside else "", name


def name_of_jax_rule(eqn: Any) -> tuple[str, str] | None:
    """The source of a `custom_jvp` rule that is JAX's own, and so cannot change."""
    rule = _source(eqn.params.get("jvp_jaxpr_fun"))
    if is_mathematics(rule[0]):
        return rule
    # `defjvps` hides the rule in a wrapper, so go by the function that it is for,
    # unless the user has put a rule of their own round that function.
    module, name = source = _source(contents(callee(eqn))[0])
    if not (is_mathematics(module) and isinstance(find(name, module), jax.custom_jvp)):
        return None
    inner = filter(has_rules, equations(callee(eqn)))
    again = any(_source(contents(callee(other))[0]) == source for other in inner)
    return None if again else source


def has_own_batching(eqn: Any) -> bool:
    """Whether it is a call of one of the `custom_vmap` functions in this folder."""
    if eqn.primitive.name != "custom_vmap_call" or "call" not in eqn.params:
        return False
    source = getattr(contents(eqn.params["call"])[0].debug_info, "func_src_info", None)
    return f" at {os.path.dirname(__file__)}{os.sep}" in str(source)


def context_of(eqn: Any) -> Any:
    """The settings of an equation outside its parameters, some of which change values.

    It raises if JAX keeps them in a way that we do not know.
    """
    names = getattr(eqn.ctx, "__slots__", None) or vars(eqn.ctx)
    found = {name: getattr(eqn.ctx, name, None) for name in names if name[0] != "_"}
    if not found:
        raise AttributeError("The context of an equation cannot be read.")
    return repr(found) if found.get("xla_metadata") else tuple(found.values())


# New inputs for a program, and for the programs inside its loops and branches.


def variable_like(atom: Any) -> Any:
    return core.Var(atom.aval)


def _scan_constants(params: dict[str, Any], count: int) -> dict[str, Any]:
    if "ft_in" in params:  # From JAX 0.12.
        trees: Any = importlib.import_module(type(params["ft_in"]).__module__)
        constants, *rest = params["ft_in"].unpack()
        return {"ft_in": trees.pack(((trees.nones(count), constants), *rest))}
    changed = {"num_consts": params["num_consts"] + count}
    if "linear" in params:  # Up to JAX 0.9.
        changed["linear"] = (False,) * count + tuple(params["linear"])
    return changed


# The parameters that `with_leading_inputs` is known to keep right.
_CONTROL_FLOW = {
    "cond": "branches",
    "remat2": "jaxpr prevent_cse differentiated policy",
    "scan": "jaxpr length reverse unroll ft_in ft_out num_consts num_carry linear "
    "_split_transpose",
    "while": "cond_jaxpr cond_nconsts body_jaxpr body_nconsts",
}


def with_leading_inputs(
    eqn: Any, rewrite: Callable[[Jaxpr], tuple[Jaxpr, list[Any]]]
) -> Any:
    """A loop or a branch with its programs rewritten; any other equation as it is.

    `rewrite` gives an open program with more leading inputs, and the atoms for them.
    """
    name, params, inputs = eqn.primitive.name, dict(eqn.params), list(eqn.invars)
    known = name in _CONTROL_FLOW and params.keys() <= {*_CONTROL_FLOW[name].split()}
    if not known or eqn.effects or isinstance(params.get("prevent_cse"), tuple):
        return eqn
    if any(contents(inner)[2] for inner in inner_programs(eqn)):
        return eqn

    def replace(key: str) -> list[Any]:
        new, atoms = rewrite(params[key])
        params[key] = _closed_like(params[key], new)
        return atoms

    if name == "cond":
        rewritten = list(map(rewrite, params["branches"]))
        atoms, branches = [atom for _, own in rewritten for atom in own], []
        for (new, own), old in zip(rewritten, params["branches"], strict=True):
            mine = dict(zip(own, new.invars, strict=False))
            leading = [mine[a] if a in mine else variable_like(a) for a in atoms]
            every = [*leading, *new.invars[len(own) :]]
            branches.append(
                _closed_like(old, part_of(new, every, new.outvars, new.eqns))
            )
        params["branches"], inputs[1:1] = tuple(branches), atoms
    elif name == "while":
        start = 0
        for part in ("cond", "body"):
            inputs[start:start] = atoms = replace(f"{part}_jaxpr")
            start = params[f"{part}_nconsts"] = params[f"{part}_nconsts"] + len(atoms)
    else:
        inputs[:0] = atoms = replace("jaxpr")
        if name == "scan":
            params.update(_scan_constants(params, len(atoms)))
    return eqn.replace(invars=inputs, params=params)
