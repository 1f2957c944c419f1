"""One problem over many devices."""

import collections
import functools
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import vmjax
from tests.methods.test_contract import claimed
from tests.support import quick_or_default
from vmjax._linalg.vectors import Blocks

ROOT = Path(__file__).parents[2]
LIMITED = [
    name for name, method in vmjax.METHODS.items() if method.traits.limited_memory
]
FIRST_OF_TYPE = {type(vmjax.METHODS[name]): name for name in reversed(LIMITED)}
FAMILIES = sorted(FIRST_OF_TYPE.values(), key=LIMITED.index)
SPECS = {"bias": P(), "vector": P("a"), "matrix": P("a", "b")}
RNG = np.random.default_rng(0)
START = {
    "bias": RNG.normal(size=3),
    "vector": RNG.normal(size=8),
    "matrix": RNG.normal(size=(4, 6)),
}


def on_mesh(tree, specs, kind):
    mesh = jax.make_mesh((4, 2), ("a", "b"), axis_types=(AxisType[kind],) * 2)
    return jax.device_put(tree, jax.tree.map(lambda s: NamedSharding(mesh, s), specs))


def loss(tree):
    return sum(jnp.sum((v - 1) ** 2 * (3 + v**2)) for v in jax.tree.leaves(tree))


def collectives(compiled):
    kinds = "all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter"
    return collections.Counter(re.findall(rf" ({kinds})\(", compiled.as_text()))


def assert_sharded_like(tree, x0):
    """Each vector and stack, or else each leaf, is split as the parameters are."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Blocks))
    for node in [n for n in nodes if isinstance(n, Blocks)] or [tree]:
        for part, leaf in zip(*map(jax.tree.leaves, (node, x0)), strict=True):
            spec = P(*[None] * (part.ndim - leaf.ndim), *leaf.sharding.spec)
            assert part.sharding.is_equivalent_to(
                leaf.sharding.update(spec=spec), part.ndim
            )


@functools.cache
def compiled_solve(kind, method):
    solve = jax.jit(lambda x: vmjax.minimize(loss, x, method=method, gtol=1e-9))
    return solve.lower(on_mesh(START, SPECS, kind)).compile()


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.slow
def test_each_family_keeps_its_history_sharded_and_gathers_nothing(name):
    x0 = on_mesh(START, SPECS, "Auto")
    compiled = compiled_solve("Auto", vmjax.METHODS[name])
    result = compiled(x0)
    assert result.success
    np.testing.assert_allclose(np.asarray(result.x["matrix"]), 1)
    assert list(collectives(compiled)) == ["all-reduce"]
    for tree in (result.x, result.jac, result.state):
        assert_sharded_like(tree, x0)


@pytest.mark.parametrize(
    ("kind", "memories"), [("Auto", (3, 10)), ("Explicit", (3, 20))]
)
@pytest.mark.slow
def test_all_reduces_do_not_grow_with_memory_and_steps_are_those_of_one_device(
    kind, memories
):
    x0, methods = on_mesh(START, SPECS, kind), [vmjax.LBFGS(m) for m in memories]
    short, long = (compiled_solve(kind, method) for method in methods)
    assert collectives(short) == collectives(long)
    assert list(collectives(long)) == ["all-reduce"]
    result = long(x0)
    alone = vmjax.minimize(loss, START, method=methods[1], gtol=1e-9)
    assert (int(result.nit), int(result.nfev)) == (int(alone.nit), int(alone.nfev))
    assert_sharded_like(result.x, x0)
    assert_sharded_like(result.state, x0)


@pytest.mark.parametrize(
    ("kind", "names"), [("Auto", ["vector"]), ("Auto", SPECS), ("Explicit", SPECS)]
)
@pytest.mark.slow
def test_through_optax(kind, names):
    optimizer, leaves = vmjax.as_optax(), on_mesh(START, SPECS, kind)
    x0 = {name: leaves[name] for name in names}

    @jax.jit
    def step(x, state):
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, state = optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(x, updates), state

    x, state = x0, optimizer.init(x0)
    assert_sharded_like(state, x0)
    assert_sharded_like(vmjax.scale_by_metric().init(x0), x0)
    compiled = step.lower(x, state).compile()
    assert list(collectives(compiled)) == ["all-reduce"]
    for _ in range(30):
        x, state = jax.block_until_ready(compiled(x, state))
    assert state.value < 1e-20
    assert_sharded_like(x, x0)
    assert_sharded_like(state, x0)


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
@quick_or_default
def test_sharded_data_with_a_plain_start_and_a_resumed_solve(kind, options):
    data = RNG.normal(size=(16, 2))

    def spread(x, data):
        return jnp.sum((data - x[None]) ** 2 + (data - x[None]) ** 4 / 1e12)

    rows = on_mesh(data, P(("a", "b")), kind)
    part = vmjax.minimize(spread, np.ones(2), rows, maxiter=1, **options)
    rest = vmjax.minimize(spread, part.x, rows, state=part.state, **options)
    np.testing.assert_allclose(rest.x, data.mean(axis=0))


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("beside", ["leaf", "data"])
@pytest.mark.slow
def test_a_plain_leaf_beside_a_leaf_or_data_on_explicit_axes(beside, name):
    vector = on_mesh(START["vector"], P("a"), "Explicit")
    options = {"method": name, "gtol": 1e-7}
    if beside == "leaf":
        mixed = vmjax.minimize(loss, {"vector": vector, "number": 0.0}, **options)
        assert mixed.success and mixed.x["number"] == pytest.approx(1)
        assert_sharded_like(mixed.x["vector"], vector)
    else:
        mean = vmjax.minimize(lambda x: jnp.sum((vector - x) ** 2), 0.0, **options)
        assert mean.x == pytest.approx(START["vector"].mean())


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
@quick_or_default
def test_a_dense_method_returns_the_sharding_of_the_start(kind, options):
    x0 = on_mesh(START, SPECS, kind)
    result = vmjax.minimize(loss, x0, method="bfgs", **options)
    assert result.success
    assert_sharded_like(result.x, x0)


@pytest.mark.parametrize("name", vmjax.METHODS)
@pytest.mark.slow(cases=2)
def test_every_method_keeps_its_optax_state_and_sharding(name):
    """Explicit axes make sharding part of a type, so tracing is enough to check it."""
    x, fun, options = on_mesh(START, SPECS, "Explicit"), loss, {}
    if not vmjax.METHODS[name].traits.limited_memory:
        x = START["vector"]
    if name in claimed("NEEDS_OBJECTIVE"):
        if type(x) is not dict:
            fun = vmjax.Separable(loss, np.arange(8).reshape(4, 2))
        options = {"objective": fun}

    def trace(x):
        for make in (vmjax.as_optax, vmjax.scale_by_metric):
            optimizer = make(name, **options)
            state = optimizer.init(x)
            output = optimizer.update(x, state, x, value=1.0, value_fn=fun)
            assert jax.tree.map(kind, output) == jax.tree.map(kind, (x, state))
            assert optax.tree.get(state, "count") is state.count

    def kind(leaf):
        aval = jax.typeof(leaf)
        return aval.shape, aval.dtype, aval.weak_type, tuple(aval.sharding.spec)

    jax.eval_shape(trace, x)


def test_two_processes_agree_with_one():
    run = subprocess.run(
        [sys.executable, ROOT / "examples" / "two_processes.py"],
        env={**os.environ, "PYTHONPATH": str(ROOT), "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("holds 5000 of 10000") == 2


@pytest.mark.parametrize("together", [True, False])
@quick_or_default
def test_inside_the_callers_shard_map(together, options):
    def solve(centres):
        def fun(x):
            own = jnp.sum((x - centres) ** 2)
            return jax.lax.psum(own, "a") if together else own

        return vmjax.minimize(fun, np.zeros(2), **options).x

    mesh = jax.make_mesh((4,), ("a",), axis_types=(AxisType.Auto,))
    mapped = jax.shard_map(
        solve,
        mesh=mesh,
        in_specs=P("a"),
        out_specs=P() if together else P("a"),
        check_vma=together,
    )
    centres = np.arange(1.0, 9)
    np.testing.assert_allclose(
        jax.jit(mapped)(centres), [4, 5] if together else centres
    )
