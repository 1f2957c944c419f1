"""Parameters that keep their start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import vmjax
from tests.support import QUICK, quick_or_default
from vmjax._api.assembly import assemble
from vmjax._problem.fixed import free_layout

START = {"a": 2.0, "n": np.arange(2), "w": np.array([0.0, 5.0, 0.0])}
FIXED = {"a": True, "n": False, "w": [False, True, False]}


def fun(p):
    """Least at w = (a w1, w1, a), for given a and w1."""
    a, w = p["a"], p["w"]
    return (w[0] - a * w[1]) ** 2 + 2 * (w[2] - a) ** 2 + a**2 + w[1] ** 2


def test_leaves_and_entries_keep_their_start():
    seen = []
    result = vmjax.minimize(fun, START, fixed=FIXED, callback=seen.append)
    assert result.success
    for x in (result.x, seen[-1].x):
        assert (x["a"], x["w"][1]) == (2, 5)
        assert_allclose(x["w"], [10, 5, 2])
    assert (result.jac["a"], result.jac["w"][1], result.jac["n"]) == (0, 0, None)
    assert result.state.point.x.shape == (2,)
    matrix = np.asarray(result.hess_inv)
    assert_array_equal(np.diag(matrix) > 0, [False, True, False, True])
    assert not matrix[[0, 2]].any()
    assert (result.hess_inv @ START)["a"] == 0
    assert "CONVERGED" in repr(result)


def test_derivatives_in_fixed_values_with_bounds_and_a_supplied_gradient():
    def solution(a, w1):
        x0 = {**START, "a": a, "w": jnp.array([0, w1, 0])}
        return vmjax.minimize(
            fun,
            x0,
            jac=lambda p: {**jax.grad(fun, allow_int=True)(p), "a": None},
            bounds=[(7, 8), (None, None), (0, 1), (None, 1)],
            fixed=FIXED,
            **QUICK,
        ).x["w"]

    by_a, by_w1 = jax.jit(jax.jacrev(solution, (0, 1)))(2.0, 5.0)
    assert_allclose([by_a, by_w1], [[5, 0, 0], [2, 1, 0]], atol=1e-9)


@quick_or_default
def test_a_traced_mask(options):
    def solve(mask, **options):
        fixed = {**FIXED, "w": mask}
        return vmjax.minimize(fun, START, fixed=fixed, **options).x["w"]

    masks = np.array([[False, True, False], [True, False, True]])
    solved = jax.jit(jax.vmap(lambda mask: solve(mask, **options)))(masks)
    assert_allclose(solved, [[10, 5, 2], [0, 0, 0]], atol=1e-7)
    with pytest.raises(ValueError, match=r"fixed is traced.*NumPy"):
        jax.jit(lambda mask: solve(mask, method="newton-cg"))(masks[0])


def test_a_batch_has_fixed_values_for_each_problem():
    seen = []
    result = vmjax.minimize_batch(
        fun,
        {**START, "a": np.array([1.0, 3.0])},
        in_axes=({"a": 0, "n": None, "w": None},),
        fixed=FIXED,
        devices=jax.devices()[:1],
        callback=lambda at: seen.append((float(at.x["a"]), at.x["w"][1])),
        **QUICK,
    )
    assert_allclose(result.x["w"], [[5, 5, 1], [15, 5, 3]])
    assert_array_equal(result.x["a"], [1, 3])
    assert_array_equal(result.jac["a"], [0, 0])
    assert set(seen) == {(1, 5), (3, 5)}


def test_ask_and_tell():
    solver = vmjax.Solver(None, fixed=FIXED, gtol=1e-9)
    evaluate = jax.jit(jax.value_and_grad(fun, allow_int=True))
    state = solver.init(START)
    while not solver.done(state):
        state = solver.tell(state, *evaluate(solver.ask(state)))
    assert_allclose(solver.result(state).x["w"], [10, 5, 2])
    assert state.x["a"] == 2


@pytest.mark.parametrize(
    "method",
    ["partitioned", "sparse-newton"],
)
@pytest.mark.slow(cases=1)
def test_methods_that_know_each_variable_by_its_place(method):
    springs = vmjax.Separable(lambda u: (u[0] - u[1]) ** 2, np.c_[0:4, 1:5])
    x0, fixed = [1, 0, 0, 4, 0], [True, False, False, True, False]
    result = vmjax.minimize(springs, x0, method=method, fixed=fixed)
    assert result.success
    assert_allclose(result.x, [1, 2, 3, 4, 4])


def test_matrices_in_settings_cover_all_variables():
    def prepared(method):
        fixed = [False, True, False]
        return assemble(jnp.sum, np.ones(3), (), method=method, fixed=fixed)[0].method

    initial = prepared(vmjax.Broyden(initial=np.diag([1.0, 2, 3]))).initial
    assert_array_equal(initial, np.diag([1, 3]))
    pattern = prepared(vmjax.SparseHessian(pattern=np.eye(3, k=1))).pattern
    assert_array_equal([pattern.rows, pattern.columns], [[0, 1], [0, 1]])


def test_a_preconditioner_sees_the_fixed_values():
    method = vmjax.NewtonCG(preconditioner=lambda x, v: v * x[0])
    loop, _ = assemble(
        jnp.sum, np.array([3.0, 1]), (), method=method, fixed=[True, False]
    )
    assert loop.method.preconditioner((jnp.ones(1), jnp.ones(1))) == 3


def test_the_place_of_each_free_variable():
    x0 = {"a": np.ones((2, 2)), "b": np.ones(3), "z": np.array([1 + 2j, 3 + 4j])}
    layout = free_layout(x0, {"a": [True, False], "b": True, "z": [True, False]})
    assert_array_equal(layout.free, [1, 3, 8, 10])
    assert_array_equal(layout.pack(x0), layout.whole.pack(x0)[layout.free])
    assert layout.widen(jnp.ones((5, 4, 4)), -2, -1).shape == (5, 11, 11)


@pytest.mark.parametrize(
    ("fixed", "error", "message"),
    [
        ({"a": True}, ValueError, "fixed must be a pytree prefix of x0, with False"),
        (["a"], ValueError, "fixed must be a pytree prefix"),
        ({**FIXED, "w": [0, 1, 0]}, TypeError, r"booleans: for x0\['w'\]"),
        ({**FIXED, "w": [True, False]}, ValueError, r"shape \(2,\) .* shape \(3,\)"),
        ({**FIXED, "w": [True]}, ValueError, r"shape \(1,\)"),
        (True, ValueError, "nothing to optimize"),
    ],
)
def test_a_wrong_mask(fixed, error, message):
    with pytest.raises(error, match=message):
        vmjax.minimize(fun, START, fixed=fixed)
