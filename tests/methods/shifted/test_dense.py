"""The shifted Broyden family against section 3 of Vlcek and Luksan (2002)."""

import numpy as np
import pytest

import vmjax
from tests.methods.walk import assert_close, begin, broyden_update
from tests.support import Driver
from vmjax import ShiftedBroyden


def naive(method, zeta, matrix, s, y, updates):
    b, yy, ay = s @ y, y @ y, matrix @ y
    abar = y @ ay
    a = zeta * yy + abar
    mu = np.sqrt(1 - abar / a) / (1 + np.sqrt(1 - b * b / (yy * (s @ s))))
    if method.shift == "clipped" or (method.shift == "clipped-early" and updates < 6):
        mu = np.clip(mu, 0.2, 0.8)
    elif not isinstance(method.shift, str):
        mu = method.shift
    sigma = mu * b / yy
    st, bt, eta = s - sigma * y, (1 - mu) * b, method.eta
    gamma = sigma / zeta if method.scaling == "shift" else method.scaling
    if method.growth is not None and abar > 0:
        allowed = method.growth * abar / bt * (st @ st) + ay @ ay
        eta = min(eta, allowed / np.sum((abar / bt * st - ay) ** 2))
    new = gamma * broyden_update(matrix, st, y, eta, 1 / gamma)
    if abar > 0:
        xi = 1 - abar / a if method.relaxation == "adaptive" else method.relaxation
        new += gamma * xi * np.outer(ay, ay) / abar
    return sigma, new, eta


@pytest.mark.parametrize(
    ("method", "own"),
    [
        (ShiftedBroyden(), True),
        (ShiftedBroyden(eta=0.5, shift=0.22, scaling="shift"), False),
        (ShiftedBroyden(eta=0.0, relaxation="adaptive", shift="clipped"), True),
        (ShiftedBroyden(eta=0.0, relaxation=0.3, scaling=0.9), False),
        (ShiftedBroyden(eta=300.0, growth=0.0, shift="free"), False),
    ],
)
def test_equals_the_printed_update(method, own):
    driver, steps = begin(method, own=own)
    zeta, matrix, etas = 0.1, np.zeros((12, 12)), []
    for k, (s, y) in enumerate(steps):
        trace = np.trace(matrix)
        zeta, matrix, eta = naive(method, zeta, matrix, s, y, k)
        etas.append(eta)
        assert_close(driver.state.a, matrix)
        assert_close(driver.d, -zeta * driver.g - matrix @ driver.g)
        assert np.linalg.eigvalsh(driver.state.a)[0] > -1e-12  # Theorem 3.1
        if method.growth == 0:  # Theorem 3.5
            st = s - zeta * y
            assert np.trace(driver.state.a) <= trace + (1 + 1e-9) * (st @ st) / (st @ y)
    assert (min(etas) < method.eta) == (method.growth is not None)


RANK_ONE = ShiftedBroyden(eta=0.0, shift="free")


def test_theorem_3_2_the_first_shift_gives_the_best_condition():
    driver, steps = begin(RANK_ONE)
    s, y = next(steps)
    ours = np.linalg.cond(driver.state.zeta * np.eye(12) + driver.state.a)
    conditions = []
    for sigma in np.linspace(0.01, 0.99, 981) * (s @ y) / (y @ y):
        st = s - sigma * y
        conditions.append(1 + (st @ st) / (st @ y) / sigma)
    assert ours <= min(conditions) <= ours * (1 + 1e-4)


def test_theorem_3_3_shifted_dfp_keeps_only_the_latest_pair():
    driver, steps = begin(RANK_ONE)
    for s, y in steps:
        st = s - float(driver.state.zeta) * y
        assert_close(driver.state.a, np.outer(st, st) / (st @ y))


def test_a_step_parallel_to_y_leaves_h_definite():
    g = np.ones(12)
    driver = Driver(RANK_ONE, g, scale=0.25)
    assert_close(driver.step(-g / 4, -g / 2, g / 2), -g / 4, 1e-7)


def test_the_correction_gives_the_curvature_at_the_end_of_a_step():
    # f = x'x / 2 + sum(x^3) / 6, for which (2.4) is s'y over s'Gs two thirds along s.
    def value(x):
        return x @ x / 2 + np.sum(x**3) / 6

    x = np.linspace(0.5, 2, 12)
    driver = Driver(ShiftedBroyden(secant="nonquadratic"), x + x * x / 2, scale=0.2)
    s = driver.d
    g = (x + s) + (x + s) ** 2 / 2
    y = g - driver.g
    driver.step(s, y, g, decrease=value(x) - value(x + s))
    rho = (s @ y) / (s @ ((1 + x + 2 * s / 3) * s))
    assert_close(driver.state.zeta * y + driver.state.a @ y, rho * s)


@pytest.mark.parametrize(
    "options",
    [{"eta": -1}, {"shift": 1.0}, {"shift": "clip"}, {"scaling": 0}, {"relaxation": 1}],
)
def test_bad_settings_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ShiftedBroyden(**options)


def test_a_large_problem_is_refused():
    with pytest.raises(ValueError, match="ShiftedBroyden"):
        vmjax.minimize(np.sum, np.ones(10_001), method="shifted-bfgs")
