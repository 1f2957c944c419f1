"""Inputs as people type them. The objective computes what it would for its author."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from flax import serialization
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import vmjax
from vmjax._api.batch.problems import take_rows
from vmjax._methods.names import METHODS, choose
from vmjax._problem.bounds import as_box
from vmjax._problem.fixed import free_layout
from vmjax._problem.layout import Layout
from vmjax._problem.leaves import as_parameters
from vmjax._problem.tracing import trace

pytestmark = pytest.mark.usefixtures("standard_promotion")
NOW = 1.7e9
ARGS = (100_000, 2, NOW + 3, np.float64(NOW), NOW + np.arange(5.0), {"b": 5, "a": 6.0})


def residuals(x, n, k, end, start, times, named):
    """Zero at 1, ..., 6, if Python and NumPy do the arithmetic."""
    targets = [n**2 / 1e10, 200 * 10**-k, end - start, (times - times[0])[4]]
    return x - jnp.array([*targets, *named.values()], x.dtype)


def loss(x, *args):
    return jnp.sum(residuals(x, *args) ** 2) / 2


def by_optax(x):
    optimizer, g = vmjax.as_optax(), jax.grad(loss)(x, *ARGS)
    keywords = {"value_fn": lambda x, data: loss(x, *data), "data": ARGS}
    step, state = optimizer.update(g, optimizer.init(x), x, **keywords)
    return x + step, state.value


def by_door(door, fun, x0, **options):
    result = door(fun, x0, ARGS, **options)
    return result.x.ravel(), result.fun


DOORS = {
    "minimize": lambda x0: by_door(vmjax.minimize, loss, x0),
    "batch": lambda x0: by_door(vmjax.minimize_batch, loss, x0[None], in_axes=None),
    "least_squares": lambda x0: by_door(vmjax.least_squares, residuals, x0, maxiter=0),
    "solver": lambda x0: (x0, vmjax.Solver(loss).init(x0, ARGS).fun),
    "optax": by_optax,
}


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.slow(cases=1)
def test_the_objective_gets_the_arguments_themselves(door):
    with jax.enable_x64(False):
        x, value = map(np.asarray, DOORS[door](np.zeros(6, "f")))
    assert_allclose(value, np.sum((x - np.arange(1, 7)) ** 2) / 2, 1e-5, 1e-9)


def looped(x, a):
    return lax.while_loop(lambda v: v[0] < 9 * a, lambda v: v + a, x)


def scanned(x, a):
    return lax.scan(lambda v, t: (a * v + t, v * a), x, jnp.arange(3.0))[1]


USES = {
    "plain": lambda x, a: (x - a) * (1 - a) + 2.0,
    "numpy": lambda x, a: x * np.sqrt(a) - np.full(2, a) + np.array(a),
    "integer": lambda x, a: x - round(2 * a),
    "exponent": lambda x, a: jax.grad(lambda x: jnp.sum(x**a))(x),
    "result": lambda x, a: a,
    "while": looped,
    "scan": lambda x, a: jax.grad(lambda x: jnp.sum(scanned(x, a) ** 2))(x),
    "cond": lambda x, a: lax.switch(1, [lambda: x - a, lambda: looped(x, a) * 7.0]),
    "checkpoint": lambda x, a: jax.checkpoint(lambda v: v * a)(x),
    "jit": lambda x, a: jax.jit(lambda v, b: v * b + np.ones(2))(x, a),
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_new_numbers_give_the_same_program(use):
    x = jnp.array([1.0, 2.0])
    first, *rest = (trace(lambda x, p: use(x, *p), x, (a,)) for a in (1.0, 2.0, 0.7))
    assert all(other.program == first.program for other in rest)
    last = dataclasses.replace(rest[-1], program=first.program)
    assert_allclose(jax.jit(lambda f: f(x))(last), use(x, 0.7), rtol=1e-14)


def test_a_written_exponent_stays_in_the_program():
    slope = jax.grad(lambda x, p: (x - p[0]) ** 2.0)
    text = jax.jit(lambda f: f(1.0)).lower(trace(slope, 1.0, (0.3,))).compile()
    assert " power(" not in text.as_text()


def test_new_numbers_and_fixed_values_need_no_compilation(compilations):
    calls = []

    def fun(p, a, data):
        calls.append(a)
        return (p["x"] - a * p["c"] - data.mean()) ** 2

    for a in (1.0, 3.0):
        compilations.clear()
        fixed, args = {"x": False, "c": True}, (a, np.full(2, a))
        x = vmjax.minimize(fun, {"x": 0.0, "c": a}, args, fixed=fixed).x
    assert not compilations
    assert calls == [1, 3]
    assert x["x"] == pytest.approx(12)


def test_a_dict_of_parameters_keeps_its_order():
    def fun(p):
        width, height = p.values()
        return (width - 1) ** 2 + (height - 2) ** 2

    x0, solver = {"w": 0.0, "h": 0.0}, vmjax.Solver(fun, gtol=1e-9)
    first = solver.init(x0)
    state = jax.jit(lambda state: state)(first)
    state = serialization.from_bytes(first, serialization.to_bytes(state))
    assert type(state.x) is dict and list(state.x) == ["w", "h"]
    x = vmjax.minimize(fun, x0, gtol=1e-9).x
    assert_allclose([x["w"], x["h"], *x.values()], [1, 2, 1, 2])


class Pair(NamedTuple):
    a: float
    count: int


class Model(eqx.Module):
    w: float
    size: int


@dataclasses.dataclass
class Point:
    x: float
    y: float


@pytest.mark.parametrize(
    ("x0", "message"),
    [
        ({"a": 1, "b": 0.5}, r"x0\['a'\] is the integer 1"),
        ([np.ones(2), {"k": np.int64(1)}], r"x0\[1\]\['k'\] is the integer"),
        ((Pair(1, 2), 0.5), r"x0\[0\].a is the integer"),
        ({"p": Point(0.0, 0.0), "b": 0.5}, "Point: register it as a pytree"),
    ],
)
def test_a_warning_names_what_will_not_move(x0, message):
    with pytest.warns(UserWarning, match=message) as caught:
        free_layout(x0, None)
    assert [warning.filename for warning in caught] == [__file__]


def test_integers_that_ride_along_quietly():
    x0 = [Model(1.0, 3), Pair(1.0, 2), np.arange(2), True]
    assert free_layout(x0, None).size == 2
    assert free_layout({"a": 1, "b": 0.5}, {"a": True, "b": False}).size == 1


def test_a_plain_dataclass_is_to_be_registered():
    with pytest.raises(ValueError, match="Point: register it as a pytree"):
        vmjax.minimize(lambda p: p.x**2, Point(0.0, 0.0))


def box_of(bounds, x0):
    return as_box(bounds, x0, Layout.of(x0), pairs=True)


def test_flat_bounds_for_a_dict_out_of_order():
    pairs = [(0, 1), (0, 10)]
    for x0 in ({"w": 0.5, "h": 0.5}, [{"w": 0.5, "h": 0.5}]):
        with pytest.warns(UserWarning, match="order"):
            box_of(pairs, x0)
    assert_array_equal(box_of(pairs, {"h": 0.5, "w": 0.5}).upper, [1, 10])
    named = box_of(vmjax.Bounds(0, {"w": 1, "h": 10}), {"w": 0.5, "h": 0.5})
    assert_array_equal(named.upper, [10, 1])


def test_huge_integers_are_floats():
    assert_array_equal(as_parameters([10**20, 1]), [1e20, 1])
    assert as_parameters({"a": -(10**20), "b": 0.5})["a"] == -1e20
    box = box_of(vmjax.Bounds(-(10**400), [10**20, None]), np.ones(2))
    assert_array_equal(box, [[-np.inf, -np.inf], [1e20, np.inf]])


FRAME = pd.DataFrame({"u": [1.0, 2.0], "v": [3, 4]}, index=[7, 5])


@pytest.mark.parametrize(
    ("fun", "table"),
    [
        (lambda x, s: x - s, FRAME["u"]),
        (lambda x, s: x - s.to_numpy(), FRAME["u"]),
        (lambda x, frame: x - frame["u"] + 0 * frame.v, FRAME),
        (lambda x, frame: x - frame @ (x * 0 + np.array([1, 0])), FRAME),
    ],
)
def test_pandas_in_args(fun, table):
    assert_allclose(
        trace(lambda x, p: fun(x, *p), np.ones(2), (table,))(np.ones(2)), [0, -1]
    )


def test_pandas_as_starts_and_as_rows():
    tree = {"x0": as_parameters(FRAME["v"]), "args": (FRAME["u"], pd.Series([1.0]))}
    rows, _ = take_rows(tree, {"x0": 0, "args": 0})
    assert sorted(row.tolist() for row in rows) == [[1, 2], [3, 4]]
    assert all(row.dtype == float for row in rows)


def test_rows_that_single_precision_cannot_hold():
    with jax.enable_x64(False):
        take_rows({"args": (np.full(2, 0.1), np.arange(2))}, {"args": 0})
        for rows in (NOW + np.arange(2.0), np.full(2, 10**10)):
            with pytest.warns(UserWarning, match=r"args\[0\] .* (float|int)32"):
                take_rows({"args": (rows,)}, {"args": 0})


@pytest.mark.parametrize(
    "method",
    {type(m): m for m in METHODS.values() if hasattr(m, "memory")}.values(),
    ids=lambda method: type(method).__name__,
)
def test_a_needless_memory(method):
    def memory(given, n):
        larger = dataclasses.replace(method, memory=given)
        return choose(larger, Layout.of(np.zeros(n)))[0].memory

    assert (memory(50, 3), memory(10**10, 3), memory(10**5, 2000)) == (50, 100, 2000)
    with pytest.raises(ValueError, match="memory must be at most"):
        memory(10**5, 10**5)
