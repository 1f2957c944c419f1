"""Fits in any units and from poor starts. Each model is compiled once."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.problems.curves import MODELS, draw
from vmjax import least_squares

T = np.linspace(0, 5, 31)
W, V = np.sin(7 * np.arange(100)), np.sin(2.4 * np.arange(100) ** 2 + 1)


def fit(name, t, y, x0):
    """In float32, with the data padded to one length."""

    def residuals(p, t, y, real):
        return jnp.where(real, MODELS[name].curve(p, t, jnp) - y, 0)

    more = 0, 100 - len(t)
    x0, *data = map(np.float32, (x0, np.pad(t, more, "edge"), np.pad(y, more)))
    return least_squares(residuals, x0, (*data, np.arange(100) < len(t)))


decay = functools.partial(fit, "decay")


def check(result, x, rtol=1e-5, most=300):
    assert result.success and result.nfev <= most
    assert_allclose(result.x, x, rtol=rtol)


@pytest.mark.parametrize("name", ["decay", "Gaussian"])
@pytest.mark.slow(cases=1)
def test_random_fits(name):
    for case in draw(name, 16, seed=7):
        result = fit(name, case.t, case.y, case.x0)
        assert result.success and result.nfev < 300
        assert case.judge(result.x, True) == (True, False)


def test_badly_scaled_columns():
    z = np.arange(31) / 30
    t, y = 1900 + 120 * z, 10 + 5 * z + 8 * z * z + 0.1 * W[:31]
    t, y, x0 = map(np.float32, (t, y, np.ones(3)))
    result = least_squares(lambda p: p[0] + p[1] * t + p[2] * t * t - y, x0)
    check(result, [1999.6, -2.134, 5.72e-4], rtol=1e-3)


# The first t, the truth, and the start but for its amplitude.
FAINT = {
    "decay": (0, [2e-15, 5, 1e-15], [4, 0]),
    "Gaussian": (1, [2e-15, 1.45, 0.15], [1.4, 0.2]),
}


@pytest.mark.parametrize("name", FAINT)
@pytest.mark.parametrize("size", [1e-7, 1, 1e9, 1e24])
@pytest.mark.parametrize("height", [0, 1e-15, 1])
@pytest.mark.slow(cases=12)  # Those of the first model.
def test_tiny_and_huge_data_from_any_amplitude(name, size, height):
    first, truth, rest = FAINT[name]
    t, model = np.linspace(first, first + 1, 80), MODELS[name]
    y = model.curve(truth, t, np) + 5e-17 * V[:80]
    result = fit(name, t, size * y, [height, *rest])
    if name == "decay":
        check(result, [1.986612e-15 * size, 4.894831, 0.996213e-15 * size])
    else:
        check(result, [2.013833e-15 * size, 1.450308, 0.149781])
    # All is in the user's units, though the squares may be out of range.
    r, jacobian = (np.asarray(v, float) for v in (result.residuals, result.jacobian))
    curve = model.curve(np.asarray(result.x, float), t, np)
    assert_allclose(r[:80], curve - size * y, atol=1e-20 * size)
    assert_allclose(result.cost, r @ r / 2, rtol=1e-5, atol=2e-38)
    norms = np.linalg.norm(jacobian, axis=0)
    inverse = np.linalg.inv((jacobian / norms).T @ (jacobian / norms))
    stderr = np.sqrt(np.diag(inverse) * (r @ r) / 97) / norms
    assert_allclose(result.stderr, stderr, rtol=1e-4)


def test_start_where_columns_vanish():
    t = np.linspace(50, 2500, 100)
    y = 70 * np.exp(-t / 350) + 15 + 0.2 * V
    check(decay(t, y, [1, 1, 1]), [84.93014 - 15.01367, 1 / 350.3731, 15.01367])


def test_valley_to_infinity():
    t = np.linspace(0, 5, 40)
    y = 640 - 7 * np.exp(-6 * t) + 0.1 * V[:40]
    check(decay(t, y, [-1, 1, 1]), [-6.921861, 5.773235, 640.01106], rtol=1e-4)


@pytest.mark.parametrize(
    "x0",
    [
        [1, 1000, 0],
        [0, 0, 0],
        [1e-30] * 3,
        [1, -0.1, 1],
        [1, -1, 1],
        [1, -500, 0],
        [1, -20, 0],
        [1, -1e-3, 0],
        [1, -1e-7, 0],
    ],
)
def test_a_rate_that_is_dead_or_zero_or_overflows(x0):
    y = 2 * np.exp(-0.7 * T) + 0.5 + 0.02 * W[:31]
    check(decay(T, y, x0), [2.00492246, 0.71065102, 0.50761281])


def test_underdetermined():
    result = decay([1, 3], [500, 200], [0.1, 1, 10])
    assert result.success and result.nfev < 80 and result.cost < 1e-7


def quadratics(x, slopes, y):
    return jnp.concatenate([x**2 - y, np.zeros(2)]) + slopes @ x


def test_a_maximum_does_not_pass():
    """The residuals are x^2 - 2 and x."""
    slopes = np.eye(4, 2, -2)
    result = least_squares(quadratics, np.zeros(2), (slopes, np.full(2, 2.0)))
    assert result.success
    assert_allclose(abs(result.x), 1.5**0.5)


def test_singular_root_and_a_tiny_start_with_nothing_linear():
    def solve(start, y):
        """The residuals are x[0]^2 - x[1] and x[1]^2 - y."""
        args = -np.eye(4, 2, 1), np.array([0, y])
        return least_squares(quadratics, np.full(2, start), args)

    result = solve(1.0, 0.0)
    assert result.success and result.nfev < 100 and result.cost < 1e-25
    tiny, saddle = solve(1e-30, 16.0), solve(0.0, 16.0)
    assert tiny.success and saddle.success and "saddle" in saddle.message
    assert_allclose(np.abs(tiny.x), [2, 4])
    # Each side of the saddle leads to a minimum.
    end = [2, 4] if saddle.x[1] > 0 else [0, 15.5**0.5]
    assert_allclose(np.abs(saddle.x), end, atol=1e-7)


def test_a_column_of_targets_is_warned_of(standard_promotion):
    with pytest.raises(UserWarning, match=r"\(31,\) and \(31, 1\) to \(31, 31\)"):
        least_squares(lambda p: p[0] + p[1] * T - (1 + 2 * T)[:, None], [0, 0])
