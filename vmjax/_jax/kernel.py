"""Compile a small computation into one CPU kernel.

XLA's CPU runtime launches each fused operation by itself, at about 50 ns, and a
trip of a small solve has a hundred. It has a path that compiles a whole call into
one function, but takes it only for the smallest loops. `one_kernel` asks for that
path. Under `vmap` such a loop then takes its lanes in turn, which on a CPU beats
running them in step: no lane waits, and each stays in the cache.

The request is an XLA attribute with no promise of stability, and the path lacks
library calls and collectives. So it is made only if a trial of it works, on one CPU
device, and for operations and sizes known to work. Anywhere else, or with
VMJAX_ONE_KERNEL=0 in the environment, compilation is as usual.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from vmjax._jax import compat, primitives, rewrites

T = TypeVar("T")

# From this many elements on, XLA hands reductions to a library.
_MAX_ELEMENTS = 4096

_PLAIN = frozenset(
    """
    abs add add_any and atan2 bitcast_convert_type broadcast_in_dim ceil clamp
    concatenate cond convert_element_type copy cos custom_jvp_call custom_vmap_call div
    dynamic_slice dynamic_update_slice eq erf exp expm1 floor ge gt integer_pow iota
    is_finite jit le log log1p logistic lt max min mul ne neg not one_kernel
    optimization_barrier or pad platform_index pow reduce reduce_and reduce_max
    reduce_min reduce_or reduce_sum rem reshape rev rsqrt scan sealed select_n sign
    sin slice split sqrt square squeeze stack stop_gradient sub tan tanh transpose
    unstack while
    """.split()  # noqa: SIM905
)


def _is_matrix_vector(eqn: Any) -> bool:
    (contracted, _), (batch, _) = eqn.params["dimension_numbers"]
    ranks = sorted(atom.aval.ndim for atom in eqn.invars)
    product = len(contracted) == 1 and ranks in ([1, 1], [1, 2])
    return not batch and (product or ranks[0] == 0)  # The gradient of a @ x scales a.


def available() -> bool:
    wanted = rewrites.are_wanted() and not compat.is_plain()
    return wanted and jax.default_backend() == "cpu" and primitives.kernels_work()


def _is_small(aval: Any) -> bool:
    return (
        getattr(aval, "dtype", None) in rewrites.DTYPES
        and aval.size < _MAX_ELEMENTS
        and aval.sharding.mesh.empty
    )


def _fits(jaxpr: Any) -> bool:
    return all(
        (name in _PLAIN or (name == "dot_general" and _is_matrix_vector(eqn)))
        and all(_is_small(atom.aval) for atom in (*eqn.invars, *eqn.outvars))
        for eqn in compat.equations(jaxpr, on_cpu=True)
        for name in [eqn.primitive.name]
    )


def could_fit(tree: Any) -> bool:
    """Whether the arrays of `tree` are small enough for it to be worth asking."""
    return all(_is_small(jax.typeof(v)) for v in jax.tree.leaves(tree)) and available()


def one_kernel(function: Callable[[], T]) -> T:
    """`function()`, as a single kernel where that is possible."""
    if not available():
        return function()

    def run(body: Any, inputs: list[Any]) -> list[Any]:
        call = primitives.as_kernel if body.eqns and _fits(body) else compat.evaluate
        return call(body, inputs)

    return rewrites.run_by(run, function)


def is_one_kernel(function: Callable[..., Any], *args: Any) -> bool:
    """Whether `function` holds a loop that will run as one kernel on this backend."""
    if not available():
        return False
    eqns = compat.equations(compat.stage(function, *args)[0])
    return any(
        map(primitives.has_loop, filter(None, map(primitives.kernel_body, eqns)))
    )
