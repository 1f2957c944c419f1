"""The check and the rescue leave alone what f ignores, and pass nothing false."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import vmjax
from benchmarks.problems import awkward
from vmjax import Status
from vmjax._jax import compat


@pytest.mark.parametrize(
    ("kind", "dtype"),
    [
        ("small poisson", np.float32),
        ("logistic", np.float64),
        ("network", np.float32),
    ],
)
@pytest.mark.slow
def test_drawn_problems_with_frozen_and_redundant_variables(
    kind, dtype, standard_promotion
):
    solve = jax.jit(lambda x, data: vmjax.minimize(awkward.objective(kind), x, (data,)))
    for seed in range(10):
        draw = awkward.draw(kind, dtype, seed)
        result = solve(draw.x0, draw.data)
        assert result.success and awkward.is_right(draw, result.x), seed
        assert not awkward.has_moved(draw, result.x)
        assert np.abs(result.x / draw.data.units)[-2:].max() < 10


def on_a_saddle(x):
    """x[1] starts on a saddle, so the rescue runs. x[2] is frozen, and x[3] unused."""
    return (x[0] - 1 - lax.stop_gradient(x[2])) ** 2 + (x[1] ** 2 - 1) ** 2


def trained(fun, x, steps=200):
    optimizer = vmjax.as_optax()

    def step(_, carry):
        x, state = carry
        f, g = optax.value_and_grad_from_state(fun)(x, state=state)
        update, state = optimizer.update(g, state, x, value=f, grad=g, value_fn=fun)
        return optax.apply_updates(x, update), state

    return lax.fori_loop(0, steps, step, (x, optimizer.init(x)))


def by_optax(x):
    x, state = jax.jit(lambda x: trained(on_a_saddle, x))(x)
    return x, state.status


def by_minimize(**options):
    def solve(x):
        result = vmjax.minimize(on_a_saddle, x, **options)
        assert "saddle" in result.message
        return result.x, result.status

    return solve


BALL = vmjax.Constraint(lambda x: x[:2] @ x[:2], upper=100)
ENTRIES = {
    "minimize": by_minimize(),
    "bounds": by_minimize(bounds=vmjax.Bounds(-5, 5)),
    "optax": by_optax,
    "sqp": by_minimize(constraints=BALL),
    "lagrangian": by_minimize(constraints=BALL, method="lbfgs"),
}


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.slow(also=["sqp"])
def test_what_the_gradient_ignores_keeps_its_bits(entry):
    x, status = ENTRIES[entry](np.array([0, 0, 0.3, 0.7]))
    assert status == Status.CONVERGED and x[2] == 0.3 and x[3] == 0.7
    np.testing.assert_allclose(abs(x[:2]), [1.3, 1], atol=1e-6)


def test_a_kink_is_no_success_far_from_the_minimum():
    """A lasso with orthonormal columns is solved by soft thresholding."""

    def fun(x, centre, weight):
        return jnp.sum((x - centre) ** 2) / 2 + weight * jnp.sum(jnp.abs(x))

    solve = jax.jit(lambda x, *data: vmjax.minimize(fun, x, data, maxfev=2000))
    for seed in range(40):
        rng = np.random.default_rng(seed)
        centre, x0 = np.float32(rng.normal(size=(2, 50)) * [[1], [seed % 2]])
        weight = np.float32(rng.uniform(0.5, 2))
        best = np.sign(centre) * np.maximum(abs(centre) - weight, 0)
        result = solve(x0, centre, weight)
        assert result.status != Status.NOT_FINITE
        assert not result.success or result.fun <= 1.001 * fun(best, centre, weight)


@pytest.mark.parametrize("activation", [jnp.tanh, jax.nn.relu])
@pytest.mark.slow
def test_a_float32_network_is_never_blamed(activation):
    t = np.linspace(-1, 1, 30, dtype=np.float32)

    def loss(w):
        return jnp.mean((activation(t[:, None] * w[:1] + w[1:2]) @ w[2] - t * t) ** 2)

    solve = jax.jit(lambda w: trained(loss, w, 3000)[1])
    starts = np.float32(np.random.default_rng(0).normal(size=(20, 3, 6)))
    ends = [solve(w) for w in starts]
    assert not any(state.status == Status.NOT_FINITE for state in ends)
    assert activation is not jnp.tanh or not any(state.failed for state in ends)


def precisions(function):
    eqns = compat.equations(compat.stage(function, np.ones(3))[0])
    products = [eqn for eqn in eqns if eqn.primitive.name == "dot_general"]
    return {str(e.params["precision"]) for e in products if e.invars[0].aval.size == 33
            or e.invars[1].aval.size == 33}  # fmt: skip


def test_products_are_traced_at_the_highest_precision_unless_one_is_chosen():
    data = np.arange(33.0).reshape(11, 3)

    def fun(x):
        return jnp.sum(jnp.cosh(data @ x))

    def solve(x):
        return vmjax.minimize(fun, x, gtol=1e-3).x

    (plain,) = precisions(solve)
    assert "HIGHEST" in plain
    with jax.default_matmul_precision("bfloat16"):
        (chosen,) = precisions(solve)
    assert "HIGHEST" not in chosen
    assert precisions(lambda x: trained(fun, x, 2)) == {"None"}
