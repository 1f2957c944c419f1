"""`scale_by_metric`, against Optax's own L-BFGS and a dense NumPy form."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import vmjax
from tests.support import START, bfgs_update, convex_gradient, random_spd, rosenbrock

N = 6
MATRIX = random_spd(N)


def convex(x):
    return x @ MATRIX @ x / 2 + jnp.sum(jnp.log(jnp.cosh(x)) / 2 + x)


def train(optimizer, loss, x, steps):
    def step(carry, _):
        x, state = carry
        value, grad = jax.value_and_grad(loss)(x)
        updates, state = optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=loss
        )
        return (optax.apply_updates(x, updates), state), value

    return lax.scan(step, (x, optimizer.init(x)), length=steps)


def test_equals_optax_when_other_links_bend_the_step(standard_promotion):
    def values(metric):
        optimizer = optax.chain(
            metric,
            optax.add_decayed_weights(0.01),
            optax.clip(0.2),
            # Optax's own schedules are in float32, which each program rounds its way.
            optax.scale_by_learning_rate(
                lambda k: jnp.maximum(1 - 0.07 * jnp.float64(k), 0.3)
            ),
            optax.keep_params_nonnegative(),
        )
        return train(optimizer, lambda x: convex(x - 0.5), jnp.arange(1.0, 7), 25)[1]

    ours = values(vmjax.scale_by_metric(vmjax.LBFGS(memory=4)))
    np.testing.assert_allclose(ours, values(optax.scale_by_lbfgs(4)), rtol=1e-10)


def test_dense_form_with_bad_pairs_and_gradients():
    method = vmjax.Broyden(scaling="none", initial=0.5)
    optimizer, gradient = vmjax.scale_by_metric(method), convex_gradient(N)
    points = np.random.default_rng(0).normal(size=(6, N))
    state, h = optimizer.init(points[0]), 0.5 * np.eye(N)
    for k, x in enumerate(points):
        if k:
            s = x - points[k - 1]
            h = bfgs_update(h, s, gradient(x) - gradient(x - s))
        scaled, state = optimizer.update(gradient(x), state, x)
        np.testing.assert_allclose(scaled, h @ gradient(x))
        passed, state = optimizer.update(np.nan * x, state, x + 1)
        assert np.isnan(passed).all()
    g = gradient(x) - 1  # With s = 1, the curvature is negative.
    scaled, after = optimizer.update(g, state, x + 1)
    np.testing.assert_allclose(scaled, h @ g)
    assert after.skipped == state.skipped + 1


def test_under_the_zoom_search_and_far_past_convergence(standard_promotion):
    optimizer = optax.chain(
        vmjax.scale_by_metric(),
        optax.scale(-1.0),
        optax.scale_by_zoom_linesearch(20, initial_guess_strategy="one"),
    )
    (x, state), values = train(optimizer, rosenbrock, START.astype(np.float32), 1100)
    np.testing.assert_allclose(x, 1, atol=1e-4)
    assert np.isfinite(values).all()
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state[0]))


@pytest.mark.parametrize("wrapper", ["masked", "partition", "multi", "inject"])
@pytest.mark.slow(cases=1)
def test_inside_wrappers(wrapper, standard_promotion):
    def link(learning_rate=1.0, damping=None):
        metric = vmjax.scale_by_metric(damping=damping)
        return optax.chain(metric, optax.scale_by_learning_rate(learning_rate))

    frozen = optax.set_to_zero()
    optimizer = {
        "masked": optax.chain(
            optax.masked(link(), {"a": True, "b": False}),
            optax.masked(frozen, {"a": False, "b": True}),
        ),
        "partition": optax.partition(
            {"on": link(), "off": frozen, "unused": link()}, {"a": "on", "b": "off"}
        ),
        "multi": optax.MultiSteps(link(), 3),
        "inject": optax.inject_hyperparams(link)(0.9, damping=0.01),
    }[wrapper]
    x0 = {"a": jnp.ones(N, jnp.float32), "b": jnp.ones(2, jnp.float32)}

    def loss(p):
        return convex(p["a"]) + jnp.sum(p["b"] ** 2)

    (x, _), values = train(optimizer, loss, x0, 1000)
    assert np.abs(convex_gradient(N)(np.asarray(x["a"]))).max() < 1e-4
    np.testing.assert_allclose(
        x["b"], 1 * (wrapper in ("masked", "partition")), atol=1e-4
    )
    assert np.isfinite(values).all()


@pytest.mark.parametrize("give_grad", [True, False])
@pytest.mark.slow
def test_minibatch_pairs_do_not_see_the_noise_between_batches(give_grad):
    def loss(x, noise):
        return 2 * x @ x + noise @ x, None

    optimizer = vmjax.scale_by_metric(minibatch=True, damping=0.25)
    rng = np.random.default_rng(0)
    state = optimizer.init(np.zeros(N))
    for k in range(4):
        x, noise = rng.normal(size=N), 100 * rng.normal(size=N)
        g = 4 * x + noise
        more = {"grad": g} if give_grad else {}
        scaled, state = optimizer.update(
            g, state, x, value_fn=loss, noise=noise, **more
        )
        if k:
            np.testing.assert_allclose(scaled, g / (4 * 1.25))


def test_damping_bounds_the_metric_where_curvature_is_negative():
    optimizer, x = vmjax.scale_by_metric(damping=0.25), np.ones(N)
    _, state = optimizer.update(-2 * x, optimizer.init(x), x)
    scaled, state = optimizer.update(-4 * x, state, 2 * x)
    np.testing.assert_allclose(scaled, -4 * x / (0.25 * 2))
    assert state.skipped == 0


def test_wrong_calls():
    optimizer = vmjax.scale_by_metric(minibatch=True)
    state = optimizer.init(START)
    with pytest.raises(TypeError, match=r"needs params.*update\(grad, state, params"):
        optimizer.update(START, state)
    with pytest.raises(TypeError, match=r"needs value_fn.*value_fn=loss"):
        optimizer.update(START, state, START)
    with pytest.raises(ValueError, match="damping must"):
        vmjax.scale_by_metric(damping=-1.0)
