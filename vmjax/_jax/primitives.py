"""Our two primitives, each a call of an open program: a kernel, and a sealed call.

They rest on unstable parts of JAX. So each is made at its first use, and is used only
if a trial of it works.
"""

import functools
import importlib
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from vmjax._jax import compat
from vmjax._jax.compat import KERNEL, SEALED, Jaxpr
from vmjax._jax.fallback import announce

# One CPU kernel: see `kernel.py`. JAX's `xla_metadata_call` makes the same request,
# but before JAX 0.12 XLA then aborts the process on an input that it finds unused, and
# fails on one that is sharded. So a primitive waits until a program is lowered, when
# the platform and the devices are known, and passes the inputs as one tuple.

# An entry for each enclosing vmap, outermost first, which says of each input whether
# its leading axis is mapped.
Axes = tuple[tuple[bool, ...], ...]


def has_loop(body: Jaxpr) -> bool:
    return any(eqn.primitive.name == "while" for eqn in compat.equations(body))


def kernel_body(eqn: Any) -> Jaxpr | None:
    return eqn.params["body"] if eqn.primitive.name == KERNEL else None


def _vectorized(*inputs: Any, body: Jaxpr, axes: Axes) -> list[Any]:
    if not axes:
        return compat.evaluate(body, inputs)
    inner = functools.partial(_vectorized, body=body, axes=axes[1:])
    return jax.vmap(inner, tuple(0 if mapped else None for mapped in axes[0]))(*inputs)


def _in_turn(*inputs: Any, body: Jaxpr, axes: Axes) -> list[Any]:
    if not axes:
        return compat.evaluate(body, inputs)

    def lane(own: list[Any]) -> list[Any]:
        filled = (a if b is None else b for a, b in zip(inputs, own, strict=True))
        return _in_turn(*filled, body=body, axes=axes[1:])

    pairs = zip(inputs, axes[0], strict=True)
    return jax.lax.map(lane, [v if mapped else None for v, mapped in pairs])


def _marked(context: Any, lower: Callable[..., Any], inputs: Sequence[Any]) -> Any:
    """Emit a call with the attribute, in the form that XLA's own pass gives it."""
    from jax.extend.mlir import dialects, ir
    from jax.interpreters import mlir

    func: Any = importlib.import_module(f"{dialects.__name__}.func")
    stablehlo: Any = importlib.import_module(f"{dialects.__name__}.stablehlo")
    module, packed = context.module_context, stablehlo.tuple(list(inputs))
    types = [
        ir.RankedTensorType.get(aval.shape, mlir.dtype_to_ir_type(aval.dtype))
        for aval in context.avals_out
    ]
    kernel = func.FuncOp(
        KERNEL, ([packed.type], types), visibility="private", ip=module.ip
    )
    module.symbol_table.insert(kernel)
    block = kernel.add_entry_block()
    with ir.InsertionPoint(block):
        parts = [
            stablehlo.get_tuple_element(block.arguments[0], i)
            for i in range(len(inputs))
        ]
        func.ReturnOp(list(lower(context, *parts)))
    call = func.CallOp(kernel, [packed])
    marks = {"xla_cpu_small_call": "true", "inlineable": "false"}
    call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(
        {key: ir.StringAttr.get(value) for key, value in marks.items()}
    )
    return list(call.results)


def _lower(context: Any, *inputs: Any, body: Jaxpr, axes: Axes) -> Any:
    module = context.module_context
    devices = getattr(module.axis_context, "num_devices", None)
    alone = tuple(module.platforms) == ("cpu",) and devices == 1
    marked = alone and inputs and (has_loop(body) or not axes)
    form = functools.partial(_in_turn if marked else _vectorized, body=body, axes=axes)
    lower = compat.find("lower_fun", "jax.interpreters.mlir")(form)
    return _marked(context, lower, inputs) if marked else lower(context, *inputs)


def _shapes(*inputs: Any, body: Jaxpr, axes: Axes) -> list[Any]:
    batch = []
    for level, mapped in enumerate(axes):
        i = mapped.index(True)
        batch.append(inputs[i].shape[sum(outer[i] for outer in axes[:level])])
    avals = [var.aval for var in body.outvars]
    return [
        jax.core.ShapedArray((*batch, *a.shape), a.dtype, a.weak_type) for a in avals
    ]


def _batch(
    inputs: Sequence[Any], dims: Sequence[Any], axes: Axes, **params: Any
) -> Any:
    pairs = zip(inputs, dims, strict=True)
    inputs = [v if dim is None else jnp.moveaxis(v, dim, 0) for v, dim in pairs]
    axes = (tuple(dim is not None for dim in dims), *axes)
    sharded = any(not jax.typeof(v).sharding.mesh.empty for v in inputs)
    call = _vectorized if sharded else _primitive().bind
    outputs = call(*inputs, axes=axes, **params)
    return outputs, [0] * len(outputs)


def _jvp(inputs: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
    filled = tuple(
        map(compat.find("instantiate_zeros", "jax.interpreters.ad"), tangents)
    )
    return jax.jvp(functools.partial(_vectorized, **params), tuple(inputs), filled)


def _prune(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    """Drop unused outputs, which a batch would otherwise store for every lane."""
    eqn = rest[-1]  # From JAX 0.12 another argument comes before it.
    if not any(used):
        return [False] * len(eqn.invars), None
    body = eqn.params["body"]
    body = compat.part_of(
        body, body.invars, itertools.compress(body.outvars, used), body.eqns
    )
    outvars = list(itertools.compress(eqn.outvars, used))
    pruned = eqn.replace(outvars=outvars, params={**eqn.params, "body": body})
    return [True] * len(eqn.invars), pruned


@functools.cache
def _primitive() -> Any:
    from jax.interpreters import ad, batching, mlir, partial_eval

    primitive = core.Primitive(KERNEL)
    primitive.multiple_results = True
    primitive.def_impl(_vectorized)
    primitive.def_abstract_eval(_shapes)
    mlir.register_lowering(primitive, _lower)
    batching.primitive_batchers[primitive] = _batch
    ad.primitive_jvps[primitive] = _jvp
    partial_eval.dce_rules[primitive] = _prune
    return primitive


def as_kernel(body: Jaxpr, inputs: Sequence[Any]) -> list[Any]:
    """`evaluate`, as one kernel if it is lowered for one CPU device."""
    return _primitive().bind(*inputs, body=body, axes=())


def _try_a_kernel() -> bool:
    def halve(x: Array) -> Array:
        def loop() -> tuple[Array, Array]:
            return jax.lax.while_loop(lambda v: v > 1, lambda v: v / 2, x), -x

        return as_kernel(*compat.stage(loop)[:2])[0]

    def every_rule(x: Array) -> Any:
        return jax.vmap(halve)(x), jax.jvp(halve, (x[0],), (x[0],))

    try:
        x = jax.device_put(np.array([3, 8], "f"), jax.local_devices(backend="cpu")[0])
        lowered = jax.jit(every_rule).lower(x)
        halved, (_, slope) = jax.device_get(lowered.compile()(x))
        right = halved.tolist() == [0.75, 1] and slope == 0.75
        return bool(right) and "xla_cpu_small_call" in lowered.as_text()
    except Exception:
        return False


@functools.cache
def kernels_work() -> bool:
    """Whether a trial of every rule above gives the right numbers."""
    return _works(_try_a_kernel, "small solves run slower")


def _works(trial: Callable[[], bool], loss: str) -> bool:
    from concurrent.futures import ThreadPoolExecutor

    if not compat.programs_work():
        return False
    # A thread of its own is outside the caller's trace, mesh and local settings.
    with ThreadPoolExecutor(1) as thread:
        works = thread.submit(trial).result()
    if not works:
        announce(loss)
    return works


# A call that checkify does not look into: see `checks.py`. It is lowered in place,
# and differentiation opens it.


def _open(*inputs: Any, body: Jaxpr) -> list[Any]:
    return compat.evaluate(body, inputs)


def _batch_sealed(inputs: Sequence[Any], dims: Sequence[Any], body: Jaxpr) -> Any:
    mapped = jax.vmap(functools.partial(_open, body=body), tuple(dims))
    outputs = sealed(*compat.stage(lambda: mapped(*inputs))[:2])
    return outputs, [0] * len(outputs)


def _jvp_opened(inputs: Sequence[Any], tangents: Sequence[Any], body: Jaxpr) -> Any:
    zero = compat.find("Zero", "jax.interpreters.ad")
    varied = {i: t for i, t in enumerate(tangents) if not isinstance(t, zero)}

    def at(values: dict[int, Any]) -> list[Any]:
        return compat.evaluate(body, [values.get(i, v) for i, v in enumerate(inputs)])

    return jax.jvp(at, ({i: inputs[i] for i in varied},), (varied,))


@functools.cache
def _sealed_primitive() -> Any:
    from jax.interpreters import ad, batching, mlir

    primitive = core.Primitive(SEALED)
    primitive.multiple_results = True
    primitive.def_impl(_open)
    primitive.def_abstract_eval(lambda *_, body: [var.aval for var in body.outvars])
    mlir.register_lowering(primitive, mlir.lower_fun(_open))
    batching.primitive_batchers[primitive] = _batch_sealed
    ad.primitive_jvps[primitive] = _jvp_opened
    return primitive


def sealed(body: Jaxpr, inputs: Sequence[Any]) -> list[Any]:
    """`evaluate`, as one equation. The program must have no effects."""
    return _sealed_primitive().bind(*inputs, body=body)


def _try_sealing() -> bool:
    def negative(x: Array) -> Array:
        return sealed(*compat.stage(lambda: -x)[:2])[0]

    def every_rule(x: Array) -> Any:
        return negative(x), jax.vmap(negative)(x), jax.jvp(negative, (x,), (x,))

    try:
        jax.jit(every_rule).lower(jax.ShapeDtypeStruct((2,), np.float32))
    except Exception:
        return False
    return True


@functools.cache
def sealing_works() -> bool:
    return _works(_try_sealing, "checkify also sees the solver's own arithmetic")
