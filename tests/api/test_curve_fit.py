"""`curve_fit`, against SciPy's."""

import pickle

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

from vmjax import Bounds, curve_fit, curve_fit_batch

T = np.array([0, 0.1, 0.3, 1, 3, 10, 30, 100])
SIGMA, INDEX = 0.5 + 0.1 * np.arange(8), np.arange(8)
MATRIX = np.outer(SIGMA, SIGMA) * 0.5 ** np.abs(INDEX[None] - INDEX[:, None])


def hill(d, top, half, power):
    """At d = 0 its derivatives are 0 * inf."""
    return top * (d / half) ** power / (1 + (d / half) ** power)


Y = hill(T, 90, 2.5, 0.7) + np.sin(2.4 * INDEX**2 + 1)


def line(t, a, b):
    return a + b * t


def agree(result, t=T, y=Y, **options):
    tight = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}
    expected = scipy.optimize.curve_fit(hill, t, y, [90, 2, 1], **tight, **options)
    popt, pcov = result
    assert result.success
    assert_allclose(popt, expected[0], rtol=1e-6)
    assert_allclose(pcov, expected[1], rtol=1e-4)
    assert_allclose(result.stderr, np.sqrt(np.diag(pcov)))


@pytest.mark.parametrize("absolute_sigma", [False, True])
@pytest.mark.parametrize("sigma", [0.1, SIGMA], ids=np.ndim)
def test_sigma(sigma, absolute_sigma):
    options = {"sigma": sigma, "absolute_sigma": absolute_sigma}
    agree(curve_fit(hill, T, list(Y), method="trf", **options), **options)


def test_scipys_call():
    tuning = {"x_scale": "jac", "epsfcn": 1e-9, "verbose": 0, "maxfev": 0}
    agree(curve_fit(f=hill, xdata=T, ydata=Y, sigma=1, nan_policy=None, **tuning))
    in_order = [90, 2, 1], SIGMA, True, True, (-np.inf, np.inf), "trf", "2-point"
    agree(curve_fit(hill, T, Y, *in_order), sigma=SIGMA, absolute_sigma=True)


def test_gtol_has_no_units():
    popt, _ = curve_fit(hill, T, 1e-7 * Y, [1e-5, 1, 1], sigma=1, gtol=1e-8)
    assert_allclose(popt, [88.24900e-7, 2.380380, 0.722811], rtol=1e-6)


def test_full_output():
    popt, pcov, info, message, code = curve_fit(hill, T, Y, sigma=SIGMA, full_output=1)
    assert (message, code) == ("Converged.", 1) and info["nfev"] > 1
    assert_allclose(info["fvec"], (hill(T, *np.asarray(popt)) - Y) / SIGMA, rtol=1e-9)
    r = np.triu(info["fjac"].T[:3])[:, np.argsort(info["ipvt"])]
    assert_allclose(np.linalg.inv(r.T @ r) * sum(info["fvec"] ** 2) / 5, pcov)
    assert_allclose(info["qtf"], 0, atol=1e-6)


def test_a_failed_fit_warns_as_it_is_unpacked():
    fit = curve_fit(hill, T, Y, sigma=1, maxfev=2)
    with pytest.warns(scipy.optimize.OptimizeWarning, match="Raise maxfev") as caught:
        _, _ = fit
        fit[0]
    assert [warning.filename for warning in caught] == [__file__] * 2
    _, pcov = jax.jit(tuple)(fit)
    assert pcov.shape == (3, 3)


def test_an_infinite_predictor_is_named_if_it_ends_the_fit():
    with pytest.warns(UserWarning, match="xdata is infinite in row 7"):
        assert not curve_fit(hill, np.where(T > 99, np.inf, T), Y, sigma=1).success


def test_other_gaps_need_no_compilation(compilations):
    for gaps in (1, 3):
        compilations.clear()
        fit = curve_fit(line, T, np.where(gaps > INDEX, np.nan, Y), nan_policy="omit")
    assert not compilations
    assert_allclose(fit.x[::-1], np.polyfit(T[3:], Y[3:], 1))


def test_an_undetermined_fit_warns_as_it_is_unpacked():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="not determine top, half"):
        _, _ = curve_fit(hill, np.full(8, 2.0), Y, sigma=1)
    with pytest.warns(scipy.optimize.OptimizeWarning, match="no more data points"):
        popt, _ = curve_fit(line, [1, 2], [3, 4])
    assert_allclose(popt, [2, 1])


def test_derivatives_by_rows_with_a_row_omitted():
    def jac(t, a, b):
        return [np.ones_like(t), t - t.mean()]

    def model(t, a, b):
        return line(t - t.mean(), a, b)

    y = np.where(INDEX == 7, np.nan, Y)
    fit = curve_fit(model, T, y, jac=jac, col_deriv=True, nan_policy="omit")
    assert_allclose(fit.x[::-1], np.polyfit(T[:7] - T[:7].mean(), Y[:7], 1))


@pytest.mark.usefixtures("standard_promotion")
@pytest.mark.parametrize("p0", [None, [1, 1]])
def test_complex_data_for_real_parameters(p0):
    with pytest.raises(UserWarning, match=r"ydata is complex.*p0"):
        curve_fit(line, T, Y + 1j * T, p0)


def test_power_of_zero():
    popt, _ = curve_fit(hill, T, Y, [100, 1, 1], sigma=1)
    assert_allclose(popt, [88.24900, 2.380380, 0.722811], rtol=1e-6)


def test_pandas_columns_and_a_pickle():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"t": T, "y": Y, "s": SIGMA}, index=INDEX[::-1] + 5)
    result = curve_fit(hill, frame.t, frame.y, (1, 1, 1), sigma=frame.s)
    agree(pickle.loads(pickle.dumps(result)), sigma=SIGMA)
    whole = curve_fit(lambda f, *p: hill(f["t"], *p), frame, Y, [1, 1, 1], sigma=SIGMA)
    assert_array_equal(whole[0], result.x)


def test_bounds_fixed_values_several_predictors_and_the_table():
    def plane(x, a, b, c, unseen, held):
        return a + b * x[0] + c * x[1] + unseen * 0 + held * x[0] ** 2

    x, y = (INDEX, np.cos(T)), 1 + 2 * INDEX + 3 * np.cos(T) + SIGMA**2 / 10
    p0 = {"a": 1, "b": 1, "c": 1, "unseen": 1, "held": 0}
    bounds = 0, dict.fromkeys(p0) | {"c": 2.5}
    result = curve_fit(plane, x, y, p0, bounds=bounds, fixed={"held": True})
    assert result.success and result.x["c"] == 2.5 and result.x["held"] == 0
    expected = np.polyfit(INDEX, y - 2.5 * x[1], 1)
    assert_allclose([result.x["b"], result.x["a"]], expected)
    assert result.stderr["held"] == 0 and result.jacobian.shape == (8, 5)
    assert_array_equal(result.covariance[3], 0)
    rows = {row.split()[0]: row for row in repr(result).splitlines()}
    assert rows["c"].endswith("on a bound") and rows["held"].endswith("fixed")
    assert "not determined" in rows["unseen"] and len(rows["a"].split()) == 3


def test_missing_rows_leave_the_fit_and_the_degrees_of_freedom():
    t, y = np.where(T == 3, np.nan, T), np.where(T == 0, np.nan, Y)
    kept = ~np.isnan(t + y)
    result = curve_fit(hill, t, y, [80, 2, 1], sigma=MATRIX, nan_policy="omit")
    agree(result, T[kept], Y[kept], sigma=MATRIX[kept][:, kept])
    assert_array_equal(result.residuals[~kept], 0)
    assert "half" in repr(result)


def test_robust_errors_match_the_spread_in_a_ragged_batch():
    @jax.jit
    @jax.vmap
    def fit(t, y):
        result = curve_fit(line, t, y, loss="huber", nan_policy="omit")
        return result.x, result.stderr, result.success

    t = np.tile(np.pad(np.linspace(0, 1, 50), (0, 60), constant_values=np.nan), (60, 1))
    draws = np.random.default_rng(0).normal(size=t.shape)
    for noise in 0.1, 2, 500, 1e5:
        x, stderr, success = fit(t, 1e4 + 2e4 * t + noise * draws)
        ratio = np.median(stderr, axis=0) / np.std(x, axis=0)
        assert success.all() and np.all((ratio > 0.7) & (ratio < 1.4))
    assert not fit(t, t * np.nan)[2].any()


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"ydata": Y[:, None]}, ValueError, r"\(8,\).*\(8, 1\)"),
        (
            {"ydata": np.where(INDEX % 4 == 2, np.nan, Y)},
            ValueError,
            "NaN in rows 2, 6",
        ),
        (
            {"xdata": np.where(INDEX == 4, np.nan, T)},
            ValueError,
            "xdata is NaN in row 4",
        ),
        ({"ydata": Y * np.inf}, ValueError, "infinite"),
        ({"ydata": []}, ValueError, "ydata must be"),
        ({"ydata": Y * np.nan, "nan_policy": "omit"}, ValueError, "nothing is left"),
        ({"nan_policy": "omitt"}, ValueError, "Did you mean 'omit'"),
        ({"sigma": SIGMA[1:]}, ValueError, r"\(7,\)"),
        ({"sigma": T}, ValueError, "not positive in row 0"),
        ({"sigma": -MATRIX}, ValueError, "positive definite"),
        ({"p0": [1, 1]}, TypeError, "power"),
        ({"p0": {"top": 1, "rat": 1, "power": 1}}, TypeError, "rat"),
        ({"model": lambda t, *p: t}, ValueError, "Give p0"),
        ({"fixed": {"rat": True}}, ValueError, "rat"),
        ({"jac": lambda t, *p: t}, ValueError, r"\(8, 3\)"),
        ({"args": (1,)}, TypeError, "close over"),
        ({"f": hill}, TypeError, "only one"),
        ({"maxfevs": 9}, TypeError, "curve_fit has no option 'maxfevs'.*'maxfev'"),
        ({"gtol": -1}, ValueError, "gtol"),
        ({"nan_policy": "propagate"}, ValueError, "'omit'"),
    ],
)
def test_wrong_calls(options, error, words):
    with pytest.raises(error, match=words):
        curve_fit(**{"model": hill, "xdata": T, "ydata": Y, **options})


@pytest.mark.parametrize(
    ("loss", "traced"), [("linear", False), ("linear", True), ("soft_l1", True)]
)
@pytest.mark.slow(cases=1)
def test_a_position_with_a_large_offset_does_not_stop_the_rest_in_float32(loss, traced):
    def peak(t, height, position, width):
        return height / (1 + ((t - position) / width) ** 2)

    t = np.float32(5e9 + np.linspace(-1e6, 1e6, 150)).astype(float)
    noise = 0.05 * np.random.default_rng(0).normal(size=(20, t.size))
    spectra = peak(t, 2, 5.00012e9, 8e4) + noise
    options = {"sigma": np.full(t.size, 0.05), "loss": loss, "method": "trf"}

    def fit(y):
        return curve_fit(peak, t, y, [1, 5.0001e9, 1e5], **options)

    with jax.enable_x64(False):
        if traced:
            fits = jax.jit(jax.vmap(fit))(spectra)
        else:
            fits = curve_fit_batch(peak, t, spectra, [1, 5.0001e9, 1e5], **options)
        widths, errors = np.asarray(fits.x[:, 2]), np.asarray(fits.stderr[:, 2])
    expected = [
        scipy.optimize.curve_fit(peak, (t - 5e9) / 1e4, y, [2, 12, 8], **options)[0][2]
        for y in spectra
    ]
    assert fits.success.all()
    # float32 holds the position itself to a fifth of its standard error.
    assert max(abs(widths - 1e4 * np.array(expected)) / errors) < 0.2
    with pytest.raises(IndexError, match="one fit of a batch"):
        fits[5]


def test_known_errors_allow_for_what_a_robust_loss_gives_up():
    """Huber's loss at 1.345 standard deviations has an efficiency of 95%."""
    options = {"sigma": 2, "absolute_sigma": True, "loss": "huber", "f_scale": 1.345}
    fit = curve_fit(line, T, line(T, 1, 1) + 4 * np.sin(INDEX**2), **options)
    assert_allclose(fit.covariance, fit.unscaled_covariance / 0.95, rtol=1e-3)


@pytest.mark.parametrize("p0", [None, {"b": 0.0, "a": 1.0}, [1, 0]], ids=type)
@pytest.mark.slow(cases=1)
def test_bounds_by_name(p0):
    fit = curve_fit(line, T, Y, p0, bounds=Bounds(None, {"b": 0.25}))
    found = (fit.x["a"], fit.x["b"]) if isinstance(p0, dict) else fit.x
    assert_allclose(found, [np.mean(Y - 0.25 * T), 0.25])
    with pytest.raises(ValueError, match=r"bounds names \['c'\]"):
        curve_fit(line, T, Y, p0, bounds=({"c": 0}, None))
