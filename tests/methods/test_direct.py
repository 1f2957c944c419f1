"""SR1, PSB and the limited-memory forms, against the matrices of the 2000 survey."""

import jax
import numpy as np
import pytest

import vmjax
from tests.support import Driver, convex_gradient, random_spd

N, MEMORY = 7, 3


def feed(method, gradient, count):
    """Step along random vectors; return the driver and the pairs, as columns."""
    points = np.random.default_rng(0).normal(size=(count + 1, N))
    gradients = np.array([gradient(x) for x in points])
    s, y = np.diff(points, axis=0), np.diff(gradients, axis=0)
    driver = Driver(method, gradients[0], own=False)
    for k in range(count):
        driver.step(s[k], y[k], gradients[k + 1])
    return driver, s.T, y.T


def hessian(driver):
    def times(state, v):
        return driver.method.model(state, None).times(v)

    return np.asarray(jax.jit(jax.vmap(times, (None, 0)))(driver.state, np.eye(N)))


def test_sr1_finds_an_indefinite_hessian_in_n_steps_and_then_skips():
    matrix = random_spd(N) - 3 * np.eye(N)
    driver, _, _ = feed("sr1", matrix.dot, N + 2)
    np.testing.assert_allclose(hessian(driver), matrix, atol=1e-9)
    assert driver.d @ driver.g < 0


def test_psb_is_the_nearest_symmetric_matrix_with_the_secant_condition():
    driver, s, y = feed(vmjax.Indefinite("psb", initial=0.5), convex_gradient(N), 1)
    change = hessian(driver) - 2 * np.eye(N)
    np.testing.assert_allclose(change, change.T)
    np.testing.assert_allclose(change @ s, y - 2 * s)
    # It is orthogonal to every symmetric matrix that maps s to zero.
    across = np.eye(N) - s @ s.T / (s.T @ s)
    np.testing.assert_allclose(across @ change @ across, 0, atol=1e-12)


@pytest.mark.parametrize("count", [2, 5], ids=["filling", "wrapped"])
@pytest.mark.parametrize("update", ["dfp", "sr1", "bfgs"])
@pytest.mark.slow(cases=3)
def test_compact_forms(update, count):
    diagonal = np.linspace(0.05, 0.2, N)
    method = vmjax.LimitedBroyden(update, MEMORY, initial=diagonal)
    driver, s, y = feed(method, convex_gradient(N), count)
    s, y = s[:, -MEMORY:], y[:, -MEMORY:]
    sy = s.T @ y
    a, b, c = y[:, -1] ** 2 @ diagonal, sy[-1, -1], s[:, -1] ** 2 @ (1 / diagonal)
    zeta = {
        "dfp": c / b,
        "bfgs": b / a,
        "sr1": c / b * (1 - (1 - b * b / a / c) ** 0.5),
    }
    h = np.diag(zeta[update] * diagonal)
    upper, lower, middle = np.triu(sy, 1), np.tril(sy, -1), np.diag(np.diag(sy))
    if update == "dfp":  # (3.13)
        w = np.hstack([s, h @ y])
        h -= w @ np.linalg.solve(
            np.block([[-middle, upper], [upper.T, y.T @ h @ y]]), w.T
        )
    elif update == "sr1":  # (3.15)
        w = s - h @ y
        h += w @ np.linalg.solve(upper + upper.T + middle - y.T @ h @ y, w.T)
    else:  # (3.17)
        first = np.linalg.inv(h)
        w = np.hstack([y, first @ s])
        inner = np.block([[-middle, lower.T], [lower, s.T @ first @ s]])
        h = np.linalg.inv(first - w @ np.linalg.solve(inner, w.T))
    np.testing.assert_allclose(hessian(driver) @ h, np.eye(N), atol=1e-9)
    hg = h @ driver.g
    np.testing.assert_allclose(driver.d, -hg * np.sign(hg @ driver.g))


def test_initial_must_be_numbers():
    with pytest.raises(TypeError, match="initial must be a real number"):
        Driver(vmjax.Indefinite(initial="auto"), np.ones(N))


def test_limited_sr1_with_more_pairs_than_variables():
    matrix = random_spd(N) - 3 * np.eye(N)
    driver, _, _ = feed("lsr1", matrix.dot, 12)
    np.testing.assert_allclose(hessian(driver), matrix, atol=1e-7)


@pytest.mark.parametrize("scaling", ["latest", "geometric", "none"])
@pytest.mark.slow
def test_a_trust_region_runs_the_same_lbfgs(scaling):
    method = vmjax.LBFGS(MEMORY, scaling, np.linspace(0.05, 0.2, N))
    plain, direct = (
        feed(form, convex_gradient(N), 5)[0].d
        for form in (method, vmjax.TrustRegion().adapt(method))
    )
    np.testing.assert_allclose(direct, plain)
