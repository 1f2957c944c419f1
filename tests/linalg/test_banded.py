import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vmjax
from vmjax._linalg import banded
from vmjax._linalg.banded import Band

N = 30


@pytest.mark.parametrize(("width", "shuffled"), [(0, False), (1, True), (4, False)])
def test_a_solve_is_that_of_the_dense_matrix(width, shuffled):
    rng = np.random.default_rng(width)
    matrix = np.triu(np.tril(rng.normal(size=(N, N)), width))
    order = rng.permutation(N) if shuffled else np.arange(N)
    matrix = (matrix + matrix.T)[order][:, order]
    i, j = (np.int32(side) for side in matrix.nonzero())
    band, g = Band.find(i, j, N), rng.normal(size=N)
    assert band.width == width
    halves = [(matrix[i, j] / 2, i, j)] * 2
    outside = np.ones(2), np.int32([0, N]), np.int32([N, N])
    solve = jax.jit(
        lambda extra: band.solve(band.assemble([*halves, outside], N), extra, g)
    )
    least = np.full(N, -np.linalg.eigvalsh(matrix)[0])
    extra = least + rng.uniform(0.01, 1, N)
    np.testing.assert_allclose(
        solve(extra), np.linalg.solve(matrix + np.diag(extra), g)
    )
    assert np.isnan(solve(least - 1e-6)).any()


def test_an_arrow_has_no_band():
    k = np.arange(1000)
    assert Band.find(np.r_[k, 0 * k, k], np.r_[k, k, 0 * k], 1000) is None


def test_a_long_free_chain_takes_few_steps():
    """Its Hessian is singular, and conjugate gradients would need n products a step."""
    n = 20_000
    gaps = np.random.default_rng(0).uniform(0, 1, n - 1)
    links = np.arange(n - 1)[:, None] + np.arange(2)
    chain = vmjax.Separable(lambda u, gap: jnp.cosh(u[1] - u[0] - gap), links, gaps)
    result = vmjax.minimize(chain, np.zeros(n), method="sparse-newton", gtol=1e-9)
    assert result.success and result.nfev < 10
    np.testing.assert_allclose(np.diff(result.x), gaps, atol=1e-7)
    assert np.abs(result.x).max() < 2 * gaps.sum()


def test_partitioned_steps_are_those_of_conjugate_gradients(monkeypatch):
    order = np.random.default_rng(0).permutation(N)
    links = order[np.arange(N - 2)[:, None] + np.arange(3)]
    chain = vmjax.Separable(lambda u: jnp.cosh(u - jnp.roll(u, 1) / 2 - 1).sum(), links)
    method, fixed = vmjax.Partitioned(cg_tol=1e-13), np.arange(N) == order[0]

    def solve():
        options = {"method": method, "fixed": fixed, "gtol": 0, "maxiter": 5}
        return vmjax.minimize(chain, np.zeros(N), **options)

    factorized = solve()
    monkeypatch.setattr(banded, "MAX_PRODUCTS", 0)
    iterated = solve()
    assert factorized._method._band.width == 2 and iterated._method._band is None
    np.testing.assert_allclose(factorized.x, iterated.x, rtol=1e-8)
