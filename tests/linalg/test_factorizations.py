"""The plain loops (n = 4) and the LAPACK calls (n = 12), against NumPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from vmjax._linalg import factorizations


def matrices(m, n):
    """Well conditioned, nearly singular, with a repeated column, and zero."""
    a = np.random.default_rng(0).normal(size=(4, m, n))
    a[1, :, 1] = a[1, :, 0] + 1e-10 * a[1, :, 1]
    a[2, :, 1] = a[2, :, 0]
    a[3] = 0
    return a


@pytest.mark.parametrize("n", [4, 12])
def test_qr_then_svd_keeps_small_singular_values(n):
    @jax.jit
    @jax.vmap
    def both(stack):
        r = factorizations.triangular_factor(stack)
        return factorizations.singular(r[:n, :n], r[:n, n])

    augmented = matrices(30, n + 1)
    for matrix, *found in zip(augmented, *both(augmented.mT), strict=True):
        a, q = matrix[:, :n], matrix[:, n]
        sigma, vt, c = map(np.asarray, found)
        assert_allclose(-np.sort(-sigma), np.linalg.svdvals(a), atol=1e-13)
        assert_allclose(vt.T * sigma**2 @ vt, a.T @ a, atol=1e-12)
        assert_allclose(vt.T @ (sigma * c), a.T @ q, atol=1e-12)


@pytest.mark.parametrize("n", [4, 12])
def test_cholesky_and_its_refusal(n):
    a, g = matrices(30, n)[0], np.arange(1.0, n + 1)
    b, cholesky = a.T @ a, jax.jit(factorizations.cholesky)
    factor, side = cholesky(b, g)
    assert_allclose(factor, np.linalg.cholesky(b).T, atol=1e-13)
    assert_allclose(np.asarray(factor).T @ np.asarray(side), g)
    assert np.isnan(cholesky(b - 30 * np.eye(n), g)[1]).any()


def test_row_norms_neither_overflow_nor_underflow():
    sizes = np.array([1e-30, 0, 1, 1e30], np.float32)
    stack = np.outer(sizes, np.array([3, -4], np.float32))
    assert_allclose(jax.jit(factorizations.row_norms)(stack), 5 * sizes, rtol=1e-6)
