"""`minimize_batch`, and `minimize` under `vmap`."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import vmjax
from tests.support import QUICK, quick_or_default, rosenbrock
from vmjax import Status

ONE = jax.devices()[:1]
STARTS = np.random.default_rng(0).uniform(-2, 2, (12, 2))
SHIFTS = np.linspace(-1, 1, 12)


def shifted(x, shift, weight):
    return weight * rosenbrock(x - shift)


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


@pytest.mark.parametrize("pooled", [True, False])
@pytest.mark.slow
def test_pool_and_nested_vmap_give_what_lone_solves_give(pooled):
    shifts = SHIFTS.copy()
    shifts[4] = np.nan
    options = {"gtol": 1e-6, "maxiter": 99, "history": True}

    def solve(x0, shift):
        return vmjax.minimize(shifted, x0, (shift, 2.0), **options)

    if pooled:
        batch = vmjax.minimize_batch(
            shifted, STARTS, (shifts, 2.0), lanes=5, devices=ONE, **options
        )
        assert batch.state is None
    else:
        batch = jax.vmap(jax.vmap(solve))(STARTS.reshape(3, 4, 2), shifts.reshape(3, 4))
        batch = jax.tree.map(lambda a: np.reshape(a, (12, *a.shape[2:])), batch)
    batch = jax.device_get(batch)
    assert len(set(batch.nit.tolist())) > 4
    for i in range(12):
        lone = jax.device_get(solve(STARTS[i], shifts[i]))
        assert lone.status == (Status.NOT_FINITE if i == 4 else Status.CONVERGED)
        assert batch.status[i] == lone.status
        assert (batch.nit[i], batch.nfev[i]) == (lone.nit, lone.nfev)
        np.testing.assert_allclose(batch.x[i], lone.x, atol=1e-8)
        values, end = batch.history.fun[i], int(lone.nit) + 1
        np.testing.assert_allclose(values[:end], lone.history.fun, 1e-4, 1e-12)
        assert np.isnan(values[end:]).all()


@pytest.mark.parametrize("gtol", [1e-9, None])
@pytest.mark.slow
def test_bad_problems_harm_none_that_follow_in_their_lane(gtol, monkeypatch):
    monkeypatch.setenv("VMJAX_ONE_KERNEL", "0")

    def fun(x, curvature):
        return jnp.sum(curvature * x**2 - x)

    curvatures = np.array([np.nan, 0.5, -1.0, 0.25, np.inf, 0.125])
    result = vmjax.minimize_batch(
        fun,
        np.ones((6, 3)),
        curvatures,
        method="lbfgs",
        gtol=gtol,
        lanes=1,
        devices=ONE,
    )
    assert result.status.tolist() == [5, 0, Status.UNBOUNDED, 0, 5, 0]
    np.testing.assert_allclose(result.x[1::2, 0], [1, 2, 4])


@pytest.mark.parametrize("gtol", [1e-5, None])
@pytest.mark.slow
def test_pytrees_axes_aux_bounds_and_leaves_that_ride_along(gtol):
    def fun(x, data, power):
        value = jnp.sum((x["act"](x["w"]) - data["centre"] - data["offset"]) ** power)
        return value, x["label"] + x["seed"]

    centres = np.linspace(0, 3, 10, dtype=np.float32).reshape(2, 5)
    upper = np.float32([[9, 9]] * 4 + [[9, 3.5]])
    x0 = {"w": np.zeros(2, np.float32), "label": np.arange(5), "seed": np.array(7)}
    result = vmjax.minimize_batch(
        fun,
        {**x0, "act": jnp.positive},
        ({"centre": centres, "offset": np.ones(2, np.float32)}, 2),
        in_axes=(
            {"w": None, "label": 0, "seed": None, "act": 0},
            {"centre": 1, "offset": None},
            0,
        ),
        has_aux=True,
        bounds=vmjax.Bounds(
            -10, {"w": upper, "label": None, "seed": None, "act": None}
        ),
        bounds_axis=0,
        gtol=gtol,
        lanes=2,
        devices=ONE,
    )
    assert result.success.all()
    assert result.x["w"].dtype == np.float32 and result.x["act"] is jnp.positive
    np.testing.assert_allclose(
        result.x["w"], np.minimum(centres.T + 1, upper), rtol=1e-5
    )
    assert result.x["label"].tolist() == [0, 1, 2, 3, 4]
    assert result.x["seed"].tolist() == [7] * 5
    assert result.aux.tolist() == [7, 8, 9, 10, 11]


@pytest.mark.parametrize(
    ("count", "options"), [(11, QUICK), (16, {"gtol": 1e-9}), (11, {"progress": True})]
)
@pytest.mark.slow
def test_spreads_over_devices_and_compiles_once(count, options, compilations, capsys):
    weight = 1.0

    def fun(x, centre, offset):
        return distance(x, weight * centre + offset)

    centres = jnp.arange(float(count))
    x0 = jax.device_put(np.zeros((count, 2)), jax.devices()[3])
    first = vmjax.minimize_batch(fun, x0, (centres, 1.0), **options)
    assert len(first.x.sharding.device_set) == 8
    assert (f"{count}/{count}" in capsys.readouterr().err) == ("progress" in options)
    np.testing.assert_allclose(np.asarray(first.x)[:, 0], np.arange(count) + 1)
    centres = -centres
    if "gtol" in options:
        options = {**options, "gtol": 1e-8}
    compilations.clear()
    second = vmjax.minimize_batch(fun, x0, (centres, 2.5), **options)
    assert not compilations
    np.testing.assert_allclose(np.asarray(second.x)[:, 0], 2.5 - np.arange(count))
    weight = 3.0
    third = np.asarray(vmjax.minimize_batch(fun, x0, (centres, 0.0), **options).x)
    np.testing.assert_allclose(third[:, 1], -3 * np.arange(count), atol=1e-12)
    empty = vmjax.minimize_batch(fun, x0[:0], (centres[:0], 0.0))
    assert empty.x.shape == (0, 2) and repr(empty) == "Result (batch [0])"


@pytest.mark.parametrize(("kind", "count"), [("Auto", 16), ("Explicit", 12)])
@quick_or_default
def test_inputs_on_a_mesh_under_jit(kind, count, options):
    mesh = jax.make_mesh((4, 2), ("a", "b"), axis_types=(AxisType[kind],) * 2)
    centres = jax.device_put(np.arange(float(count)), NamedSharding(mesh, P("a")))
    offset = jax.device_put(np.ones(2), NamedSharding(mesh, P()))

    def solve(centres, offset):
        def fun(x, centre, given):
            return distance(x, centre + (offset if kind == "Auto" else given))

        args, axes = (centres, offset), (None, 0, None)
        return vmjax.minimize_batch(fun, np.zeros(2), args, in_axes=axes, **options).x

    x = np.asarray(jax.jit(solve)(centres, offset))
    np.testing.assert_allclose(x[:, 1], np.arange(count) + 1)


def test_state_resumes_and_callback_hears_each_iteration():
    heard = []
    options = {"lanes": 5, "devices": ONE, "keep_state": True, "gtol": 1e-6}
    whole = vmjax.minimize_batch(rosenbrock, STARTS, **options)
    part = vmjax.minimize_batch(rosenbrock, STARTS, maxiter=5, **options)
    rest = vmjax.minimize_batch(
        rosenbrock, part.x, state=part.state, callback=heard.append, **options
    )
    np.testing.assert_array_equal(part.nit + rest.nit, whole.nit)
    np.testing.assert_allclose(rest.x, whole.x, atol=1e-8)
    assert len(heard) == rest.nit.sum()
    first = jax.tree.map(lambda leaf: leaf[0], whole)
    assert np.linalg.eigvalsh(first.hess_inv.todense())[0] > 0


def test_small_problems_in_chunks_under_jit_with_a_bar(capsys):
    options = {"lanes": 5, "progress": True, "gtol": 1e-9}
    solve = jax.jit(lambda c: vmjax.minimize_batch(distance, 0 * c, c, **options).x)
    np.testing.assert_allclose(solve(np.arange(1.0, 14)), np.arange(1, 14))
    jax.effects_barrier()
    assert re.search(r"13/13 .*f=0, max\|g\|=", capsys.readouterr().err)


@pytest.mark.parametrize("pooled", [True, False])
@pytest.mark.slow(cases=1)
def test_a_wrong_gradient_is_no_success(pooled, monkeypatch, capsys):
    monkeypatch.setenv("VMJAX_ONE_KERNEL", "0" if pooled else "1")

    def fun(x, shift):
        value = jnp.exp(x) + jnp.exp(-x) + float(pooled)
        return value, jnp.exp(x - shift) - jnp.exp(shift - x)

    options = {"jac": True, "lanes": 2, "devices": ONE, "progress": True}
    result = vmjax.minimize_batch(fun, np.full(3, 3.0), np.eye(3)[1], **options)
    assert result.status.tolist() == [0, Status.SEARCH_FAILED, 0]
    assert re.search(rf"3/3 .*f={2 + pooled},", capsys.readouterr().err)


def test_derivatives_through_a_batch_on_several_devices():
    def total(centres, weight):
        def fun(x, centre):
            return distance(x, centre) + weight * x**2

        options = {"devices": jax.devices()[:2], **QUICK}
        return vmjax.minimize_batch(fun, np.zeros(3), centres, **options).x.sum()

    by_centres, by_weight = jax.grad(total, (0, 1))(np.arange(3.0), 1.0)
    np.testing.assert_allclose(by_centres, 1 / 2)
    np.testing.assert_allclose(by_weight, -3 / 4)


@pytest.mark.parametrize("pooled", [True, False])
@quick_or_default
def test_working_memory_does_not_grow_with_the_count(pooled, options, monkeypatch):
    monkeypatch.setenv("VMJAX_ONE_KERNEL", "0" if pooled else "1")

    def fun(x):
        return rosenbrock(x["a"]) + (x["b"] - float(pooled)) ** 2

    solve = jax.jit(lambda x: vmjax.minimize_batch(fun, x, lanes=16, **options))
    shapes = {"a": (10**6, 3), "b": (10**6,)}
    x0 = {key: jax.ShapeDtypeStruct(shape, float) for key, shape in shapes.items()}
    assert solve.lower(x0).compile().memory_analysis().temp_size_in_bytes < 100_000


@pytest.mark.parametrize(
    ("args", "options", "error", "words"),
    [
        (np.ones(5), {}, ValueError, r"args\[0\] has 5, x0 has 12"),
        (np.array(1.0), {}, ValueError, "give it None in in_axes"),
        (SHIFTS, {"in_axes": (0, 0, 0)}, ValueError, "each of the 1 args"),
        (SHIFTS, {"in_axes": (None, None)}, ValueError, "no such array"),
        (SHIFTS, {"in_axes": {"a": 0}}, ValueError, "does not match"),
        (SHIFTS, {"in_axes": "0"}, TypeError, "integers and None"),
        (SHIFTS, {"lanes": 0}, ValueError, "lanes must be at least 1"),
        (SHIFTS, {"devices": 2}, TypeError, "jax.devices"),
        (SHIFTS, {"history": True, "maxiter": 10**6}, ValueError, "at most 833333"),
    ],
)
def test_wrong_calls(args, options, error, words, compilations):
    with pytest.raises(error, match=words):
        vmjax.minimize_batch(distance, STARTS, args, **options)
    assert not compilations
