"""`Solver` makes the iterates of `minimize`, by steps or by ask and tell."""

import pickle

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import vmjax
from tests.support import START, rosenbrock


def finish(solver, state, step):
    while not solver.done(state):
        state = step(state)
    return state


def exchange(solver, state, evaluate):
    while not solver.done(state):
        state = solver.tell(state, *evaluate(solver.ask(state)))
    return state


def assert_same(result, expected):
    for name in ("nit", "nfev", "status"):
        assert getattr(result, name) == getattr(expected, name)
    chex.assert_trees_all_close(result.x, expected.x, rtol=1e-9)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "lbfgs", "bounds": vmjax.Bounds(-2, 0.5)}, {"method": "sr1"}],
)
@pytest.mark.slow(cases=1)
def test_steps_and_exchanges_are_those_of_minimize(options):
    options = {"gtol": 1e-7, **options}
    expected = vmjax.minimize(rosenbrock, START, **options)
    solver = vmjax.Solver(rosenbrock, **options)
    step = jax.jit(solver.step)
    state = finish(solver, solver.init(START), step)
    assert_same(solver.result(state), expected)
    chex.assert_trees_all_equal(step(state), state)

    solver = vmjax.Solver(None, **options)
    functions = scipy.optimize.rosen, scipy.optimize.rosen_der
    state = exchange(
        solver, solver.init(START), lambda x: [f(np.asarray(x)) for f in functions]
    )
    assert_same(solver.result(state), expected)
    chex.assert_trees_all_equal(solver.tell(state, np.float64(-1), START), state)


def test_under_scan_and_vmap_with_aux_and_leaves_that_ride_along():
    def fun(p, centre):
        return jnp.sum(p["link"](p["w"] - centre)) * p["count"].astype(float), p["w"]

    solver = vmjax.Solver(fun, has_aux=True, gtol=1e-9)
    x0 = {"w": jnp.zeros(2), "link": jnp.cosh, "count": jnp.int32(2)}

    def solve(centre):
        def step(state, _):
            return solver.step(state, centre), state.fun

        return jax.lax.scan(step, solver.init(x0, centre), length=20)

    states, values = jax.vmap(solve)(jnp.array([1.0, 2.0]))
    result = solver.result(states)
    assert solver.done(states).all() and result.success.all()
    assert result.x["link"] is jnp.cosh and np.all(np.diff(values) <= 0)
    np.testing.assert_allclose(result.aux, [[1, 1], [2, 2]])


def test_a_state_midway_is_stored_and_gives_a_result_to_go_on_from():
    solver = vmjax.Solver(rosenbrock, gtol=1e-7)
    first = solver.init(START)
    state = solver.step(solver.step(first))
    part = solver.result(state)
    assert_same(part, vmjax.minimize(rosenbrock, START, gtol=1e-7, maxiter=2))
    rest = vmjax.minimize(rosenbrock, part.x, gtol=1e-7, state=part.state)
    assert rest.success
    assert rest.nit + 2 == vmjax.minimize(rosenbrock, START, gtol=1e-7).nit
    stored = flax.serialization.from_bytes(first, flax.serialization.to_bytes(state))
    for copy in (stored, pickle.loads(pickle.dumps(state))):
        chex.assert_trees_all_equal(solver.step(copy), solver.step(state))


def test_a_structured_method_keeps_its_structure():
    chain = vmjax.Separable(lambda u: jnp.sum(jnp.cosh(u - 1)), [[0, 1], [1, 2]])
    solver = vmjax.Solver(chain, method="partitioned", gtol=1e-9)
    result = solver.result(
        finish(solver, solver.init(np.zeros(3)), jax.jit(solver.step))
    )
    np.testing.assert_allclose(np.diag(result.hess_inv), [1, 0.5, 1], rtol=0.2)


def test_a_told_gradient_that_is_wrong_is_no_success():
    solver = vmjax.Solver(None, gtol=1e-8)
    state = solver.init(np.full(2, 3.0))
    state = exchange(solver, state, lambda x: (jnp.sum(jnp.cosh(x)), jnp.sinh(x - 1)))
    assert solver.result(state).status == vmjax.Status.SEARCH_FAILED


def test_refusals():
    solver = vmjax.Solver(None)
    state = solver.init(START)
    with pytest.raises(TypeError, match="ask and tell"):
        solver.step(state)
    with pytest.raises(ValueError, match="gradient must have"):
        solver.tell(state, 1.0, np.ones(3))
    with pytest.raises(TypeError, match="must come from init"):
        solver.ask(START)
    with pytest.raises(ValueError, match=r"needs vmjax\.minimize"):
        vmjax.Solver(None, method="partitioned").init(START)


def test_a_failed_evaluation_needs_no_gradient(compilations):
    solver = vmjax.Solver(None, gtol=1e-8)
    state = solver.init({"w": np.zeros(2)})
    while not solver.done(state):
        w = solver.ask(state)["w"]
        told = np.sum(np.cosh(w - 3)), {"w": np.sinh(w - 3)}
        if fails := state.nfev == 2:
            compilations.clear()
        state = solver.tell(state, *((np.nan, None) if fails else told))
        assert not (fails and "jit(_tell)" in compilations)
    np.testing.assert_allclose(state.x["w"], 3)


@pytest.mark.parametrize("asks", [True, False])
@pytest.mark.slow(cases=1)
def test_constraints(asks):
    """The nearest point to (3, 4) in a disc of radius r is r (0.6, 0.8)."""

    def fun(x, _):
        return jnp.sum((x - np.array([3.0, 4.0])) ** 2)

    disc = vmjax.Constraint(lambda x, radius: x @ x - radius**2, upper=0)
    solver = vmjax.Solver(None if asks else fun, constraints=disc)

    @jax.jit
    def advance(state):
        if not asks:
            return solver.step(state, 2.0)
        return solver.tell(state, *jax.value_and_grad(fun)(solver.ask(state), None))

    state = solver.init(np.zeros(2), 2.0)
    while not solver.done(state):
        state = advance(state)
    result = solver.result(state)
    assert result.success and result.maxcv < 1e-12
    np.testing.assert_allclose(result.x, [1.2, 1.6])
    np.testing.assert_allclose(result.multipliers, -1.5)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"l1": 0.0},
        {"constraints": vmjax.Constraint(lambda x: x[0], None, 9)},
        {"constraints": vmjax.Constraint(lambda x: x[0], None, 9), "method": "lbfgs"},
    ],
)
@pytest.mark.slow(cases=1)
def test_new_data_keep_the_curvature(options):
    solver = vmjax.Solver(lambda x, c: (x - c) ** 2 @ np.array([1.0, 100.0]), **options)
    step, old, new = jax.jit(solver.step), np.array([1.0, 2.0]), np.array([3.0, -1.0])
    state = solver.init(np.zeros(2), old)
    for centre in old, new, new:
        before, state = state, vmjax.drop_cached_value({"solver": state})["solver"]
        chex.assert_trees_all_equal_shapes_and_dtypes(before, state)
        chex.assert_trees_all_equal(before.run.state, state.run.state)
        assert not solver.done(state)
        while not solver.done(state):
            state = step(state, centre)
        assert solver.result(state).success and state.nfev > before.nfev
        np.testing.assert_allclose(state.x, centre, atol=1e-7)
