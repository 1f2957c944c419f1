"""Results and states through `jax.export` and its serialization."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import vmjax
from tests.support import START, rosenbrock

pytest.importorskip("flatbuffers")


def round_trip(function, *args):
    return export.deserialize(export.export(jax.jit(function))(*args).serialize())


def test_a_result():
    def solve(x):
        return vmjax.minimize(rosenbrock, x, history=True, gtol=1e-9, maxiter=99)

    result = round_trip(solve, START).call(START)
    assert isinstance(result, vmjax.Result) and result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-8)
    assert np.all(np.linalg.eigvalsh(result.hess_inv.todense()) > 0)


def test_results_and_states_of_every_kind():
    chain = vmjax.Separable(lambda x: jnp.sum(x**2), [[0, 1], [1, 2]])
    x, named = np.ones(3), {"value": np.ones(3)}

    def make():
        return (
            vmjax.minimize(chain, x, method="partitioned"),
            vmjax.least_squares(jnp.diff, x, bounds=(0, 2)),
            vmjax.Solver(None).init(x),
            vmjax.as_optax().init(named),
            vmjax.scale_by_metric("bfgs").init(named),
        )

    shapes = jax.eval_shape(make)
    loaded = round_trip(lambda tree: tree, shapes)
    assert loaded.out_tree == jax.tree.structure(shapes)
