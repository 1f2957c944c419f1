"""Derivatives of constrained solutions, against closed forms and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vmjax
from vmjax import Constraint
from vmjax._constraints import implicit


def outputs(theta, method=None):
    """Every kind of input has an effect. One constraint is idle, and one is a copy."""
    target, weight, radius, total, top, held = theta

    def fun(x, target):
        return jnp.sum(jnp.cosh(x - target * jnp.arange(6.0))), x[0] * target

    def weighted(x):
        return weight * x[0] + x[1] + x[5]

    result = vmjax.minimize(
        fun,
        jnp.zeros(6).at[5].set(held),
        (target,),
        method=method,
        has_aux=True,
        fixed=[False] * 5 + [True],
        bounds=vmjax.Bounds(None, [None] * 4 + [top, None]),
        constraints=[
            Constraint(lambda x, target: x @ x * target, upper=radius),
            Constraint(lambda x: x[2], -9, 9),
            Constraint(weighted, total, total),
            Constraint(lambda x: 3 * weighted(x), 3 * total, 3 * total),
        ],
    )
    pulls = result.multipliers[0], result.multipliers[2] + 3 * result.multipliers[3]
    return jnp.hstack([result.x, result.fun, result.aux, result.jac, *pulls])


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize(
    "method, mode", [(None, jax.jacfwd), (None, jax.jacrev), ("lbfgs", jax.jacrev)]
)
def test_against_differences(method, mode, monkeypatch):
    if method:  # As for a large problem.
        monkeypatch.setattr(implicit, "_MAX_ENTRIES", 0)
        monkeypatch.setattr(implicit, "MAX_FACTORED", 0)
    theta = jnp.array([0.9, 2, 3, 0.5, 0.4, 0.2])

    def twice(theta):
        return (outputs(theta, method),) * 2

    both = jax.jit(mode(twice, has_aux=True))
    steps = 1e-4 * np.eye(6)
    columns = [(both(theta + h)[1] - both(theta - h)[1]) / 2e-4 for h in steps]
    assert np.abs(columns).max(axis=1).min() > 0.01
    assert_allclose(both(theta)[0].T, columns, rtol=1e-4, atol=1e-4)


def test_second_derivatives():
    def least(r):
        disc = Constraint(lambda x: x @ x, upper=r)
        result = vmjax.minimize(lambda x: 3 * x[0] + 4 * x[1], [1, 0], constraints=disc)
        return jnp.stack([result.fun, result.x[0]])  # -(5, 0.6) sqrt(r)

    assert_allclose(jax.hessian(least)(4.0), np.array([5, 0.6]) / 32, rtol=1e-7)


def test_a_vertex_has_derivatives_but_an_edge_of_minima_and_a_failure_have_none():
    def corner(limit, slope):
        rows = Constraint(
            lambda x: [x[0] + 2 * x[1], 3 * x[0] + x[1]], upper=[limit, 6]
        )
        result = vmjax.minimize(
            lambda x: -x[0] - slope * x[1],
            [0.1, 1],
            bounds=vmjax.Bounds(0, None),
            constraints=rows,
        )
        return jnp.stack([result.fun, result.x[0]])

    slopes = jax.vmap(jax.jacfwd(corner))(
        jnp.array([4.0, 4, -1]), jnp.array([1.0, 2, 1])
    )
    assert_allclose(slopes, [[-0.4, -0.2], [-1, np.nan], [np.nan, np.nan]])
