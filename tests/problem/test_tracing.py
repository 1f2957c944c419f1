"""The compile cache is never wrong, and keeps nothing of the user's alive."""

import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import vmjax
from tests.support import QUICK, frozen_heap


def ruled(slope, kind="jvp"):
    """The identity, with a derivative of `slope`."""
    if kind == "vjp":
        f = jax.custom_vjp(lambda k, c: c, nondiff_argnums=(0,))
        f.defvjp(lambda k, c: (c, None), lambda k, _, t: (k * t,))
    elif kind == "jvp":
        f = jax.custom_jvp(lambda k, c: c, nondiff_argnums=(0,))
        f.defjvp(lambda k, primals, tangents: (f(k, *primals), k * tangents[0]))
    elif kind == "closure":
        f = jax.custom_jvp(jnp.positive)
        f.defjvps(lambda t, *_: slope * t)
        return f
    else:
        return jax.custom_gradient(lambda c: (c, lambda t: slope * t))
    return functools.partial(f, slope)


WRAPPERS = {
    "jit": jax.jit,
    "checkpoint": jax.checkpoint,
    "scan": lambda f: lambda x: lax.scan(lambda v, _: (f(v), None), x, length=1)[0],
    "cond": lambda f: lambda x: lax.cond(x[0] < 1e9, f, jnp.negative, x),
    "rule": lambda f: lambda x: ruled(1.0)(f(x)),
}
SHIFTS = {
    "number": lambda c: lambda x: x - c,
    "numpy": lambda c: functools.partial(jnp.add, np.full(2, -c)),
    "array": lambda c: functools.partial(jnp.add, jnp.full(2, -c)),
    "callback": lambda c: (
        lambda x: x - jax.pure_callback(lambda: np.float64(c), np.float64(0))
    ),
}


def objective(shift, wrappers):
    for name in wrappers:
        shift = WRAPPERS[name](lambda x, inner=shift: inner(x))
    return lambda x: jnp.sum(shift(x) ** 2)


def solve(fun, *args):
    return vmjax.minimize(fun, np.zeros(2), args, method="lbfgs", **QUICK)


@pytest.mark.parametrize(
    "wrappers",
    [["jit"], ["checkpoint", "scan"], ["cond", "rule", "jit"], ["rule", "cond"]],
    ids="-".join,
)
@pytest.mark.parametrize("shift", SHIFTS)
@pytest.mark.slow(also=("callback-jit",))
def test_objectives_that_differ_in_one_hidden_place(shift, wrappers):
    for centre in (1.0, 3.0):
        result = solve(objective(SHIFTS[shift](centre), wrappers))
        np.testing.assert_allclose(result.x, centre)


@pytest.mark.parametrize("kind", ["jvp", "vjp", "closure", "gradient"])
@pytest.mark.slow(cases=1)
def test_a_changed_rule_gives_the_new_derivative(kind):
    for slope in (1.0, 3.0):
        f = ruled(slope, kind)

        def solution(c, f=f):
            return solve(lambda x: jnp.sum((x - f(c)) ** 2)).x[0]

        assert jax.grad(solution)(2.0) == pytest.approx(slope)


def test_a_changed_rule_reaches_a_method_that_differentiates():
    def first_step(slope):
        identity = ruled(slope)
        return vmjax.minimize(
            lambda x: jnp.sum((x - 1) ** 2),
            np.zeros(2),
            jac=lambda x: 2 * identity(x - 1),
            method="newton-cg",
            search=vmjax.FixedStep(),
            maxiter=1,
        ).x[0]

    assert (first_step(1.0), first_step(4.0)) == pytest.approx((1, 0.25))


@pytest.mark.parametrize("wrappers", [["jit"], ["jit", "rule", "jit"]])
@pytest.mark.slow
def test_new_data_in_a_jitted_objective_needs_no_compilation(wrappers, compilations):
    for centre in (1.0, 3.0):
        fun = objective(SHIFTS["array"](centre), wrappers)
        compilations.clear()
        x = solve(fun).x
    assert not compilations
    np.testing.assert_allclose(x, 3)


def test_one_function_with_hidden_data_compiles_once(compilations):
    fun = objective(SHIFTS["array"](2.0), ["jit", "scan"])
    solve(fun)
    compilations.clear()
    solve(fun)
    assert not compilations


def test_the_rules_of_jax_itself_need_no_compilation(compilations):
    def fun(x, c):
        return jnp.sum((x - jax.nn.relu(c) - jax.nn.softplus(c)) ** 2)

    for _ in range(2):
        compilations.clear()
        slope = jax.grad(lambda c: solve(fun, c).x[0])(1.0)
    assert not compilations
    assert slope == pytest.approx(1 + jax.nn.sigmoid(1.0))


DOORS = {
    "minimize": solve,
    "least_squares": lambda fun: vmjax.least_squares(fun, np.zeros(2), maxiter=2),
    "batch": lambda fun: vmjax.minimize_batch(fun, np.zeros((1, 2))),
    "optax": lambda fun: vmjax.as_optax().update(
        np.ones(2), vmjax.as_optax().init(np.ones(2)), np.ones(2), value_fn=fun
    ),
}


@pytest.mark.parametrize(
    ("door", "wrappers"),
    [
        ("minimize", []),
        ("minimize", ["jit"]),
        *((door, ["jit", "scan"]) for door in DOORS),
    ],
)
@pytest.mark.slow(cases=1)
@frozen_heap()
def test_no_data_stays_alive(door, wrappers):
    data = jnp.full(2, -2.0)
    alive = weakref.ref(data)
    DOORS[door](objective(functools.partial(jnp.add, data), wrappers))
    del data
    for _ in range(3):  # Each round can free the key of another of JAX's caches.
        gc.collect()
    assert alive() is None


def test_no_tracer_leaks():
    def solution(c):
        return solve(jax.jit(lambda x: jnp.sum((x - c) ** 2))).x

    with jax.checking_leaks():
        np.testing.assert_allclose(jax.jit(solution)(2.0), 2)
        np.testing.assert_allclose(jax.jit(lambda c: solution(c + 1))(2.0), 3)


@pytest.mark.parametrize("wrap", [lambda method: method, functools.partial])
@pytest.mark.slow
@frozen_heap()
def test_an_objective_that_is_its_own_callback_is_let_go(wrap):
    class Model:
        def centre(self):
            return np.float64(2)

        def __call__(self, x):
            centre = jax.pure_callback(wrap(self.centre), np.float64(0))
            return jnp.sum((x - centre) ** 2)

    model = Model()
    alive = weakref.ref(model)
    np.testing.assert_allclose(solve(model).x, 2)
    del model
    for _ in range(3):
        gc.collect()
    assert alive() is None
