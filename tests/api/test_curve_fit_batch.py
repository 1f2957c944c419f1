"""`curve_fit_batch`, the Poisson likelihood, and the errors of a batch."""

import re
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import vmjax
from benchmarks.problems.spots import pixels, spot
from vmjax import Status, curve_fit, curve_fit_batch
from vmjax._api.batch import devices, threads
from vmjax._api.least_squares import curve_fit_batch as entry_point

RNG = np.random.default_rng(0)
T, P0 = np.linspace(0, 3, 12), np.array([2.0, 1.0, 0.0])
TRUTH = RNG.uniform([2, 1, 0], [4, 2, 1], (21, 3))


def decay(t, a, k, c, xp=jnp):
    return a * xp.exp(-k * t) + c


YS = decay(T, *TRUTH.T[..., None], xp=np) + 0.02 * RNG.normal(size=(21, 12))


def agree(fits, lane, t=T, y=None, **options):
    y, tight = YS[lane] if y is None else y, {"ftol": 1e-14, "xtol": 1e-14}
    expected = scipy.optimize.curve_fit(
        lambda *a: decay(*a, np), t, y, P0, **tight, **options
    )
    assert fits.success[lane]
    assert_allclose(fits.x[lane], expected[0], rtol=1e-5)
    assert_allclose(fits.covariance[lane], expected[1], rtol=1e-3)


@pytest.mark.parametrize("rate", [8, 1e4], ids=["poor", "for the rescue"])
@pytest.mark.slow(cases=1)
def test_a_memory_map_in_chunks_with_bad_lanes(rate, tmp_path, capsys, compilations):
    pytest.importorskip("tqdm")
    ys = np.lib.format.open_memmap(tmp_path / "y.npy", "w+", float, YS.shape)
    ys[:], starts = YS, np.tile(P0, (21, 1))
    ys[3, 5], starts[[7, 20], 1] = np.nan, rate
    fits = curve_fit_batch(decay, T, ys, starts, lanes=4, progress=True)
    assert "21/21" in capsys.readouterr().err
    assert fits.status[3] == Status.NOT_FINITE and fits.success.sum() == 20
    assert fits.nfev[7] > fits.nfev[6] and fits.state is None
    for lane in 0, 2, 4, 7, 19, 20:
        agree(fits, lane)
    assert_allclose(fits.residuals[9], decay(T, *np.array(fits.x[9]), np) - YS[9])
    assert "stderr" in repr(jax.tree.map(lambda leaf: leaf[1], fits))
    compilations.clear()
    again = curve_fit_batch(decay, T, ys[5:9], starts[5:9], lanes=4)
    assert not compilations
    assert_array_equal(again.x, fits.x[5:9])


def test_each_curve_has_its_own_x_sigma_and_gaps(monkeypatch):
    monkeypatch.setattr(entry_point, "_MAX_KEPT", 0)
    ts, sigma = T * RNG.uniform(0.9, 1.1, (21, 1)), RNG.uniform(1, 2, YS.shape)
    ys = np.where(np.arange(12) > 8 + np.arange(21)[:, None], np.nan, YS)
    fits = curve_fit_batch(decay, ts, ys, P0, x_axis=0, sigma=sigma, nan_policy="omit")
    assert fits.jacobian is None and fits.residuals is None
    for lane, m in (0, 9), (20, 12):
        agree(fits, lane, ts[lane, :m], ys[lane, :m], sigma=sigma[lane, :m])


def test_names_fixed_values_bounds_and_a_loss():
    start = {"k": 1.0, "c": TRUTH[:, 2], "a": 2.0}
    options = {"fixed": {"c": True}, "bounds": (0, {"k": 1.5}), "loss": "soft_l1"}
    fits = curve_fit_batch(decay, T, YS, start, f_scale=0.2, **options)
    assert fits.success.all() and fits.x["k"].max() == 1.5
    assert_array_equal(fits.x["c"], TRUTH[:, 2])
    one = curve_fit(decay, T, YS[4], start | {"c": TRUTH[4, 2]}, f_scale=0.2, **options)
    for key in start:
        assert_allclose(fits.x[key][4], one.x[key])
        assert_allclose(fits.stderr[key][4], one.stderr[key])


@pytest.mark.parametrize(("method", "traced"), [("lm", False), (None, True)])
@pytest.mark.slow(cases=1)
def test_a_named_method_and_a_traced_call(method, traced):
    def fit(ys):
        return curve_fit_batch(decay, T, ys, P0, method=method)

    agree((jax.jit(fit) if traced else fit)(YS), 5)


def test_each_device_takes_chunks_and_threads_keep_the_settings(monkeypatch):
    monkeypatch.setattr(threads, "workers", lambda: jax.devices()[:2])
    with jax.enable_x64(False):
        fits = curve_fit_batch(decay, T, YS, P0, lanes=2)
        assert fits.success.all() and fits.x.dtype == np.float32
        assert_allclose(fits.x, TRUTH, atol=0.2)


def test_chunks_run_at_once_and_an_error_ends_them():
    both, seen = threading.Barrier(2, timeout=20), []

    def collect(i, value):
        both.wait()
        seen.append(value)

    threads.share_out(lambda i, _: i * i, collect, 6, [None, None])
    assert sorted(seen) == [0, 1, 4, 9, 16, 25]
    with pytest.raises(ZeroDivisionError):
        threads.share_out(lambda i, _: 1 / (i - 3), lambda *_: None, 99, [None, None])


def test_minimize_batch_on_three_cores(monkeypatch):
    one, centres, calls = jax.devices()[:1], np.linspace(-1, 1, 200), []
    on_cores = devices._solve_on_cores
    monkeypatch.setattr(jax, "local_devices", lambda **_: one)
    monkeypatch.setattr(threads, "cores", lambda: 3)
    monkeypatch.setattr(
        devices, "_solve_on_cores", lambda *a: calls.append(a[-1]) or on_cores(*a)
    )
    result = vmjax.minimize_batch(
        lambda x, c: jnp.cosh(x - c), 2.0, (centres,), in_axes=(None, 0), gtol=1e-9
    )
    assert calls == [3] and result.success.all()
    assert_allclose(result.x, centres, atol=1e-8)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"ydata": YS[0]}, ValueError, "leading axis of curves"),
        ({"ydata": [[1, 2], [3]]}, ValueError, "Pad curves"),
        ({"p0": TRUTH[:5]}, ValueError, r"p0 has shape \(5, 3\).*21 curves"),
        ({"x_axis": 0}, ValueError, r"xdata has shape \(12,\)"),
        ({"x_axis": 1}, ValueError, "x_axis must be"),
        ({"sigma": np.ones(5)}, ValueError, r"sigma has shape \(5,\)"),
        ({"lanes": 0}, ValueError, "lanes"),
        ({"history": True}, TypeError, "no history"),
        ({"maxfevs": 3}, TypeError, "maxfev"),
    ],
)
def test_wrong_calls(options, error, words):
    with pytest.raises(error, match=words):
        curve_fit_batch(**{"model": decay, "xdata": T, "ydata": YS, **options})


def test_a_sigma_that_can_be_read_in_two_ways():
    with pytest.warns(UserWarning, match="as many curves as points"):
        fits = curve_fit_batch(decay, T, YS[:12], P0, sigma=1 + T)
    agree(fits, 1, sigma=1 + T)


def test_errors_of_a_batch_with_a_singular_lane_and_none_by_a_large_svd():
    fit = curve_fit(decay, T, YS[0], P0)
    jacobian = np.asarray(fit.jacobian)
    twice = np.column_stack([jacobian[:, 0], jacobian[:, 1], 2 * jacobian[:, 1]])
    fits = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), fit)
    object.__setattr__(fits, "jacobian", np.stack([jacobian, twice]))
    found, part = fits.unscaled_covariance, jacobian[:, :2]
    assert_allclose(found[0], np.linalg.inv(jacobian.T @ jacobian))
    assert_allclose(found[1, 0, 0], np.linalg.inv(part.T @ part)[0, 0])
    assert_array_equal(np.isinf(fits.stderr), [[0, 0, 0], [0, 1, 1]])

    object.__setattr__(fits, "jacobian", np.ones((2, 49, 3)))
    exported = jax.export.export(jax.jit(lambda f: f.stderr), platforms=["cuda"])(fits)
    shapes = re.findall(r"gesvd.*? : \(tensor<\d+x(\w+)xf64>", exported.mlir_module())
    assert set(shapes) == {"3x3"}


BINS = np.linspace(0, 8, 40)
COUNTS = np.random.default_rng(1).poisson(decay(BINS, 12, 0.8, 0.3, np))


def by_likelihood(y=COUNTS, t=BINS):
    """The minimum of the negative log likelihood, and the inverse Fisher matrix."""

    def slopes(p):
        return np.array([np.exp(-p[1] * t), -p[0] * t * np.exp(-p[1] * t), t**0])

    def both(p):
        mu = decay(t, *p, np)
        return np.sum(mu - y * np.log(mu)), slopes(p) @ (1 - y / mu)

    options = {"jac": True, "bounds": [(0.01, 99)] * 3, "tol": 1e-15}
    p = scipy.optimize.minimize(both, [12, 0.8, 0.3], **options).x
    return p, np.linalg.inv(slopes(p) / decay(t, *p, np) @ slopes(p).T)


@pytest.mark.parametrize("p0", [[10, 1, 1], [30, 0.2, 5]])
@pytest.mark.slow(cases=1)
def test_poisson_is_the_maximum_likelihood(p0):
    """From the second start, a full step makes the model negative."""
    assert (COUNTS == 0).sum() > 10
    fit = curve_fit(decay, BINS, COUNTS, p0, likelihood="poisson")
    p, covariance = by_likelihood()
    assert fit.success and fit.aux is None
    assert_allclose(fit.x, p, rtol=1e-6)
    assert_allclose(fit.covariance, covariance, rtol=1e-5)
    mu = decay(BINS, *p, np)
    assert_allclose(fit.cost, scipy.special.kl_div(COUNTS, mu).sum())


def test_poisson_in_a_float32_batch_with_gaps_and_a_negative_count():
    ys = np.tile(COUNTS, (3, 1)).astype(np.float32)
    ys[1, 30:], ys[2, 4] = np.nan, -1
    options = {"likelihood": "poisson", "nan_policy": "omit"}
    fits = curve_fit_batch(decay, BINS, ys, np.float32([10, 1, 1]), **options)
    assert fits.status[2] == Status.NOT_FINITE
    for lane, m in (0, 40), (1, 30):
        p, covariance = by_likelihood(COUNTS[:m], BINS[:m])
        assert_allclose(fits.x[lane], p, rtol=1e-4)
        assert_allclose(fits.covariance[lane], covariance, rtol=1e-3)


def test_poisson_where_the_model_underflows_or_equals_the_count():
    def peak(at, height, x, y, width):
        return spot(at, height, x, y, width, 0)

    at = np.hstack([pixels(5), [[90], [90]]])
    y = spot(at.astype(float), 50, 2, 2.2, 1, 0, np)
    fit = curve_fit(peak, at, y, [40, 2, 2, 1.2], likelihood="poisson")
    assert y[-1] == 0 and fit.success and np.isfinite(fit.stderr).all()
    assert_allclose(fit.x, [50, 2, 2.2, 1], rtol=1e-11)
    constant = curve_fit(lambda t, c: c, T, np.arange(12), likelihood="poisson")
    assert_allclose([constant.x[0], constant.stderr[0] ** 2], [5.5, 5.5 / 12])


def test_poisson_with_a_supplied_jacobian():
    def jac(t, a, k, c):
        return jnp.stack([jnp.exp(-k * t), -a * t * jnp.exp(-k * t), t**0], axis=1)

    fit = curve_fit(decay, BINS, COUNTS, [10, 1, 1], jac=jac, likelihood="poisson")
    assert fit.success
    for found, expected in zip(fit, by_likelihood(), strict=True):
        assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sigma": 1}, "no sigma"),
        ({"loss": "huber"}, "no robust loss"),
        ({"ydata": np.where(BINS == 0, -1, COUNTS)}, "ydata is negative in row 0"),
        ({"likelihood": "Poisson"}, "Did you mean 'poisson'"),
    ],
)
def test_wrong_poisson_calls(options, words):
    with pytest.raises(ValueError, match=words):
        curve_fit(decay, BINS, **{"ydata": COUNTS, "likelihood": "poisson", **options})


def test_a_robust_loss_with_float32_parameters_and_a_wider_model(standard_promotion):
    def model(_, *p):
        return decay(T, *p)

    start = P0.astype(np.float32)
    fits = curve_fit_batch(model, T, YS[:2], start, loss="huber")
    expected = scipy.optimize.curve_fit(
        lambda *a: decay(*a, np), T, YS[1], P0, method="trf", loss="huber"
    )
    assert fits.success.all()
    assert_allclose(fits.x[1], expected[0], rtol=1e-3)
