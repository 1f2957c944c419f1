"""The default fit's first stage, its check, and the hand-over to the rescue."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.problems.spots import PEAKS_AT, rough_peaks, two_peaks
from vmjax import Status, curve_fit, least_squares
from vmjax._api.least_squares import descent, posing
from vmjax._jax.gathered import only_where
from vmjax._linalg.small.sweep import sweep

T = np.linspace(0, 3, 30)
Y = 3 * np.exp(-2 * T) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=30)
P0 = np.array([2.0, 1.0, 0.0])
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "jac": "3-point"}


def decay(t, a, k, c, xp=jnp):
    return a * xp.exp(-k * t) + c


def by_scipy(y=Y, **options):
    def residuals(p):
        return decay(T, *p, xp=np) - y

    return scipy.optimize.least_squares(residuals, P0, **TIGHT, **options)


@pytest.fixture
def no_rescue(monkeypatch):
    def refuse(*_):
        raise AssertionError("The rescue was traced.")

    monkeypatch.setattr(posing, "assemble", refuse)


@pytest.mark.parametrize("n", [1, 4, 14])
@pytest.mark.parametrize("call", [sweep, jax.jit(sweep, static_argnums=1)])
def test_sweep(call, n):
    s = np.random.default_rng(0).normal(size=(n + 1, 40))
    a, swept = s @ s.T, np.asarray(call(s @ s.T, n))
    assert_allclose(-swept[:n, :n], np.linalg.inv(a[:n, :n]), atol=1e-14)
    assert_allclose(swept[n, :n], np.linalg.solve(a[:n, :n], a[n, :n]))
    assert np.isnan(call(-a, n)[n]).all()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bounds": ([0, 0, -1], [9, 1.5, 1])},
        {"loss": "soft_l1", "f_scale": 0.05},
        {"ftol": 1e-12},
        {"gtol": 1e-9},
    ],
    ids=lambda options: "-".join(options),
)
def test_an_ordinary_fit_needs_no_rescue(options, no_rescue):
    fit = least_squares(lambda p: decay(T, *p) - Y, P0, **options)
    expected = by_scipy(**{k: v for k, v in options.items() if "tol" not in k})
    assert fit.success and fit.nfev < 25
    assert_allclose(fit.x, expected.x, rtol=1e-6)
    assert_allclose(fit.cost, expected.cost)


def test_a_new_size_compiles_two_programs_and_new_data_none(compilations, no_rescue):
    fit = curve_fit(decay, T, Y, P0)
    assert fit.success and fit.stderr.shape == (3,)  # Each compiles a little, once.
    compilations.clear()
    _, pcov = curve_fit(decay, T[:23], Y[:23], P0)
    assert len(compilations) == 2
    expected = scipy.optimize.curve_fit(lambda *a: decay(*a, np), T[:23], Y[:23], P0)
    assert_allclose(pcov, expected[1], rtol=1e-3)
    assert curve_fit(decay, T[:23], 2 * Y[:23], P0).success and len(compilations) == 2


def test_the_form_for_accelerators_takes_the_same_steps(monkeypatch):
    def ends():
        def first_stage(y):
            bounds = 0, [9, 1.3]
            posed = posing.pose(lambda p: decay(T, *p, 0) - y, P0[:2], bounds=bounds)
            return posed.stages().descend()[0]

        return jax.jit(first_stage)

    arrays, curves = ends(), (Y, Y - 0.5, Y + np.sin(5 * T) / 2, Y * np.nan)
    expected = list(map(arrays, curves))
    monkeypatch.setattr(descent, "has_accelerator_compiler", lambda: True)
    monkeypatch.setattr(descent, "lax", SimpleNamespace(**vars(jax.lax)))
    descent.lax.platform_dependent = lambda cpu, default: default()
    for found, end in zip(map(ends(), curves), expected, strict=True):
        assert (found.status, found.nfev) == (end.status, end.nfev)
        assert_allclose(found.x, end.x, rtol=1e-12)


def test_a_looser_tolerance_ends_sooner(no_rescue):
    def fit(**options):
        return least_squares(lambda p: decay(T, *p) - Y, P0, **options)

    for options in {"ftol": 1e-3}, {"xtol": 1e-3}, {"gtol": 1e-3}:
        assert fit(**options).success and fit(**options).nfev < fit().nfev
    assert abs(fit(gtol=1e-3).jac).max() <= 1e-3


def test_going_on_from_any_iteration_takes_the_same_steps(no_rescue):
    y = Y + np.sin(5 * T) / 2  # Large residuals, so that steps are corrected.
    whole = curve_fit(decay, T, y, P0)
    for nit in range(1, int(whole.nit)):
        first = curve_fit(decay, T, y, P0, maxiter=nit)
        second = curve_fit(decay, T, y, first.x, state=first.state, maxiter=1)
        assert first.status == Status.MAXITER
        assert_array_equal(second.x, curve_fit(decay, T, y, P0, maxiter=nit + 1).x)
    assert_allclose(whole.x, by_scipy(y).x, rtol=1e-6)


def test_many_variables_and_many_points_in_float32(no_rescue):
    t = np.linspace(-1, 1, 50_001)
    design = np.polynomial.chebyshev.chebvander(t, 13).astype(np.float32)
    y = (np.exp(t) + np.sin(1e4 * t) / 10).astype(np.float32)
    for n in 3, 14:
        part = design[:, :n]
        fit = least_squares(lambda p, a: a @ p - y, np.zeros(n, np.float32), part)
        assert fit.success
        assert_allclose(fit.x, np.linalg.lstsq(part.astype(float), y)[0], atol=2e-6)


def test_two_peaks_do_not_merge():
    """Projection from the start puts both at 7.84, with heights near +-1370."""
    truth, ripple = [4, 7, 2, 6, 1, 1], np.sin(np.arange(21.0) ** 2)
    y = two_peaks(PEAKS_AT, *truth, xp=np) + 0.01 * ripple
    fit = curve_fit(two_peaks, PEAKS_AT, y, [3.5, 6.5, 3, 3, 1.5, 1])
    assert_allclose(fit.x, truth, rtol=0.02)


@pytest.mark.parametrize("count", [20, 376])
@pytest.mark.slow(cases=1)
def test_rough_starts_of_two_peaks_end_as_well_as_with_scipy(count):
    ours = theirs = 0
    for y, start, truth in rough_peaks(count):
        best, found = (
            scipy.optimize.least_squares(
                lambda p, y=y: two_peaks(PEAKS_AT, *p, xp=np) - y, x, method="lm"
            ).cost
            for x in (truth, start)
        )
        ours += bool(curve_fit(two_peaks, PEAKS_AT, y, start).cost <= 1.001 * best)
        theirs += found <= 1.001 * best
    assert ours >= theirs


def test_frozen_variables_keep_their_start_through_the_rescue():
    def residuals(p, t):
        width, level = jax.lax.stop_gradient((p["width"], p["level"]))
        return decay(t, p["a"], p["k"], 0) + level + jnp.exp(-t / width) / 9 - Y

    start = {"a": 1.0, "k": 1.0, "width": 0.7, "level": 0.4, "unused": 0.3}
    for unit in 1.0, 1e-6:  # With the second, k is insensitive too.
        start["width"] = 0.7 * unit
        fit = least_squares(residuals, start, T * unit)
        assert fit.success
        assert all(fit.x[key] == start[key] for key in ("width", "level", "unused"))
        rest = Y - 0.4 - np.exp(-T / 0.7) / 9
        best = scipy.optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), T, rest)[0]
        assert_allclose([fit.x["a"], fit.x["k"] * unit], best, rtol=1e-4)


def test_only_the_lanes_that_want_it_get_the_work():
    def root(x):
        return only_where(x > 0, lambda _: (jnp.sqrt(x), x > 0), (x, jnp.bool_(False)))

    x = np.random.default_rng(0).normal(size=(2, 700))
    for function, given in [
        (root, x[0, 0]),
        (jax.vmap(root), x[0]),  # more than one group
        (jax.vmap(root), -abs(x[0])),
        (jax.vmap(jax.vmap(root)), x),
    ]:
        found, done = jax.jit(function)(given)
        assert_allclose(found, np.where(given > 0, abs(given) ** 0.5, given))
        assert_array_equal(done, given > 0)
