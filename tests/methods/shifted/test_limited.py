"""The limited-memory updates against section 4 of Vlcek and Luksan (2002)."""

import jax.numpy as jnp
import numpy as np
import pytest

from tests.methods.walk import assert_close, begin, broyden_update
from tests.support import Driver
from vmjax import LimitedShifted

outer = np.outer


def top(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return np.sqrt(max(values[-1], 0)) * vectors[:, -1]


def vertex(error, middle, reach):
    """The lowest point, within reach, of the parabola through three values."""
    points = middle + reach * np.array([-1, 0, 1])
    parabola = np.poly1d(np.polyfit(points, [error(p) for p in points], 2))
    return min(*points, *np.clip(parabola.deriv().roots, *points[::2]), key=parabola)


def naive(method, zeta, u_matrix, s, y):
    """The new zeta and U, by the printed formulas with explicit A, H and B."""
    update, n = method.update, len(s)
    eta = 1.0 if method.eta is None else method.eta
    big_a = u_matrix @ u_matrix.T
    h = zeta * np.eye(n) + big_a
    bs = np.linalg.solve(h, s)
    ay, abs_, hy = big_a @ y, big_a @ bs, h @ y
    a, b, c, yy = y @ hy, s @ y, s @ bs, y @ y
    abar, bbar, cbar = y @ ay, bs @ ay, bs @ abs_
    dbar, u, w = abar * cbar - bbar**2, y @ u_matrix, bs @ u_matrix
    full = u_matrix.shape[1] == method.memory

    epsilon = np.sqrt(1 - abar / a)
    mu = np.clip(epsilon / (1 + np.sqrt(1 - b * b / (yy * (s @ s)))), 0.2, 0.8)
    if method.shift is not None:
        mu = method.shift
    elif update == "sbc" and full:
        mu = 2 / (1 + np.sqrt(1 + 4 * abar * b / (a - abar) ** 2))
    v2, basis = abar * abs_ - bbar * ay, np.linalg.qr(np.c_[y, s, hy, bs])[0][:, 1:]

    def m3(mu, eta):
        dfp = broyden_update(big_a, s - mu * b / yy * y, y, 0.0)
        kept = dfp - outer(v2, v2) / (abar * dbar) + mu * b / yy * np.eye(n)
        return basis.T @ (broyden_update(h, s, y, eta) - kept) @ basis

    def error(mu, eta):
        return np.sum((m3(mu, eta) - outer(*2 * [top(m3(mu, eta))])) ** 2)

    if update == "nbc" and full and method.shift is None:
        mu = np.clip(vertex(lambda mu: error(mu, eta), mu, mu / 5), 0.2, 0.8)
    if update == "nbc" and full and method.eta is None:
        eta = vertex(lambda eta: error(mu, eta), 1, 0.25)
    sigma = mu * b / yy
    st, bt = s - sigma * y, (1 - mu) * b
    if not full:
        return sigma, np.c_[u_matrix - outer(st, u) / bt, st / np.sqrt(bt)]

    if update == "t1":
        theta = np.sqrt(cbar / bt)
        theta *= -1 if np.isclose(cbar, -theta * bbar) else 1
        p = -(theta * st + s - zeta * bs) / (cbar + theta * bbar)
        return sigma, u_matrix + outer(p, w + theta * u)
    rho = np.sqrt(epsilon * mu / (1 - mu))
    theta = np.sign(bbar) * np.sqrt(rho * bt / cbar)
    if update == "var1":
        p = (rho * st + theta * abs_) / (rho * bt + theta * bbar)
        return sigma, u_matrix - outer(p, u + theta * w)
    if update == "var2":
        p = (abs_ + (rho / theta - bbar / bt) * st) / cbar
        return sigma, u_matrix - outer(st, u) / bt - outer(p, w)

    gap = abar / bt * st - ay
    if update == "sbc":
        q2 = v2 + dbar * (a * s - b * hy) / (b * (b - np.sqrt(a * c)))
    elif update == "snsbc":
        q2 = np.sqrt(eta * dbar) * gap
    elif update == "nsbc":
        q2 = top(outer(v2, v2) + eta * dbar * outer(gap, gap))
    elif update == "dvsbc":
        factor = abar / bt * (st @ bs) - bbar
        q2 = (v2 + eta * factor * gap) / np.sqrt(1 + eta / dbar * factor**2)
    else:
        q2 = np.sqrt(abar * dbar) * basis @ top(m3(mu, eta))
    p2 = (q2 - v2) / dbar
    p1 = (np.sqrt(abar / bt) * st - ay - bbar * p2) / abar
    return sigma, u_matrix + outer(p1, u) + outer(p2, w)


def a_of(driver):
    columns = np.asarray(driver.state.columns)
    return columns.T @ columns


@pytest.mark.parametrize(
    ("update", "own", "options"),
    [
        ("t1", True, {}),
        ("sbc", True, {}),
        ("sbc", False, {}),
        ("snsbc", True, {"eta": 0.7}),
        ("nsbc", True, {"eta": 1.5}),
        ("dvsbc", True, {"eta": 0.7}),
        ("dvsbc", False, {}),
        ("nbc", True, {"eta": 0.8, "shift": 0.3}),
        ("nbc", True, {}),
        ("var1", True, {}),
        ("var2", True, {}),
    ],
)
@pytest.mark.slow(cases=4)
def test_equals_the_printed_update(update, own, options):
    method = LimitedShifted(update, memory=3, **options)
    driver, steps = begin(method, own=own)
    zeta, u = 0.1, np.zeros((12, 0))
    for s, y in steps:
        before = u @ u.T
        zeta, u = naive(method, zeta, u, s, y)
        assert_close(a_of(driver), u @ u.T)
        assert_close(driver.d, -zeta * driver.g - u @ (driver.g @ u))
        st = s - zeta * y
        if not update.startswith("var"):
            assert_close(a_of(driver) @ y, st)
        if update in ("snsbc", "nsbc", "dvsbc"):  # Theorem 4.2
            dense = broyden_update(before, st, y, max(1, options.get("eta", 1)))
            assert np.trace(a_of(driver)) <= np.trace(dense) * (1 + 1e-12)


def test_t1_takes_the_other_root_where_its_denominator_vanishes():
    eye, method = np.eye(12), LimitedShifted("t1", memory=3, shift=0.5)
    driver, u = Driver(method, eye[0], own=False), eye[:, :3] * [1.0, 2.0, 3.0]
    driver.state = driver.state._replace(columns=u.T, updates=jnp.int32(3))
    s, y = eye[0] + eye[1] + 3 * eye[5], eye[5] - eye[1] + eye[2]
    w = np.linalg.solve(eye + u @ u.T, s) @ u
    y *= (w @ w) * (s @ y / 2) / (y @ u @ w) ** 2  # Now cbar + theta bbar = 0.
    driver.step(s, y, eye[0])
    _, u = naive(method, 1.0, u, s, y)
    assert_close(a_of(driver), u @ u.T)


def test_the_safeguard_bounds_the_trace():
    driver, steps = begin(LimitedShifted("snsbc", 3, eta=300.0, growth=0.5))
    trace, shares = 0.0, []
    for s, y in steps:
        st = s - float(driver.state.zeta) * y
        assert_close(a_of(driver) @ y, st)
        shares.append((np.trace(a_of(driver)) - trace) / (st @ st) * (st @ y))
        trace = np.trace(a_of(driver))
    assert max(shares[3:]) == pytest.approx(1.5)


def test_one_column_gives_shifted_dfp():
    driver, steps = begin(LimitedShifted("nbc", memory=1))
    for s, y in steps:
        st = s - float(driver.state.zeta) * y
        assert_close(a_of(driver), outer(st, st) / (st @ y))


@pytest.mark.parametrize("case", ["dbar", "abar", "abar and cbar"])
def test_degenerate_pairs(case):
    eye = np.eye(12)
    driver = Driver(LimitedShifted("dvsbc", memory=3), eye[0], own=False)
    columns = np.diag([1.0, 2.0, 3.0]) @ eye[:3]
    driver.state = driver.state._replace(columns=columns, updates=jnp.int32(3))
    before = a_of(driver)
    s, y = {
        "dbar": (eye[1] + eye[5], eye[1] + eye[5] + eye[6]),
        "abar": (eye[1] + eye[5], eye[5] + eye[6]),
        "abar and cbar": (eye[5], eye[5] + eye[6]),
    }[case]
    g = np.arange(12.0)
    d = driver.step(s, y, g)
    zeta = float(driver.state.zeta)
    st, lost = s - zeta * y, columns[0 if case == "abar and cbar" else 1]
    after = before + outer(st, st) / (st @ y) - outer(lost, lost)
    assert_close(a_of(driver), after)
    assert_close(d, -zeta * g - after @ g)


def test_an_unusable_pair_changes_only_the_gradient():
    driver, steps = begin(LimitedShifted("var2", memory=3))
    s, _ = list(steps)[-1]
    before, g = a_of(driver), np.arange(12.0)
    d = driver.step(s, -s, g)
    assert_close(a_of(driver), before, 0)
    assert_close(d, -float(driver.state.zeta) * g - before @ g)
    assert_close(driver.method.inverse_times(driver.state, None, g), -d)


@pytest.mark.parametrize(
    "options", [{"update": "dvbsc"}, {"memory": 0}, {"eta": 1.0}, {"growth": -1}]
)
def test_bad_settings_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        LimitedShifted(**options)
