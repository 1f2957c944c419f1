"""SciPy code that runs unchanged, with JAX's 64-bit mode off."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import rosen, rosen_der

import vmjax
from tests.support import START, random_spd, rosenbrock

BOX = [(None, 0.5), (-1, None)]


@pytest.fixture(autouse=True)
def _default_precision():
    with jax.enable_x64(False):
        yield
        assert jnp.ones(1).dtype == np.float32


def minimize(fun=rosen, x0=START, method=None, **options):
    return optimize.minimize(fun, x0, method=vmjax.as_scipy(method), **options)


@pytest.mark.parametrize("jac", ["callable", True, None, "3-point"])
@pytest.mark.slow(cases=1)
def test_numpy_objectives_with_every_kind_of_gradient(jac):
    calls = []

    def fun(x, shift, name):
        assert type(x) is np.ndarray and x.dtype == np.float64 and name == "a"
        calls.append(x)
        x -= shift  # It may spoil its argument.
        return (rosen(x), rosen_der(x)) if jac is True else np.array([rosen(x)])

    given = (
        (lambda x, shift, _: list(rosen_der(x - shift))) if jac == "callable" else jac
    )
    result = minimize(fun, np.float32([0, 3]), args=(2, "a"), jac=given, tol=1e-6)
    assert isinstance(result, optimize.OptimizeResult)
    assert set(result) == set(optimize.minimize(rosen, START))
    assert result.success is True and result.status == 0 and result.nfev == len(calls)
    assert type(result.x) is np.ndarray and result.x.dtype == np.float64
    np.testing.assert_allclose(result.x, 3, atol=1e-6)
    assert result.fun == rosen(result.x - 2) and np.abs(result.jac).max() <= 1e-6


def test_a_jax_objective_is_differentiated_where_it_can_be():
    with jax.enable_x64(True):
        exact = minimize(rosenbrock, tol=1e-11)
        mixed = minimize(lambda x: jnp.asarray(rosen(np.asarray(x))))
    assert exact.success and exact.nfev == exact.njev + 1
    np.testing.assert_allclose(exact.x, 1, atol=1e-10)
    assert mixed.success and mixed.nfev > 3 * mixed.njev


@pytest.mark.parametrize("form", ["array", "float", "float with jac"])
@pytest.mark.slow(cases=1)
def test_the_users_code_runs_under_the_users_settings(form):
    def draws():
        return jax.random.normal(jax.random.key(0), (5, 2))

    @jax.jit
    def loss(x):
        def add(total, draw):
            return total + jnp.sum(jnp.cosh(x - draw)), None

        return jax.lax.scan(add, jnp.float32(0), draws())[0]

    fun = loss if form == "array" else lambda x: float(loss(x))
    jac = jax.jit(jax.grad(loss)) if "jac" in form else None
    seen = []
    result = minimize(fun, jac=jac, callback=lambda _: seen.append(draws()))
    up, down = (np.exp(sign * np.array(draws())).sum(0) for sign in (1, -1))
    assert result.success and result.x.dtype == np.float64
    np.testing.assert_allclose(result.x, np.log(up / down) / 2, atol=1e-3)
    np.testing.assert_array_equal(seen[0], draws())


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        (BOX, [0.5, 0.25]),
        (([-2, 0.5], [-1, 2]), [0.5, 0.25]),
        (optimize.Bounds([-2, -1], [0.5, np.inf]), [0.5, 0.25]),
        ([(0.3, 0.3), (None, None)], [0.3, 0.09]),
        ([(0.3, 0.3 + 1e-9), (0.1, 0.1)], [0.3 + 1e-9, 0.1]),
    ],
)
def test_differences_stay_inside_the_bounds(bounds, expected):
    seen = []
    result = minimize(lambda x: seen.append(x) or rosen(x), [5, -5], bounds=bounds)
    assert result.success and result.x[0] == expected[0]
    np.testing.assert_allclose(result.x, expected, atol=1e-6)
    pairs = np.c_[bounds.lb, bounds.ub] if hasattr(bounds, "lb") else bounds
    lower, upper = np.array(pairs, float).T
    assert not np.any((seen < lower) | (seen > upper))


def test_large_and_coarse_values_succeed_as_with_lbfgsb():
    for fun in (lambda x: 1e9 * rosen(x) + 1e9, lambda x: np.float32(rosen(x) + 1)):
        result = minimize(fun, bounds=BOX)
        assert result.success
        np.testing.assert_allclose(result.x, [0.5, 0.25], atol=1e-3)


def test_both_styles_of_callback():
    points = []
    options = {"return_all": True}
    result = minimize(jac=rosen_der, callback=points.append, options=options)
    assert len(points) == result.nit
    np.testing.assert_array_equal([START, *points], result.allvecs)
    np.testing.assert_array_equal(points[-1], result.x)

    def stop(intermediate_result):
        assert intermediate_result.fun == rosen(intermediate_result.x)
        if np.array_equal(intermediate_result.x, points[2]):
            raise StopIteration

    result = minimize(jac=rosen_der, callback=stop)
    assert (result.status, result.success, result.nit) == (99, False, 3)


@pytest.mark.parametrize("error", [KeyError("mine"), StopIteration(), TypeError()])
def test_an_exception_reaches_the_caller_as_itself(error):
    def fun(x):
        if x[0] > 0:
            raise error
        return rosen(x)

    with pytest.raises(type(error)) as raised:
        minimize(fun)
    assert raised.value is error


def test_options(capsys):
    def solve(**options):
        return minimize(jac=rosen_der, options=options)

    plain = solve(iprint=-1, workers=None)
    assert (solve(maxiter=4).status, solve(maxiter=4).nit) == (1, 4)
    assert (solve(maxfun=7).status, solve(maxfun=7).nfev) == (1, 7)
    for loose in ({"gtol": 1e-1}, {"ftol": 1e-4}, {"xrtol": 1e-2}):
        result = solve(**loose)
        assert result.success and result.nit < plain.nit
    assert np.abs(solve(norm=1, gtol=1e-3).jac).sum() <= 1e-3
    assert minimize(jac=rosen_der, tol=1, options={"gtol": 1e-5}).nit == plain.nit
    assert solve(c1=1e-3, c2=0.1, maxls=20).nit < plain.nit
    assert not capsys.readouterr().out
    solve(disp=True)
    assert "Converged" in capsys.readouterr().out

    seen = []
    minimize(lambda x: seen.append(x) or rosen(x), options={"eps": 0.25, "maxiter": 0})
    np.testing.assert_allclose(seen[1:] - START, 0.25 * np.eye(2))
    with pytest.warns(optimize.OptimizeWarning, match="colour"):
        solve(colour=1)
    with pytest.warns(RuntimeWarning, match="Hessian") as seen:
        minimize(hess=optimize.rosen_hess)
    assert seen[0].filename == __file__


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.slow(cases=1)
def test_hess_inv_as_matrix_and_as_operator(dense):
    a = random_spd(2)
    inverse, v = np.linalg.inv(a), np.array([1.0, 2.0])
    options = {"hess_inv0": inverse} if dense else {"maxcor": 3, "gtol": 1e-12}
    result = minimize(lambda x: (x @ a @ x / 2, a @ x), jac=True, options=options)
    assert isinstance(result.hess_inv, np.ndarray) == dense
    if dense:
        assert result.nit == 1
        np.testing.assert_allclose(result.hess_inv, inverse)
    h = pickle.loads(pickle.dumps(result)).hess_inv
    np.testing.assert_allclose(h.todense(), inverse, atol=0.1)
    np.testing.assert_allclose([h @ v, h.matvec(v)], 2 * [h.todense() @ v], 1e-13)
    np.testing.assert_array_equal(np.diag(h), np.diag(h.todense()))


def test_failures_have_scipys_status():
    assert minimize(lambda x: np.nan).status == 3
    assert minimize(jac=lambda x: -rosen_der(x)).status == 2
    assert minimize(lambda x: -x[0], jac=lambda x: [-1, 0]).status == 2


def test_wrong_calls():
    with pytest.raises(ValueError, match="one real number"):
        minimize(lambda x: x)
    with pytest.raises(ValueError, match="jac must return 2"):
        minimize(jac=lambda x: 1.0)
    with pytest.raises(ValueError, match="no room"):
        minimize(bounds=[(1, 0), (0, 1)])
    with pytest.raises(ValueError, match="hess_inv0"):
        minimize(options={"hess_inv0": -np.eye(2)})
    with pytest.raises(ValueError, match=r"needs vmjax\.minimize"):
        vmjax.as_scipy("partitioned")
    with pytest.raises(ValueError, match="needs jac"):
        minimize(method="newton-cg")


def test_another_family():
    np.testing.assert_allclose(minimize(method="sr1", jac=rosen_der).x, 1, atol=1e-4)


def test_basinhopping_compiles_once(compilations):
    def fun(x):
        return np.cos(14.5 * x[0] - 0.3) + (x[0] + 0.2) * x[0] + (x[1] + 0.2) * x[1]

    minimize(fun)
    compilations.clear()
    local = {"method": vmjax.as_scipy()}
    result = optimize.basinhopping(fun, [1, 1], 40, minimizer_kwargs=local, rng=0)
    np.testing.assert_allclose(result.x, [-0.1951, -0.1], atol=1e-4)
    assert result.minimization_failures == 0 and not compilations


def test_scipys_conventions():
    assert minimize(jac=rosen_der, options={"maxiter": 10 / 3}).nit == 4
    with pytest.warns(optimize.OptimizeWarning, match="maxiter"):
        minimize(options={"maxiter": 1, "disp": True})
    inverse = minimize(bounds=BOX).hess_inv
    np.testing.assert_allclose(inverse(START), inverse.todense() @ START)
    held = [(0.3, 0.3), (None, None)]
    assert np.isnan(minimize(bounds=held).jac).tolist() == [True, False]
    assert minimize(bounds=[(1, 1), (2, 2)]).nfev == 1
    assert np.isfinite(minimize(bounds=held, jac=rosen_der).jac).all()


def test_a_wrong_jac_that_leads_downhill_is_no_success():
    result = minimize(lambda x: np.cosh(x).sum(), [3, 3], jac=lambda x: np.sinh(x - 1))
    assert not result.success and "jac" in result.message


@pytest.mark.parametrize(
    ("search", "options"),
    [
        (optimize.shgo, {}),
        (optimize.shgo, {"sampling_method": "sobol", "options": {"f_min": 0}}),
        (optimize.dual_annealing, {"maxiter": 20, "rng": 0}),
    ],
)
def test_as_the_local_method_of_a_global_search(search, options):
    local = {"method": vmjax.as_scipy(), "bounds": [(-2, 2)] * 2}
    result = search(rosen, [(-2, 2.5)] * 2, minimizer_kwargs=local, **options)
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


@pytest.mark.parametrize("first", range(2, 9))
@pytest.mark.slow(cases=1)
def test_one_failed_call_does_not_fail_a_solve_on_differences(first):
    def solve(failing):
        calls = itertools.count(1)
        return minimize(
            lambda x: np.nan if next(calls) == failing else rosen(x), bounds=BOX
        )

    for failing in range(first, solve(0).nfev + 1, 7):
        result = solve(failing)
        assert result.success and result.fun == pytest.approx(0.25), failing
