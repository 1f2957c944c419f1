"""The call, and the result."""

import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import vmjax
from tests.support import QUICK, START, quick_or_default, random_spd, rosenbrock
from vmjax import Status


def bowl(x):
    return sum(jnp.sum((leaf - 2) ** 2) for leaf in jax.tree.leaves(x))


@pytest.mark.parametrize("method", [None, "BFGS", "L_BFGS_B", vmjax.DiagonalLBFGS()])
@pytest.mark.slow(cases=1)
def test_agrees_with_scipy(method):
    x0 = np.full(6, 0.5)
    theirs = scipy.optimize.minimize(
        scipy.optimize.rosen, x0, jac=scipy.optimize.rosen_der
    )
    ours = vmjax.minimize(rosenbrock, x0, method=method, gtol=1e-5)
    assert ours.success and np.abs(ours.jac).max() <= 1e-5
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-4)
    assert int(ours.nfev) < 1.5 * theirs.nfev


def test_the_default_is_dense_when_small_and_limited_when_large():
    for n in (200, 201):
        result = jax.eval_shape(lambda x: vmjax.minimize(bowl, x), np.zeros(n))
        largest = max(leaf.size for leaf in jax.tree.leaves(result))
        assert largest == {200: n * n, 201: 10 * n}[n]


@pytest.mark.parametrize(
    ("x0", "shape"),
    [(3, ()), (3.0, ()), ([1, 2.5], (2,)), ((1, 2), (2,)), (np.arange(2), (2,))],
)
@pytest.mark.slow(cases=1)
def test_numbers_become_one_float_array(x0, shape):
    result = vmjax.minimize(bowl, x0)
    assert result.x.shape == shape and result.x.dtype == np.float64
    np.testing.assert_allclose(result.x, 2)


def test_mixed_dtypes_are_kept(standard_promotion):
    x0 = {"a": jnp.ones(2, jnp.bfloat16), "b": jnp.ones((2, 2), np.float32), "c": 1.0}
    result = vmjax.minimize(bowl, x0)
    assert result.success
    assert [v.dtype for v in jax.tree.leaves(result.x)] == [
        "bfloat16",
        "float32",
        "float64",
    ]
    for leaf in jax.tree.leaves(result.x):
        np.testing.assert_allclose(leaf.astype(float), 2, atol=0.02)


def test_args_of_any_kind():
    def fun(x, count, mode, weight):
        terms = sum((x[i] - i) ** 2 for i in range(count))
        return weight * terms if mode == "sum" and weight > 0 else x[0]

    result = vmjax.minimize(fun, START, (2, "sum", 2.0), gtol=1e-12)
    np.testing.assert_allclose(result.x, [0, 1], atol=1e-12)
    result = vmjax.minimize(lambda x, a: (x - sum(a)) ** 2, 0.0, [1.0, 2.0], gtol=1e-9)
    assert result.x == pytest.approx(3)


@pytest.mark.parametrize("jac", ["forward", "reverse", True, jax.grad(rosenbrock)])
@pytest.mark.slow
def test_every_way_to_give_the_gradient(jac):
    def fun(x):
        return rosenbrock(x), {"twice": 2 * x}

    options = {"has_aux": True, "maxiter": 8, "gtol": 1e-9}
    f = jax.value_and_grad(fun, has_aux=True) if jac is True else fun
    result = vmjax.minimize(f, START, jac=jac, **options)
    assert result.nit == 8
    np.testing.assert_allclose(result.x, vmjax.minimize(fun, START, **options).x)
    np.testing.assert_allclose(result.jac, scipy.optimize.rosen_der(result.x))
    np.testing.assert_allclose(result.aux["twice"], 2 * result.x)


@pytest.mark.parametrize("tolerance", [{"ftol": 1e-6}, {"xtol": 1e-3}])
@pytest.mark.slow
def test_tolerances_and_budgets(tolerance):
    def solve(**options):
        return vmjax.minimize(lambda x: rosenbrock(x) + 1, START, **options)

    result = solve(**tolerance)
    assert result.success and result.nit < solve().nit
    np.testing.assert_allclose(result.x, 1, atol=1e-2)
    result = solve(maxiter=3)
    assert (result.status, result.nit) == (Status.MAXITER, 3)
    assert "maxiter" in result.message
    assert solve(maxfev=3).status == Status.MAXFEV


def test_history_and_callback_tell_the_same_story():
    seen = []
    result = vmjax.minimize(rosenbrock, START, history=True, callback=seen.append)
    history, points = result.history, np.array([START] + [it.x for it in seen])
    assert [it.nit for it in seen] == list(range(1, result.nit + 1))
    np.testing.assert_allclose(history.fun, jax.vmap(rosenbrock)(points), atol=1e-20)
    np.testing.assert_array_equal(
        history.grad_norm[1:], [abs(it.jac).max() for it in seen]
    )
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    np.testing.assert_allclose(history.step_length, [0, *steps])
    assert history.nfev.tolist() == [1] + [it.nfev for it in seen]

    @jax.jit
    def jitted(x):
        result = vmjax.minimize(rosenbrock, x, history=True, maxiter=99, **QUICK)
        return result.history.fun, result.nit

    padded, nit = jax.device_get(jitted(START))
    assert padded.shape == (100,) and nit < 99 and np.isnan(padded[nit + 1 :]).all()


def test_a_callback_can_stop_the_solve_or_raise():
    def stop(it):
        if it.nit == 4:
            raise StopIteration

    for callback in (stop, lambda it: jnp.asarray(it.nit) >= 4):
        result = vmjax.minimize(rosenbrock, START, callback=callback)
        assert (result.status, result.nit) == (Status.CALLBACK, 4)
    with pytest.raises(ZeroDivisionError):
        vmjax.minimize(rosenbrock, START, callback=lambda it: 1 / 0)


@quick_or_default
def test_a_callback_under_jit_and_vmap_hears_each_iteration_once(options):
    seen = []

    @jax.jit
    @jax.vmap
    def solve(x):
        return vmjax.minimize(rosenbrock, x, callback=seen.append, **options).nit

    for _ in range(2):
        seen.clear()
        assert int(solve(np.array([START, [0.9, 0.8]])).sum()) == len(seen)


@pytest.mark.parametrize("batched", [False, True])
@quick_or_default
def test_progress_shows_one_bar_for_a_solve_or_a_batch(batched, options, capfd):
    def solve(x):
        return vmjax.minimize(rosenbrock, x, progress=True, **options).nit

    if batched:
        jax.vmap(solve)(np.array([START, [0.9, 0.8]])).block_until_ready()
        assert capfd.readouterr().err.count("\n") == 1
    else:
        nit = int(jax.jit(solve)(START))
        assert re.search(rf"vmjax: {nit}it .*f=.*max\|g\|=", capfd.readouterr().err)


@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "lbfgs-diagonal"])
@pytest.mark.slow(cases=1)
def test_hess_inv_and_initial(method):
    curvature = np.array([1.0, 10.0, 100.0])

    def fun(tree):
        return 0.5 * jnp.sum(curvature * (tree["x"] - 1) ** 2)

    exact = type(vmjax.METHODS[method])(initial={"x": 1 / curvature})
    result = vmjax.minimize(fun, {"x": np.zeros(3)}, method=exact, gtol=1e-10)
    assert (result.nit, result.nfev) == (1, 2)
    np.testing.assert_allclose(
        result.hess_inv.todense(), np.diag(1 / curvature), atol=1e-14
    )
    np.testing.assert_allclose((result.hess_inv @ {"x": curvature})["x"], 1)
    np.testing.assert_allclose(
        result.hess_inv @ np.diag(curvature), np.eye(3), atol=1e-13
    )


def test_an_initial_matrix_gives_newtons_step():
    matrix = random_spd(4)
    method = vmjax.Broyden(initial=np.linalg.inv(matrix))
    result = vmjax.minimize(
        lambda x: x @ matrix @ x / 2, np.ones(4), method=method, gtol=1e-9
    )
    assert result.success and result.nfev == 2


def test_a_result_prints_briefly_and_pickles():
    result = vmjax.minimize(rosenbrock, START)
    assert len(repr(result).splitlines()) <= 8 and "CONVERGED" in repr(result)
    copy = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(np.asarray(copy.hess_inv), result.hess_inv.todense())
    assert repr(result.hess_inv).startswith("<2 x 2 ")


def test_the_printed_gradient_leaves_out_what_bounds_hold_back():
    result = vmjax.minimize(bowl, 0.0, bounds=vmjax.Bounds(0, 1), gtol=1e-9)
    assert result.jac == -2 and "max|g|: 0\n" in repr(result)


@pytest.mark.parametrize(
    ("fun", "x0", "options", "error", "advice"),
    [
        (lambda x: x, START, {}, TypeError, r"float64\[2\].*least_squares"),
        (lambda x: (x @ x, 1), START, {}, TypeError, "has_aux=True"),
        (lambda x: jnp.argmax(x), START, {}, TypeError, "floating-point"),
        (lambda x: np.sum(np.sin(x)), START, {}, TypeError, "as_scipy"),
        (lambda x: x[0] if x[0] > 0 else x[1], START, {}, TypeError, "jnp.where"),
        (bowl, START, {"has_aux": True}, TypeError, r"\(value, aux\)"),
        (bowl, START, {"jac": lambda x: x[:1]}, ValueError, "shapes"),
        (bowl, START, {"jac": "3-point"}, ValueError, "forward"),
        (bowl, START, {"method": "lbgfs"}, ValueError, "Did you mean 'lbfgs'"),
        (bowl, START, {"method": vmjax.LBFGS}, TypeError, "memory=20"),
        (bowl, START, {"search": "wolfe"}, TypeError, r"Wolfe\(\)"),
        (bowl, START, {"gtol": -1}, ValueError, "gtol must be at least 0"),
        (bowl, START, {"xtol": np.nan}, ValueError, "xtol"),
        (bowl, START, {"maxfev": 0}, ValueError, "maxfev must be at least 1"),
        (bowl, START, {"maxiter": 2.5}, ValueError, "whole"),
        (bowl, START, {"maxiter": 1e9, "history": True}, ValueError, "history"),
        (bowl, START, {"callback": 3}, TypeError, "callback"),
        (bowl, START, {"method": vmjax.LBFGS(initial=-1.0)}, ValueError, "positive"),
        (bowl, START, {"method": vmjax.LBFGS(initial=np.eye(2))}, ValueError, "dense"),
        (
            bowl,
            START,
            {"method": vmjax.Broyden(initial=np.ones((2, 2)))},
            ValueError,
            "definite",
        ),
        (bowl, {"steps": 1}, {}, ValueError, "no floating-point"),
        (bowl, np.zeros(10**6), {"method": "bfgs"}, ValueError, "lbfgs.*max_size"),
    ],
)
def test_a_wrong_call_says_what_to_do(fun, x0, options, error, advice):
    with pytest.raises(error, match=advice):
        vmjax.minimize(fun, x0, **options)


def test_the_dense_limit_can_be_raised():
    method = vmjax.Broyden(max_size=20_000)
    result = jax.eval_shape(
        lambda x: vmjax.minimize(bowl, x, method=method), np.zeros(20_000)
    )
    assert result.state.metric.h.shape == (20_000, 20_000)


def test_a_printed_result_names_the_entries_of_a_dict():
    def fun(p):
        return (p["b"] - 1) ** 2 + (p["a"] - 2) ** 2

    result = vmjax.minimize(fun, {"b": 0.0, "a": 0.0}, gtol=1e-9)
    assert "x: a=2., b=1.\n" in repr(result)
