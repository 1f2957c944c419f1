"""Compile a small computation into one CPU kernel.

XLA's CPU runtime launches each fused operation by itself, at about 50 ns, and a
trip of a small solve has a hundred. It has a path that compiles a whole call into
one function, but takes it only for loops of under a kilobyte. `one_kernel` asks
for that path, which makes a small solve five times faster and compiles sooner.
Under `vmap` such a loop then takes its lanes in turn, which on a CPU beats running
them in step: no lane waits, and each stays in the cache.

The request is an XLA attribute with no promise of stability, and the path lacks
library calls and collectives. So it is made only for the jaxlib release that was
tested, on one CPU device, and for operations and sizes known to work. Anywhere
else, or with VMJAX_ONE_KERNEL=0 in the environment, compilation is as usual.
"""

import functools
import importlib
import itertools
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jaxlib.version
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir, partial_eval

T = TypeVar("T")

AVAILABLE = (
    jaxlib.version.__version_info__ == (0, 10, 2)
    and os.environ.get("VMJAX_ONE_KERNEL") != "0"
)

# From this many elements on, XLA hands reductions to a library.
_MAX_ELEMENTS = 4096

_PLAIN = frozenset(
    """
    abs add add_any and atan2 broadcast_in_dim ceil clamp concatenate cond
    convert_element_type copy cos custom_jvp_call div dynamic_slice
    dynamic_update_slice eq erf exp expm1 floor ge gt integer_pow iota is_finite jit
    le log log1p logistic lt max min mul ne neg not one_kernel or pad pow reduce_and
    reduce_max reduce_min reduce_or reduce_sum rem reshape rev rsqrt scan select_n
    sign sin slice split sqrt square squeeze stack stop_gradient sub tan tanh
    transpose unstack while
    """.split()  # noqa: SIM905
)
_DTYPES = frozenset(map(np.dtype, ["bool", "int32", "int64", "float32", "float64"]))


def _is_matrix_vector(eqn: Any) -> bool:
    (contracted, _), (batch, _) = eqn.params["dimension_numbers"]
    ranks = sorted(atom.aval.ndim for atom in eqn.invars)
    return not batch and len(contracted) == 1 and ranks in ([1, 1], [1, 2])


def _is_small(aval: Any) -> bool:
    return (
        isinstance(aval, jax.core.ShapedArray)
        and aval.dtype in _DTYPES
        and aval.size < _MAX_ELEMENTS
        and aval.sharding.mesh.empty
    )


def _fits(jaxpr: core.Jaxpr) -> bool:
    return not jaxpr.effects and all(
        (name in _PLAIN or (name == "dot_general" and _is_matrix_vector(eqn)))
        and all(_is_small(atom.aval) for atom in (*eqn.invars, *eqn.outvars))
        and all(map(_fits, core.jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
        for name in [eqn.primitive.name]
    )


def could_fit(tree: Any) -> bool:
    """Whether the arrays of `tree` are small enough for it to be worth asking."""
    return AVAILABLE and all(_is_small(jax.typeof(v)) for v in jax.tree.leaves(tree))


def one_kernel(function: Callable[[], T]) -> T:
    """`function()`, as a single kernel where that is possible."""
    if not AVAILABLE:
        return function()
    closed, shapes = jax.make_jaxpr(lambda: function(), return_shape=True)()
    if closed.jaxpr.eqns and _fits(closed.jaxpr):
        outputs = _primitive.bind(*closed.consts, body=closed.jaxpr, axes=())
    else:
        outputs = jax.core.eval_jaxpr(closed.jaxpr, closed.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def is_one_kernel(function: Callable[..., Any], *args: Any) -> bool:
    """Whether `function` holds a loop that will run as one kernel on this backend."""

    if not AVAILABLE:
        return False

    def holds(jaxpr: core.Jaxpr) -> bool:
        return any(
            (eqn.primitive is _primitive and _loops(eqn.params["body"]))
            or any(map(holds, core.jaxprs_in_params(eqn.params)))
            for eqn in jaxpr.eqns
        )

    return jax.default_backend() == "cpu" and holds(
        jax.make_jaxpr(function)(*args).jaxpr
    )


def _loops(body: core.Jaxpr) -> bool:
    return any(eqn.primitive.name == "while" for eqn in body.eqns)


# `axes` has an entry for each enclosing vmap, outermost first, which says of each
# input whether its leading axis is mapped.
Axes = tuple[tuple[bool, ...], ...]


def _vectorized(*inputs: Any, body: core.Jaxpr, axes: Axes) -> list[Any]:
    if not axes:
        return jax.core.eval_jaxpr(body, inputs)
    inner = functools.partial(_vectorized, body=body, axes=axes[1:])
    return jax.vmap(inner, tuple(0 if mapped else None for mapped in axes[0]))(*inputs)


def _in_turn(*inputs: Any, body: core.Jaxpr, axes: Axes) -> list[Any]:
    if not axes:
        return jax.core.eval_jaxpr(body, inputs)

    def lane(own: list[Any]) -> list[Any]:
        filled = (a if b is None else b for a, b in zip(inputs, own, strict=True))
        return _in_turn(*filled, body=body, axes=axes[1:])

    pairs = zip(inputs, axes[0], strict=True)
    return jax.lax.map(lane, [v if mapped else None for v, mapped in pairs])


def _marked_call(context: Any, lower: Callable[..., Any], inputs: Sequence[Any]) -> Any:
    """Emit a call with the attribute, in the form that XLA's own pass gives it.

    The inputs go as one tuple. XLA aborts on a parameter that has no user, and it
    may leave any one of several so, by folding a constant into the callee.
    """
    from jax.extend.mlir import dialects, ir

    func: Any = importlib.import_module(f"{dialects.__name__}.func")
    stablehlo: Any = importlib.import_module(f"{dialects.__name__}.stablehlo")
    module, packed = context.module_context, stablehlo.tuple(list(inputs))
    types = [
        ir.RankedTensorType.get(aval.shape, mlir.dtype_to_ir_type(aval.dtype))
        for aval in context.avals_out
    ]
    callee = func.FuncOp(
        "one_kernel", ([packed.type], types), visibility="private", ip=module.ip
    )
    module.symbol_table.insert(callee)
    block = callee.add_entry_block()
    with ir.InsertionPoint(block):
        parts = [
            stablehlo.get_tuple_element(block.arguments[0], i)
            for i in range(len(inputs))
        ]
        func.ReturnOp(list(lower(context, *parts)))
    call = func.CallOp(callee, [packed])
    marks = {"xla_cpu_small_call": "true", "inlineable": "false"}
    call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(
        {key: ir.StringAttr.get(value) for key, value in marks.items()}
    )
    return list(call.results)


def _batch_shape(inputs: Sequence[Any], axes: Axes) -> tuple[int, ...]:
    shape = []
    for level, mapped in enumerate(axes):
        i = mapped.index(True)
        shape.append(inputs[i].shape[sum(outer[i] for outer in axes[:level])])
    return tuple(shape)


def _lower(context: Any, *inputs: Any, body: core.Jaxpr, axes: Axes) -> Any:
    module = context.module_context
    devices = getattr(module.axis_context, "num_devices", None)
    alone = tuple(module.platforms) == ("cpu",) and devices == 1
    marked = alone and inputs and (_loops(body) or not axes)
    function = _in_turn if marked else _vectorized
    lower = mlir.lower_fun(functools.partial(function, body=body, axes=axes))
    return _marked_call(context, lower, inputs) if marked else lower(context, *inputs)


def _shapes(*inputs: Any, body: core.Jaxpr, axes: Axes) -> list[Any]:
    batch = _batch_shape(inputs, axes)
    avals: list[Any] = [var.aval for var in body.outvars]
    return [jax.core.ShapedArray(batch + a.shape, a.dtype, a.weak_type) for a in avals]


def _batch(
    inputs: Sequence[Any], dims: Sequence[Any], body: core.Jaxpr, axes: Axes
) -> Any:
    pairs = zip(inputs, dims, strict=True)
    inputs = [v if dim is None else jax.numpy.moveaxis(v, dim, 0) for v, dim in pairs]
    axes = (tuple(dim is not None for dim in dims), *axes)
    sharded = any(not jax.typeof(v).sharding.mesh.empty for v in inputs)
    outputs = (_vectorized if sharded else _primitive.bind)(
        *inputs, body=body, axes=axes
    )
    return outputs, [0] * len(outputs)


def _jvp(inputs: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
    filled = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(functools.partial(_vectorized, **params), tuple(inputs), filled)


def _prune(used: list[bool], eqn: Any) -> tuple[list[bool], Any]:
    """Drop unused outputs, which a batch would otherwise store for every lane."""
    if not any(used):
        return [False] * len(eqn.invars), None
    body = eqn.params["body"]
    body = body.replace(outvars=list(itertools.compress(body.outvars, used)))
    outvars = list(itertools.compress(eqn.outvars, used))
    pruned = eqn.replace(outvars=outvars, params={**eqn.params, "body": body})
    return [True] * len(eqn.invars), pruned


_primitive = core.Primitive("one_kernel")
if AVAILABLE:
    _primitive.multiple_results = True
    _primitive.def_impl(_vectorized)
    _primitive.def_abstract_eval(_shapes)
    mlir.register_lowering(_primitive, _lower)
    batching.primitive_batchers[_primitive] = _batch
    ad.primitive_jvps[_primitive] = _jvp
    partial_eval.dce_rules[_primitive] = _prune
