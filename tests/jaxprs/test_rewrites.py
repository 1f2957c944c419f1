"""A fused program and an interpreted one give what JAX's own evaluation gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from vmjax._jax import fusion
from vmjax._jax.interpreter import interpreted
from vmjax._linalg.vectors import reductions

SPECIAL = [0.0, -0.0, 1.5, -2.25, 7.0, np.inf, -np.inf, np.nan]


def mixed(a, b, count, v):
    """Scalars of three dtypes, on both sides of vector operations and of a branch."""
    low, high = jnp.minimum(a, b), jnp.maximum(a, b)
    odd = (count & 1 == 1) | ~jnp.isfinite(a / b)
    (total, square), (most,) = reductions([(v * low, None), (v, v)], [v - high])
    c = lax.cond(odd, lambda: lax.rsqrt(jnp.abs(a)), lambda: jnp.sign(b) * b**2)
    w = jnp.where(v > c, jnp.sqrt(v * v), -v) + jnp.arange(3, dtype=v.dtype)
    counts = count // 3, lax.rem(count, np.int32(3)), odd.astype(np.int32) - count
    return low, high, odd, total - square, most, c, w, jnp.max(w), w @ v, *counts


def cases(dtype):
    v = np.array([-1, 0.5, 2], dtype)
    for i, a in enumerate(SPECIAL):
        for j, b in enumerate(SPECIAL):
            yield dtype(a), dtype(b), np.int32(i - j), v


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("form", ["fused", "interpreted"])
def test_special_values_and_dtypes(form, dtype):
    plain = jax.jit(mixed)
    if form == "fused":
        other = jax.jit(lambda *args: fusion.with_fusion(lambda: mixed(*args)))
    else:
        other = interpreted(jax.jit(lambda _, *args: mixed(*args)), None)
    for args in cases(dtype):
        for found, expected in zip(other(*args), plain(*args), strict=True):
            assert found.dtype == expected.dtype and found.shape == expected.shape
            assert_allclose(found, expected, rtol=1e-6)
    found = other(*args)[3]
    assert isinstance(found, jax.Array if form == "fused" else np.generic)


def test_fusing_leaves_few_fusions_in_a_loop():
    def loop(scalars):
        def trip(s):
            return [
                s[0] + 1,
                *(jnp.abs(s[i - 1] - k * s[i]) for k, i in enumerate(range(1, 12))),
            ]

        return lax.while_loop(lambda s: s[0] < 5, trip, scalars)

    start = list(np.linspace(0, 1, 12))
    fused = (
        jax.jit(lambda s: fusion.with_fusion(lambda: loop(s))).lower(start).compile()
    )
    if jax.__version_info__ >= (0, 10):  # Older compilers split it up again.
        assert fused.as_text().count(" fusion(") <= 3
    assert_allclose(fused(start), loop(start), rtol=1e-12)


def test_an_unknown_operation_is_compiled():
    call = interpreted(jax.jit(lambda a, v: a * jnp.cumsum(v)), 2.0)
    assert_allclose(call(np.ones(3)), [2, 4, 6])


def on_matrices(a, v, i):
    """What SQP needs beside the check: products, windows, loops and a factorization."""
    wide = jnp.vstack([a, v])
    row = lax.dynamic_index_in_dim(wide, i, keepdims=False)
    halved = lax.while_loop(lambda u: u.max() > v[2] / 9, lambda u: u / v[2], abs(v))
    scaled = lax.map(lambda both: both[0] * both[1] * v, (a, v))
    products = wide @ v, v @ wide.T, a @ wide.T, jnp.outer(v, row), jnp.eye(3) > 0
    parts = jnp.pad(v[1:], (1, 2)), jnp.stack([v, -row]), *a, lax.clamp(-v[1], v, v[1])
    totals = a.min(axis=0), wide.sum(axis=1), (a > 0).all(), (a > 3).any(axis=1)
    return row, halved, scaled, *products, *parts, *totals, jnp.linalg.cholesky(a)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_matrices_are_interpreted_as_xla_computes_them(dtype):
    plain, v = jax.jit(on_matrices), np.array([-1, 0.5, 2], dtype)
    other = interpreted(jax.jit(lambda _, *args: on_matrices(*args)), None)
    for i, shift in enumerate([4, -4, 9, 0.1, 5, 6]):  # Indefinite, and past the end.
        a = np.outer(v, v) + shift * np.eye(3, dtype=dtype)
        args = a, v, np.int32(i)
        for found, expected in zip(other(*args), plain(*args), strict=True):
            assert not isinstance(found, jax.Array)
            assert found.dtype == expected.dtype and found.shape == expected.shape
            assert_allclose(found, expected, rtol=1e-5)


def test_what_has_run_often_is_compiled():
    double = jax.jit(lambda a, v: a * v)
    found = [interpreted(double, 2.0, most=2)(np.ones(3)) for _ in range(4)]
    assert [isinstance(v, jax.Array) for v in found] == [False, False, True, True]
    assert_allclose(found, 2)
