"""`as_optax`, against `minimize` and in the loops that users write."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import vmjax
from tests.support import START, rosenbrock
from vmjax import Status
from vmjax._api.optax import calls as optax_calls


def stepper(optimizer, loss, cached=True):
    def step(x, state, **more):
        if cached:
            value, grad = optax.value_and_grad_from_state(loss)(x, state=state, **more)
        else:
            value, grad = jax.value_and_grad(loss)(x, **more)
        updates, state = optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=loss, **more
        )
        return optax.apply_updates(x, updates), state

    return jax.jit(step)


def train(step, x, state, steps, **more):
    trail = []
    for _ in range(steps):
        x, state = step(x, state, **more)
        trail.append((x, state))
    return trail


def family(x, shift, sign):
    """Rosenbrock's function, shifted, and with its gradient times `sign`."""
    held = lax.stop_gradient(x)
    return rosenbrock(held + sign * (x - held) - shift)


@functools.cache
def family_step(method, search, cached):
    step = stepper(vmjax.as_optax(method, search=search), family, cached)
    return functools.partial(step, shift=0.0, sign=1.0)


def default_step():
    return family_step(None, None, True)


@pytest.mark.parametrize(
    ("method", "search", "cached"),
    [
        (None, None, True),
        ("lbfgs", None, False),
        ("bfgs", None, True),
        ("bfgs", vmjax.Backtracking(), True),
    ],
)
@pytest.mark.slow(cases=1)
def test_takes_the_steps_of_minimize(method, search, cached):
    optimizer = vmjax.as_optax(method, search=search)
    step = family_step(method, search, cached)
    states = [s for _, s in train(step, START, optimizer.init(START), 20)]
    options = {"method": method or "lbfgs", "search": search, "maxiter": 20}
    history = vmjax.minimize(rosenbrock, START, history=True, **options).history
    np.testing.assert_allclose([s.value for s in states], history.fun[1:], rtol=1e-6)
    evaluations = [s.num_linesearch_steps for s in states]
    np.testing.assert_array_equal(evaluations, np.diff(history.nfev))


def test_compiles_once_and_rests_past_convergence(compilations):
    x = jnp.asarray(START, jnp.float32)
    first = vmjax.as_optax().init(x)
    step = stepper(vmjax.as_optax(), rosenbrock, cached=False)
    compilations.clear()
    trail = train(step, x, first, 1100)
    assert len(compilations) == 1
    x, state = trail[-1]
    np.testing.assert_allclose(x, 1, atol=1e-4)
    assert state.status == Status.CONVERGED and state.stopped and not state.failed
    assert optax.tree.get(state, "count") == 1100
    assert not any(s.num_linesearch_steps.item() for _, s in trail[100:])
    assert all(not np.isnan(leaf).any() for leaf in jax.tree.leaves(state))
    assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, first)


def test_follows_new_data_once_the_cache_is_dropped(compilations):
    step = default_step()
    x, state = train(step, START, vmjax.as_optax().init(START), 80, shift=0.0)[-1]
    assert state.stopped
    dropped = vmjax.drop_cached_value(state)
    compilations.clear()
    x, state = train(step, x, dropped, 80, shift=0.5)[-1]
    assert not compilations
    np.testing.assert_allclose(x, 1.5)

    # A batch that is not finite changes nothing, and the next one goes on.
    same, state = step(x, vmjax.drop_cached_value(state), shift=np.nan)
    assert state.status == Status.NOT_FINITE and np.array_equal(same, x)
    np.testing.assert_allclose(train(step, x, state, 80, shift=0.25)[-1][0], 1.25)


def test_stale_cache_after_a_projection_is_not_believed():
    step = default_step()
    x, state = step(START, vmjax.as_optax().init(START), shift=0.0)
    x, state = step(np.array([3.0, -3.0]), state, shift=0.0)
    assert state.value < rosenbrock(np.array([3.0, -3.0]))
    np.testing.assert_allclose(state.value, rosenbrock(x))
    np.testing.assert_allclose(state.grad, jax.grad(rosenbrock)(x))
    assert state.status == Status.MAXITER


def test_a_failed_search_shows_and_never_moves_uphill():
    x, state = train(default_step(), START, vmjax.as_optax().init(START), 3, sign=-1.0)[
        -1
    ]
    assert state.failed and state.status == Status.SEARCH_FAILED
    assert state.learning_rate == 0
    np.testing.assert_array_equal(x, START)


def test_eager_call_with_aux_keywords_and_a_chain(compilations):
    def loss(x, centre):
        return jnp.sum((x - centre) ** 4), {"x": x}

    optimizer = optax.chain(vmjax.as_optax(), optax.scale(0.5))
    x = jnp.zeros(3)
    state = optimizer.init(x)
    for count in range(40):
        if count == 2:
            compilations.clear()
        grad, _ = jax.grad(loss, has_aux=True)(x, 2.0)
        updates, state = optimizer.update(
            grad, state, x, value_fn=loss, centre=2.0, for_another_link=1
        )
        x = optax.apply_updates(x, updates)
    assert not compilations
    np.testing.assert_allclose(x, 2, atol=0.05)
    assert vmjax.drop_cached_value(state)[0].value == np.inf


def test_complex_parameters_and_one_named_value():
    centre = np.array([1 + 2j, -3j])

    def loss(p):
        return jnp.sum(jnp.abs(p["value"] - centre) ** 2) + jnp.cosh(p["b"] - 1)

    optimizer = vmjax.as_optax()

    @jax.jit
    def step(x, state, conjugate):
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        grad = jax.tree.map(lambda g: lax.select(conjugate, g.conj(), g), grad)
        updates, state = optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(x, updates), state

    x0 = {"value": jnp.zeros(2, complex), "b": jnp.zeros(())}
    for conjugate in (True, False):
        x, state = train(step, x0, optimizer.init(x0), 20, conjugate=conjugate)[-1]
        np.testing.assert_allclose(x["value"], centre, atol=1e-8)
        assert state.stopped and state.num_linesearch_steps == 0


def test_bfloat16_parameters_get_float32_arithmetic():
    centre = np.linspace(1, 4, 8, dtype=np.float32)

    def loss(x):
        return jnp.sum(centre**2 * (x.astype(jnp.float32) - centre) ** 2)

    optimizer, x = vmjax.as_optax(), jnp.zeros(8, jnp.bfloat16)
    trail = train(stepper(optimizer, loss), x, optimizer.init(x), 40)
    x, state = trail[-1]
    assert x.dtype == jnp.bfloat16 and state.solver.metric.ring.dtype == np.float32
    assert loss(x) < loss(centre * np.float32(1 + 2 * 2.0**-7))  # Two roundings off.
    np.testing.assert_allclose(state.value, loss(x), rtol=1e-5)


def test_a_state_in_pieces_takes_the_same_steps(monkeypatch):
    def loss(p):
        return rosenbrock(jnp.concatenate([v.ravel() for v in jax.tree.leaves(p)]))

    monkeypatch.setattr(optax_calls, "_WORTH_CUTTING", (0, 1e3))
    monkeypatch.setattr(optax_calls, "_PIECE", 30)
    x0 = [np.zeros(1), np.zeros((0, 2)), np.linspace(-1, 0, 8).reshape(2, 4), START]
    optimizer = vmjax.as_optax()
    _, state = train(stepper(optimizer, loss), x0, optimizer.init(x0), 12)[-1]
    assert [len(part) for part in state.solver.point.x.parts] == [3, 4, 4]
    whole = vmjax.minimize(loss, x0, method="lbfgs", maxiter=12)
    np.testing.assert_allclose(state.value, whole.fun)


def test_structured_method_learns_the_structure_from_the_objective():
    fun = vmjax.Separable(rosenbrock, np.arange(6).reshape(3, 2))
    optimizer, x0 = vmjax.as_optax("partitioned", objective=fun), np.tile(START, 3)
    x, _ = train(stepper(optimizer, fun), x0, optimizer.init(x0), 80)[-1]
    np.testing.assert_allclose(x, 1)


def test_wrong_calls_show_the_right_one():
    optimizer = vmjax.as_optax()
    state = optimizer.init(START)
    with pytest.raises(TypeError, match=r"needs params.*update\(grad, state, params"):
        optimizer.update(START, state)
    with pytest.raises(TypeError, match=r"needs value_fn.*value_fn=loss"):
        optimizer.update(START, state, START)
    with pytest.raises(TypeError, match="value_fn must return one real number"):
        optimizer.update(START, state, START, value_fn=lambda x: x)
    with pytest.raises(ValueError, match="grad must have the structure"):
        optimizer.update({"x": START}, state, START, value_fn=rosenbrock)
    with pytest.raises(ValueError, match="made for 2 parameters"):
        optimizer.update(np.ones(3), state, np.ones(3), value_fn=rosenbrock)
    with pytest.raises(ValueError, match="Unknown method"):
        vmjax.as_optax("lbgfs")
