"""Each rule and form against the papers' formulas, written out with NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import vmjax
from tests.support import Driver, bfgs_update, convex_gradient, random_spd
from vmjax import Broyden
from vmjax._methods.broyden import rules
from vmjax._methods.broyden.secant import condition
from vmjax._problem.layout import Layout

N = 5
H = np.linalg.inv(random_spd(N, seed=3, condition=4.0))


def abc(h, s, y):
    return y @ h @ y, s @ y, s @ np.linalg.solve(h, s)


def update(h, s, y, eta=1.0, gamma=1.0, rho=1.0):
    """(2.11) of Luksan and Spedicato (2000)."""
    (a, b, _), hy = abc(h, s, y), h @ y
    v = a / b * s - hy
    inner = h - np.outer(hy, hy) / a + eta / a * np.outer(v, v)
    return gamma * inner + rho / b * np.outer(s, s)


def scalars(h, s, y):
    a, b, c = map(jnp.asarray, abc(h, s, y))
    return rules.Scalars(a, b, lambda: c, N)


def pairs(count=6):
    rng = np.random.default_rng(0)
    for k, size in enumerate(np.geomspace(0.05, 3, count)):
        s = rng.normal(size=N)
        yield s, size * random_spd(N, seed=k) @ s


def spectrum(h, s, y, eta, gamma=1.0):
    """The eigenvalues of inv(H) H+."""
    new = update(H, s, y, eta, gamma)
    return np.sort(np.linalg.eigvals(np.linalg.solve(h, new)).real)


def omega(values):
    return values.mean() / np.exp(np.log(values).mean())


MEASURES = {
    "davidon": lambda values: values[-1] / values[0],
    "omega": lambda values: omega(1 / values),
    "omega-dual": omega,
}


@pytest.mark.parametrize("name", MEASURES)
def test_optimal_eta_against_brute_force(name):
    for s, y in pairs():
        a, b, c = abc(H, s, y)
        critical = b * b / (b * b - a * c)

        def measure(eta, s=s, y=y):
            return MEASURES[name](spectrum(H, s, y, eta))

        best = minimize_scalar(
            lambda u, measure=measure, low=critical: measure(low + np.exp(u)),
            bounds=(-8, 8),
            options={"xatol": 1e-10},
        )
        eta = float(rules.ETAS[name](scalars(H, s, y)))
        assert eta == pytest.approx(critical + np.exp(best.x), rel=1e-4, abs=1e-5)


def test_optimal_scaling_of_sr1_against_brute_force():
    for s, y in pairs(3):
        a, b, _ = abc(H, s, y)

        def measure(gamma, s=s, y=y, a=a, b=b):
            return MEASURES["davidon"](spectrum(H, s, y, b / (b - gamma * a), gamma))

        best = minimize_scalar(measure, bounds=(0, b / a), options={"xatol": 1e-12})
        q = scalars(H, s, y)
        assert rules.RATIOS["sr1"](q) == pytest.approx(best.x, rel=1e-5)
        sr1 = rules.ETAS["sr1"](q.scaled(best.x))
        assert rules.ETAS["preconvex"](q) == pytest.approx(float(sr1), rel=1e-4)


def test_identities_between_rules():
    for s, y in pairs(3):
        q, (a, b, c) = scalars(H, s, y), abc(H, s, y)
        hoshino = rules.ETAS["hoshino"]
        assert rules.dual(q, hoshino(q)) == pytest.approx(b / (b + c))  # Self-dual.
        middle = hoshino(q.scaled(np.sqrt(c / a)))
        assert rules.ETAS["oren-spedicato"](q) == pytest.approx(float(middle))
        for eta, ratio in ((1, b / a), (0, c / b), (middle, np.sqrt(c / a))):
            found = rules.RATIOS["optimal"](q, lambda eta=eta: eta, True)
            assert found == pytest.approx(ratio)
        printed = max(0, a * c * np.sqrt(c / a) - b * b) / (a * c - b * b)
        assert rules.ETAS["byrd-liu-nocedal"](q) == pytest.approx(printed)
        assert rules.ETAS["sr1-bfgs"](q) == pytest.approx(b / (b - a) if a < b else 1)


def weakly(kind, h, s, y):
    """The four weak secant updates of Dennis and Wolkowicz (1993), section 4."""
    (a, b, c), hessian = abc(h, s, y), np.linalg.inv(h)
    if kind == "inverse":
        return h + (b - a) / a**2 * np.outer(h @ y, h @ y)
    if kind == "bfgs":
        return h + (b - a) / b**2 * np.outer(s, s)
    v = y / b if kind == "dfp" else hessian @ s / c
    return np.linalg.inv(hessian + (b - c) * np.outer(v, v))


def optimal(h, s, y, hat):
    """The update with their optimal phi, (3.7), or phi hat."""
    a, b, c = abc(h, s, y)
    phi = 1 + ((c if hat else a) - b) * b / ((1 - N) * (a * c - b * b))
    if hat:
        return update(h, s, y, 1 - phi)
    return np.linalg.inv(update(np.linalg.inv(h), y, s, 1 - phi))


@pytest.mark.parametrize("kind", ["direct", "inverse", "bfgs", "dfp"])
def test_a_weak_update_first_is_another_eta(kind):
    for s, y in pairs(3):
        weak = weakly(kind, H, s, y)
        for name, expected in {
            "bfgs": update(weak, s, y, 1),
            "dfp": update(weak, s, y, 0),
            "omega": optimal(weak, s, y, hat=False),
            "omega-dual": optimal(weak, s, y, hat=True),
        }.items():
            if name.startswith("omega") and np.linalg.eigvalsh(weak)[0] < 0:
                continue  # Omega measures only definite matrices.
            eta = float(rules.after_weak(kind, scalars(H, s, y), rules.ETAS[name]))
            np.testing.assert_allclose(update(H, s, y, eta), expected, atol=1e-9)


def follow(method, naive, own=True, steps=4):
    """Step a method and `naive(h, s, y, first, decrease, g)` side by side."""
    rng, gradient = np.random.default_rng(1), convex_gradient(N)
    x, h = rng.normal(size=N), 0.1 * np.eye(N)
    driver = Driver(method, gradient(x), own=own, scale=0.1)
    for k in range(steps):
        t = rng.uniform(0.5, 1.5)
        s = t * driver.d * (1 if own or k == 1 else rng.uniform(0.5, 1.5, N))
        x = x + s
        y, decrease = gradient(x) - driver.g, -s @ gradient(x - 0.45 * s)
        h = naive(h, s, y, k == 0, decrease, gradient(x))
        d = driver.step(s, y, gradient(x), t=t, decrease=decrease)
        np.testing.assert_allclose(d, -h @ gradient(x), rtol=1e-7)
    return driver, h


# Their numbering: eta, the sizing, whether only at the first step, the weak update.
FOURTEEN = {
    1: ("bfgs", None, False, None),
    2: ("omega", None, False, None),
    3: ("omega-dual", None, False, None),
    4: ("omega", "c/b", True, None),
    5: ("omega-dual", "c/b", True, None),
    6: ("omega", "b/a", True, None),
    7: ("omega-dual", "b/a", True, None),
    8: ("omega", "c/b", True, "direct"),
    9: ("omega-dual", "c/b", True, "direct"),
    10: ("omega", "b/a", True, "inverse"),
    11: ("omega-dual", "b/a", True, "inverse"),
    12: ("bfgs", "b/a", False, None),
    13: ("dfp", "c/b", False, None),
    14: ("bfgs", "b/a", True, None),
}


@pytest.mark.parametrize("number", FOURTEEN)
@pytest.mark.slow(cases=3)
def test_the_fourteen_methods_of_dennis_and_wolkowicz(number):
    eta, ratio, once, weak = FOURTEEN[number]

    def naive(h, s, y, first, *_):
        a, b, c = abc(h, s, y)
        if ratio and (first or not once):
            h = h * (b / a if ratio == "b/a" else c / b)
        elif weak:
            h = weakly(weak, h, s, y)
        if eta in ("bfgs", "dfp"):
            return update(h, s, y, eta == "bfgs")
        return optimal(h, s, y, hat=eta == "omega-dual")

    scaling = "none" if not ratio else "first" if once else "every"
    method = Broyden(eta, scaling, ratio or "b/a", weak=weak)
    named = {10: "dennis-wolkowicz", 12: "sized-bfgs", 13: "sized-dfp"}
    follow(named.get(number, method), naive, own=number not in (2, 9, 13))


def test_self_scaled_broyden_in_its_own_parameters():
    def naive(h, s, y, first, *_):
        a, b, c = abc(h, s, y)
        mu = a * c / b**2 - 1
        least = min(1, a / b * (1 - np.sqrt(mu / (1 + mu))))
        theta = max((least - 1) / mu, min(1 / least, (b - c) / c))
        sigma, short = 1 + theta * mu, min(1, b / c)
        root = sigma ** (1 / (1 - N))
        tau = min(short * root, sigma) if theta <= 0 else short * min(root, 1 / theta)
        tau = a / b / sigma if first else tau
        return np.linalg.inv(update(np.linalg.inv(h), y, s, theta, tau))

    follow("ssbroyden", naive, steps=8)


def test_scaling_strategies():
    def later(scaling, ratio, c=1.0):
        q = rules.Scalars(jnp.ones(()), jnp.ones(()), lambda: jnp.asarray(c), N)
        return np.asarray(rules.later_ratio(scaling, q, np.array(ratio), (0.5, 3)))

    ratios = [0.1, 0.6, 2.0, 9.0]
    assert later("first", ratios) == 1
    assert later("every", ratios).tolist() == ratios
    assert later("clipped", ratios).tolist() == [0.5, 0.6, 2, 3]
    assert later("interval", ratios).tolist() == [1, 0.6, 2, 1]
    assert later("controlled", ratios, c=1.2).tolist() == [1, 1, 1, 1]
    assert later("controlled", ratios, c=3.0).tolist() == [1, 1, 2, 1]
    assert later("controlled", ratios, c=0.5).tolist() == [1, 0.6, 1, 1]


def test_functions_for_eta_and_scaling_and_the_guard_on_definiteness():
    def naive(h, s, y, first, *_):
        a, b, c = abc(h, s, y)
        gamma = c / b if first else 1.5
        return update(h, s, y, b / (b + 2 * gamma * a), gamma)

    method = Broyden(
        lambda a, b, c: b / (b + 2 * a), lambda a, b, c, k: jnp.where(k, 1.5, c / b)
    )
    follow(method, naive)
    critical = Broyden(lambda a, b, c: 1.01 * b * b / (b * b - a * c), "none")
    follow(critical, lambda h, s, y, *_: bfgs_update(h, s, y))


@pytest.mark.parametrize("secant", ["nonquadratic", "modified", "two-step"])
def test_secant_conditions(secant):
    seen = []

    def naive(h, s, y, first, decrease, g):
        rho = 1
        seen.append((s, y))
        if secant == "nonquadratic":
            rho = s @ y / (2 * (decrease + s @ g))
        elif secant == "modified":
            y = y + (3 * (2 * g - y) @ s + 6 * decrease) / (s @ s) * s
        elif not first:
            # The slopes at t = 1 of the parabolas through the last three points.
            times = [-np.linalg.norm(seen[-2][0]) / np.linalg.norm(s), 0, 1]
            s, y = (
                [2, 1, 0] @ np.polyfit(times, np.stack([-old, 0 * new, new]), 2)
                for old, new in zip(*seen[-2:], strict=True)
            )
        a, b, c = abc(h, s, y)
        return update(h, s, y, b / (b + np.sqrt(a * c)), rho * np.sqrt(c / a), rho)

    follow(Broyden("hoshino", "every", "sqrt(c/a)", secant=secant), naive)


def test_a_rejected_trial_gives_the_same_correction():
    s, y = next(pairs())
    g, method = np.ones(N), Broyden()
    decrease = -s @ (g + 0.4 * y)  # So (2.4) is 1 / (2 * 0.6).
    for moved in (True, False):
        pair = method.pair(s, y, g + moved * y, decrease=decrease, moved=moved)
        assert condition("nonquadratic", pair, None)[0].rho == pytest.approx(1 / 1.2)


def test_c_from_the_slopes_that_the_loop_gives():
    g, method = np.arange(1.0, N + 1), Broyden("bfgs", "every", "c/b")
    driver = Driver(method, g, scale=0.1)
    s = 0.7 * driver.d
    y = random_spd(N) @ s
    slopes = jnp.asarray(s @ g), jnp.asarray(s @ (g + y))
    pair = method.pair(s, y, g + y, t=0.7, slopes=slopes, own=True)
    h = update(0.1 * np.eye(N), s, y, gamma=10 * (s @ s) / (s @ y))
    np.testing.assert_allclose(
        jax.jit(lambda: method.step(driver.state, pair)[1])(), -h @ (g + y)
    )


def sr1_if_definite(h, s, y, *_):
    a, b, c = abc(h, s, y)
    return update(h, s, y, b / (b - a) if min(a, c) < b else 1)


@pytest.mark.parametrize(
    ("eta", "own", "naive"),
    [
        ("bfgs", True, lambda h, s, y, *_: update(h, s, y, 1)),
        ("dfp", False, lambda h, s, y, *_: update(h, s, y, 0)),
        ("sr1", True, sr1_if_definite),
    ],
)
def test_product_form(eta, own, naive):
    follow(Broyden(eta, "none", form="product"), naive, own, steps=6)


@pytest.mark.parametrize("form", ["inverse", "product"])
def test_the_direct_form_is_dual_to_the_inverse(form):
    def naive(h, s, y, first, decrease, g):
        (a, b, c), rho = abc(h, s, y), s @ y / (2 * (decrease + s @ g))
        eta = 1 if form == "product" else b / (b + np.sqrt(a * c))
        return update(h, s, y, eta, rho * np.sqrt(c / a), rho)

    eta = "bfgs" if form == "product" else "hoshino"
    method = Broyden(eta, "every", "sqrt(c/a)", secant="nonquadratic", form=form)
    method = method.prepare(Layout.of(np.ones(N))).for_search(trust_region=True)
    driver, h = follow(method, naive, own=False)
    times = method.model(driver.state, None).times
    np.testing.assert_allclose([times(row) for row in h], np.eye(N), atol=1e-9)


def test_descent_safeguard_turns_only_a_poor_direction():
    method = Broyden(initial=np.array([1, 1e-8]), descent=0.01)
    poor, good = np.array([1e-4, 1]), np.array([1.0, 1])
    driver = Driver(method, poor)
    hg = poor * method.initial
    turned = hg + 0.01 * np.linalg.norm(hg) * poor / np.linalg.norm(poor)
    np.testing.assert_allclose(driver.d, -turned)
    np.testing.assert_allclose(Driver(method, good).d, -good * method.initial)


@pytest.mark.parametrize(
    "name", [name for name, m in vmjax.METHODS.items() if isinstance(m, Broyden)]
)
@pytest.mark.slow(cases=4)
def test_quadratic_termination(name):
    matrix, g = random_spd(N), np.ones(N)
    driver = Driver(name, g)
    for _ in range(N):
        assert np.linalg.norm(g) > 1e-4
        t = -(g @ driver.d) / (driver.d @ matrix @ driver.d)
        s = t * driver.d
        g = g + matrix @ s
        driver.step(s, matrix @ s, g, t=t)
    assert np.linalg.norm(g) < 1e-10
