import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import vmjax
from tests.methods.structured.walk import walk
from vmjax._api.least_squares.posing import assemble
from vmjax._loop.limits import Limits
from vmjax._methods.structured import patterns
from vmjax._problem.layout import Layout
from vmjax._problem.residuals import Residuals

N = 6


def residuals(x):
    """Rows of one to three variables, which stay large at the minimum."""
    triples = x[:-2] * x[1:-1] + x[2:] ** 2 + 3
    return jnp.concatenate([triples, jnp.exp(x) - 2 + x[0], x[:2] ** 2 + 1])


def loop_for(fun, x0, method, **options):
    objective = Residuals(fun, x0, Layout.of(x0), **options)
    return assemble(objective, method, None, None, Limits.of(x0.dtype))


PATH = 1 + 0.02 * np.random.default_rng(0).normal(size=(4, N))
PATH[3] = 0.3  # F falls fast on the last step alone.


@pytest.fixture(scope="module")
def truth():
    both = jax.jit(jax.vmap(lambda x: (residuals(x), jax.jacfwd(residuals)(x))))
    return jax.device_get(both(PATH))


@pytest.mark.parametrize(
    "name", [None, "marwil", "partitioned", "factorized", "sr1", "newton"]
)
@pytest.mark.slow(cases=3)
def test_matrices_against_the_dense_formulas(name, truth):
    method = vmjax.SparseGaussNewton(name, truth[1][0], switch=0.2)
    _, points, matrices = walk(loop_for(residuals, PATH[0], method), PATH)
    (r, jacobians), hessians = truth, np.zeros((truth[0].shape[1], N, N))
    for i in (0, 3):
        np.testing.assert_allclose(matrices[i], jacobians[i].T @ jacobians[i])
    for i in (1, 2):
        j, s, y = jacobians[i], PATH[i] - PATH[i - 1], points.g[i] - points.g[i - 1]
        expected = j.T @ j
        error = y - expected @ s
        if name == "marwil":
            seen = (expected != 0) * s
            change = (error / np.sum(seen**2, axis=1))[:, None] * seen
            expected += (change + change.T) / 2
        elif name == "partitioned":
            for k, row in enumerate(j - jacobians[i - 1]):
                v = row - hessians[k] @ s
                if np.abs(v).max() > 1e-12:
                    hessians[k] += np.outer(v, v) / (v @ s)
            expected += np.einsum("k,kij->ij", r[i], hessians)
        elif name == "factorized":
            u = j @ s / np.linalg.norm(j @ s)
            a = j + np.outer(u, y / np.sqrt(s @ y) - j.T @ u)
            expected = a.T @ a
        elif name == "sr1":
            assert s @ error > 0
            expected += np.outer(error, error) / (s @ error)
        elif name == "newton":
            expected += np.einsum("k,kij->ij", r[i], jax.hessian(residuals)(PATH[i]))
        np.testing.assert_allclose(matrices[i], expected, atol=1e-9)


@pytest.mark.parametrize("bounds", [(0.1, 2.0), (-np.inf, np.inf)], ids=["box", "free"])
@pytest.mark.slow(cases=1)
def test_differences_follow_the_exact_hessian_and_stay_in_the_box(bounds, truth):
    def solve(fun, differences):
        method = vmjax.SparseGaussNewton("newton", truth[1][0], differences=differences)
        options = {"bounds": bounds, "gtol": 1e-7, "history": True}
        return vmjax.least_squares(fun, PATH[0], method=method, **options)

    def watched(x):
        jax.debug.callback(calls.append, x)
        return residuals(x)

    calls = []
    exact, probed = solve(residuals, None), solve(watched, True)
    jax.effects_barrier()
    assert exact.success and probed.success and exact.nhev > 0 == probed.nhev
    np.testing.assert_allclose(probed.history.fun, exact.history.fun, rtol=1e-7)
    assert exact.nfev < len(calls) == probed.nfev <= exact.nfev + exact.nhev
    assert bounds[0] <= np.min(calls) and np.max(calls) <= bounds[1]


def test_a_robust_loss_and_bounds_agree_with_scipy(truth):
    options = {"loss": "soft_l1", "bounds": (0.1, 2.0), "gtol": 1e-10}
    method = vmjax.SparseGaussNewton("partitioned", pattern=truth[1][0])
    result = vmjax.least_squares(residuals, PATH[0], method=method, **options)
    fun, jac = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))
    expected = scipy.optimize.least_squares(fun, PATH[0], jac, ftol=None, **options)
    assert result.success and result.x.min() == 0.1
    np.testing.assert_allclose(result.x, expected.x, atol=1e-6)
    np.testing.assert_allclose(result.jacobian.todense(), jac(result.x), atol=1e-13)


def test_a_dense_row_forms_no_dense_jacobian():
    n = 1200

    def fun(x):
        return x**3 - 8, jnp.diff(x), jnp.mean(x) - 2

    def solve(x0):
        return vmjax.least_squares(fun, x0, method="sparse")

    x0 = np.linspace(1, 3, n, dtype=np.float32)
    compiled = jax.jit(solve).lower(x0).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 200 * n * 4
    result = compiled(x0)
    assert result.success and result.nfev < 25
    np.testing.assert_allclose(result.x, 2, rtol=1e-5)


def test_refusals(monkeypatch):
    with pytest.raises(ValueError, match=r"shape \(12, 6\)"):
        loop_for(residuals, PATH[0], vmjax.SparseGaussNewton(pattern=np.eye(N)))
    with pytest.raises(ValueError, match="differentiates the residuals itself"):
        loop_for(residuals, PATH[0], "sparse", jac=jax.jacfwd(residuals))
    with pytest.raises(TypeError, match="needs residuals"):
        vmjax.minimize(jnp.sum, PATH[0], method=vmjax.SparseGaussNewton())
    monkeypatch.setattr(patterns, "MAX_ENTRIES", 20)
    with pytest.raises(ValueError, match="3 variables in row 0"):
        loop_for(residuals, PATH[0], "sparse-marwil")
