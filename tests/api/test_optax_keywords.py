"""The keywords of `optax.lbfgs`, against Optax itself, and stray ones."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vmjax

pytestmark = pytest.mark.usefixtures("standard_promotion")

X0 = np.zeros(3)


def bowl(x, centre=1.0):
    return jnp.sum(jnp.array([1.0, 2.0, 3.0]) * (x - centre) ** 2)


def path(optimizer, steps=5):
    def step(carry, _):
        x, state = carry
        value, grad = jax.value_and_grad(bowl)(x)
        updates, state = optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=bowl
        )
        return (x + updates, state), x + updates

    return jax.lax.scan(step, (X0, optimizer.init(X0)), length=steps)[1]


@pytest.mark.parametrize(
    "keywords",
    [
        {"learning_rate": 0.1, "scale_init_precond": False, "linesearch": None},
        {"memory_size": 2, "linesearch": optax.scale_by_backtracking_linesearch(9)},
    ],
)
@pytest.mark.slow
def test_the_same_path_as_optax(keywords):
    ours, theirs = (path(make(**keywords)) for make in (vmjax.as_optax, optax.lbfgs))
    np.testing.assert_allclose(ours, theirs, rtol=1e-9)


def test_the_learning_rate_scales_the_first_trial():
    def schedule(count):
        return 0.1 / (1 + count)

    keywords = {"learning_rate": schedule, "scale_init_precond": False}
    ours = path(vmjax.as_optax(linesearch=vmjax.Backtracking(), **keywords))
    theirs = path(optax.lbfgs(linesearch=None, **keywords))
    np.testing.assert_allclose(ours, theirs, rtol=1e-9)


@pytest.mark.parametrize("make", [vmjax.as_optax, vmjax.scale_by_metric])
def test_memory_size(make):
    def shapes(optimizer):
        return jax.eval_shape(optimizer.init, X0)

    assert shapes(make(memory_size=2)) == shapes(make(vmjax.LBFGS(memory=2)))
    with pytest.raises(ValueError, match="memory_size"):
        make("bfgs", memory_size=2)
    with pytest.raises(ValueError, match="scale_init_precond"):
        make("newton-cg", scale_init_precond=False)
    with pytest.raises(TypeError, match="by name"):
        make(5)


def test_keywords_that_do_not_go_together():
    with pytest.raises(ValueError, match="not both"):
        vmjax.as_optax(search=vmjax.Wolfe(), linesearch=None)
    with pytest.raises(ValueError, match="needs a line search"):
        vmjax.as_optax(search=vmjax.TrustRegion(), learning_rate=0.5)
    with pytest.raises(TypeError, match="search="):
        vmjax.as_optax(linesearch="zoom")


def test_a_stray_keyword_is_not_silent_where_a_default_stands_in():
    optimizer = vmjax.as_optax()
    state = optimizer.init(X0)

    def update(**keywords):
        jax.eval_shape(
            lambda: optimizer.update(X0, state, X0, value_fn=bowl, **keywords)
        )

    with pytest.raises(TypeError, match="Did you mean centre="):
        update(center=2.0)
    with pytest.warns(UserWarning, match="default for centre"):
        update(shift=2.0)
    with pytest.warns(UserWarning, match="Did you mean grad="):
        update(centre=2.0, grads=X0)
    update(centre=2.0, for_another_link=1)
