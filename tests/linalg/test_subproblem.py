"""The subproblem solvers, against the Cauchy point and an eigendecomposition."""

import functools

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

from tests.support import random_spd
from vmjax._linalg import subproblem
from vmjax._linalg.krylov import conjugate_gradients

N = 7


@functools.cache
def cases():
    """Definite, indefinite, singular, hard and nearly hard, at several radii."""
    rng, rows = np.random.default_rng(0), []
    for kind in range(6):
        for radius in np.geomspace(1e-3, 1e3, 13):
            q, _ = np.linalg.qr(rng.normal(size=(N, N)))
            values, g = np.sort(10 ** rng.uniform(-2, 2, N)), rng.normal(size=N)
            values[0] *= (1, -1, 0, -1, -1, -1)[kind]
            g[0] *= (1, 1, 1, 0, 1e-7, 0)[kind]
            q = np.eye(N) if kind == 5 else q
            rows.append((q * values @ q.T, q @ g, radius))
    return [np.array(column) for column in zip(*rows, strict=True)]


def least_value(b, g, radius):
    """The greatest dual value, which is the minimum."""
    values, q = np.linalg.eigh(b)
    weights, shift = (q.T @ g) ** 2, max(0, -values[0]) + 1e-12

    def excess(shift):
        return np.sum(weights / (values + shift) ** 2) - radius**2

    if excess(shift) > 0:
        shift = brentq(excess, shift, 1e9, xtol=1e-14)
    return -(np.sum(weights / (values + shift)) + shift * radius**2) / 2


SOLVERS = {
    "dogleg": lambda b, g, r: subproblem.dogleg(
        b.dot, g, -jax.numpy.linalg.solve(b, g), r
    ),
    "cg": lambda b, g, r: subproblem.steihaug(b.dot, g, r, 1e-3),
    "preconditioned": lambda b, g, r: subproblem.steihaug(
        b.dot, g, r, 1e-3, lambda v: v * np.arange(1, N + 1, dtype=v.dtype)
    ),
    "exact": subproblem.more_sorensen,
}


@pytest.mark.parametrize("name", SOLVERS)
def test_within_the_radius_and_as_good_as_the_cauchy_point(name):
    steps = jax.jit(jax.vmap(SOLVERS[name]))(*cases())
    for b, g, radius, d, value in zip(*cases(), *map(np.array, steps[:2]), strict=True):
        assert np.linalg.norm(d) <= radius * (1 + 1e-12)
        assert value == pytest.approx(g @ d + d @ b @ d / 2, rel=1e-7)
        line = -np.linspace(0, radius, 200)[:, None] * g / np.linalg.norm(g)
        along = line @ g + np.sum(line @ b * line, axis=1) / 2
        assert value <= along.min() * (1 - 1e-12)
        if name == "exact":
            assert value <= 0.98 * least_value(b, g, radius)
    if name == "exact":  # Two products for each factorization.
        assert np.mean(steps.products // 2) < 4


def test_the_dogleg_of_a_definite_model_needs_no_product_for_its_value():
    def solve(b, g, radius):
        newton = -jax.numpy.linalg.solve(b, g)
        return subproblem.definite_dogleg(b.dot, g, newton, radius)

    definite = [v[:13] for v in cases()]
    found, expected = (
        jax.jit(jax.vmap(f))(*definite) for f in (solve, SOLVERS["dogleg"])
    )
    np.testing.assert_allclose(found.d, expected.d, atol=1e-7)
    np.testing.assert_allclose(found.value, expected.value, rtol=1e-6)


@pytest.mark.parametrize("name", ["cg", "exact"])
def test_units_whose_squares_leave_float32(name):
    b, g, radius = (v[:26:3].astype(np.float32) for v in cases())
    solve = jax.jit(jax.vmap(SOLVERS[name]))
    plain = solve(b, g, radius).value
    for unit in np.float32([2.0**-80, 2.0**80]):
        np.testing.assert_allclose(
            solve(b * unit, g * unit, radius).value / unit, plain, rtol=1e-3
        )


def test_conjugate_gradients_solve_count_and_stop_at_negative_curvature():
    b, g = random_spd(N), np.ones(N)
    solve = jax.jit(
        lambda b, m: conjugate_gradients(b.dot, g, 1e-10, precondition=m.dot)
    )
    step = solve(b, np.eye(N))
    np.testing.assert_allclose(step.d, -np.linalg.solve(b, g))
    assert step.products == N
    assert solve(b, np.linalg.inv(b)).products == 1
    assert not solve(-b, np.eye(N)).d.any()
