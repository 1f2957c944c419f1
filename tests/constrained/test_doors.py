"""Constraints with the other arguments of `minimize`, and at the other entry points."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse

import vmjax
from vmjax import Constraint, Status
from vmjax._constraints.sqp import SQP

BOTH = pytest.mark.parametrize("method", [None, "lbfgs"])

# Problem 71 of Hock and Schittkowski (1981), with the solution that they give.
START, BOUNDS = np.array([1.0, 5, 5, 1]), [(1, 5)] * 4
SOLUTION, MULTIPLIERS = [1, 4.7429994, 3.8211503, 1.3794082], [0.5522937, -0.1614686]


def fun(x):
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]


def product(x):
    return x[0] * x[1] * x[2] * x[3]


def square(x):
    return (x * x).sum()


OURS = [Constraint(product, lower=25), Constraint(square, 40, 40)]
DICTS = [
    {"type": "ineq", "fun": lambda x, least: product(x) - least, "args": (25,)},
    {"type": "eq", "fun": lambda x: square(x) - 40},
]


def solve(x0=START, constraints=OURS, **options):
    return vmjax.minimize(fun, x0, bounds=BOUNDS, constraints=constraints, **options)


@BOTH
def test_a_known_solution(method):
    result = solve(method=method)
    assert result.success and result.maxcv < 1e-9 and result.x[0] == 1
    assert_allclose(result.x, SOLUTION, atol=1e-6)
    assert_allclose(result.multipliers, MULTIPLIERS, atol=1e-6)
    assert_allclose(result.fun, fun(result.x), rtol=1e-14)
    assert_allclose(result.jac, jax.grad(fun)(result.x))
    assert "maxcv" in repr(result) and result.hess_inv.todense().shape == (4, 4)
    assert pickle.loads(pickle.dumps(result)).maxcv == result.maxcv


@BOTH
def test_a_solve_goes_on_from_its_state(method):
    whole, part = solve(method=method), solve(method=method, maxiter=3)
    assert (part.status, part.nit) == (Status.MAXITER, 3)
    rest = solve(part.x, method=method, state=part.state)
    assert rest.success and part.nit + rest.nit == whole.nit
    assert_allclose(rest.x, whole.x, atol=1e-9)
    warm = solve(START, method=method, state=whole.state)
    assert warm.success and np.allclose(warm.x, whole.x, atol=1e-7)
    again = solve(whole.x, method=method, state=whole.state)
    assert again.success and 2 * again.nfev < whole.nfev
    for budget in (1, 2, 5):
        short = solve(method=method, maxfev=budget)
        assert (short.status, short.nfev) == (Status.MAXFEV, budget)
        assert_allclose(short.fun, fun(short.x))


@BOTH
def test_a_failure_reports_the_best_point(method):
    inside = np.array([2, 4, 3.5, np.sqrt(7.75)])
    found = [solve(inside, method=method, maxfev=count) for count in range(2, 30, 3)]
    assert max(result.maxcv for result in found) < 1e-8
    values = [fun(result.x) for result in found]
    assert_allclose([result.fun for result in found], values)
    assert np.all(np.diff([fun(inside), *values]) < 1e-8)
    violations = [solve(method=method, maxfev=count).maxcv for count in range(2, 6)]
    assert np.all(np.diff(violations) <= 0)


@pytest.mark.slow(cases=1)
@BOTH
def test_watching(method, capsys):
    seen = []
    options = {"history": True, "progress": True, "callback": seen.append}
    result = solve(method=method, gtol=1e-3, **options)
    assert result.success and "max|g|" in capsys.readouterr().err
    assert result.history.grad_norm[-1] <= 1e-3 and result.maxcv < 1e-9
    assert [it.nit for it in seen] == list(range(1, result.nit + 1))
    assert_allclose([fun(it.x) for it in seen], result.history.fun[1:])
    options["callback"] = lambda it: it.nit == 2
    stopped = solve(method=method, gtol=1e-3, **options)
    assert (stopped.status, stopped.nit) == (Status.CALLBACK, 2)


@pytest.mark.slow(cases=1)
@BOTH
def test_pytrees_args_aux_and_fixed(method):
    def loss(p, target):
        return jnp.sum((p["w"] - target) ** 2) + jnp.abs(p["z"] - 2j) ** 2, p["w"][0]

    def parts(p, target):
        return {"total": p["w"].sum() - target, "size": jnp.abs(p["z"]) ** 2}

    start = {"w": jnp.array([0.0, 0.0, 5.0]), "z": 0.5 + 0j, "label": "a"}
    result = vmjax.minimize(
        loss,
        start,
        (3.0,),
        method=method,
        has_aux=True,
        fixed={"w": [False, False, True], "z": False, "label": False},
        constraints=Constraint(
            parts, {"total": 4, "size": None}, {"total": 4, "size": 1}
        ),
    )
    assert result.success and result.x["label"] == "a"
    assert_allclose(result.x["w"], [1, 1, 5], atol=1e-7)
    assert_allclose([result.x["z"], result.aux], [1j, 1], atol=1e-7)
    assert_allclose(result.multipliers, [-1, -4], atol=1e-6)


def test_scipys_forms_and_a_gradient_of_ones_own():
    rows = np.array([[1.0, 1, 1, 1], [0, 1, -1, 0]])
    constraints = [
        DICTS[0],
        optimize.NonlinearConstraint(lambda x: [square(x), x[0]], [40, 0], [40, 9]),
        optimize.LinearConstraint(rows[0], ub=20),
        optimize.LinearConstraint(sparse.csr_array(rows), [0, -1], [20, 0.5]),
    ]
    result = solve(constraints=constraints, jac=jax.grad(fun))
    extra = {"type": "ineq", "fun": lambda x: 0.5 - x[1] + x[2]}
    known = optimize.minimize(
        fun, START, bounds=BOUNDS, constraints=[*DICTS, extra], tol=1e-13
    )
    assert result.success
    assert_allclose(result.x, known.x, atol=1e-5)
    assert list(np.sign(result.multipliers)) == [1, -1, 0, 0, 0, -1]


def test_a_changed_model_reuses_the_compiled_solver(monkeypatch):
    solve()
    monkeypatch.setattr(SQP, "tell", None)  # Tracing it again would fail.
    named = {"a": Constraint(jnp.prod, lower=16), "b": Constraint(jnp.sum, 4, 20)}
    result = vmjax.minimize(square, START, bounds=BOUNDS, constraints=named.values())
    assert_allclose(result.x, 2, rtol=1e-8)


@pytest.mark.parametrize("none", [(), [], None, {}, Constraint(lambda x: x[:0], 0)])
def test_no_constraints_is_the_plain_solve(none):
    def plain(x, **options):
        return vmjax.minimize(square, x, gtol=1e-3, **options)

    result = jax.eval_shape(lambda x: plain(x, constraints=none), START)
    assert type(result) is vmjax.Result
    assert result.multipliers.shape == (0,) and result.maxcv == 0
    assert jax.tree.structure(result) == jax.tree.structure(
        jax.eval_shape(plain, START)
    )


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize(
    "method, history", [(None, False), (None, True), ("lbfgs", False)]
)
def test_batches(method, history):
    ball = Constraint(lambda x, r: square(x) - r, upper=0)
    squares = jnp.array([1.0, 4, -1, 100, 9])

    def batch(squares):
        return vmjax.minimize_batch(
            lambda x, r: square(x - jnp.array([3, 4.0])),
            jnp.ones(2),
            (squares,),
            in_axes=(None, 0),
            constraints=ball,
            method=method,
            history=history,
            maxiter=2000,
            lanes=2,
            devices=jax.devices()[:1],
        )

    result, slopes = jax.jvp(batch, (squares,), (jnp.ones(5),))
    assert result.status.tolist() == [0, 0, Status.INFEASIBLE, 0, 0]
    assert_allclose(result.x, np.outer([1, 2, 0, 5, 3], [0.6, 0.8]), atol=1e-4)
    assert_allclose(result.maxcv, [0, 0, 1, 0, 0], atol=1e-7)
    assert_allclose(slopes.fun, [-4, -1.5, np.nan, 0, -2 / 3], atol=1e-7)


def by_scipy(constraints=DICTS, method=None, **options):
    options = {"bounds": BOUNDS, "constraints": constraints, **options}
    return optimize.minimize(fun, START, method=vmjax.as_scipy(method), **options)


@pytest.mark.slow(cases=1)
@BOTH
def test_as_scipy_with_code_that_jax_cannot_trace(method):
    def inside(x):
        assert type(x) is np.ndarray and np.all((x >= 1) & (x <= 5))
        return np.array([float(np.prod(x)) - 25])

    seen = []
    constraints = [{"type": "ineq", "fun": inside}, DICTS[1]]
    result = by_scipy(constraints, method, callback=seen.append)
    assert result.success and result.maxcv < 1e-6 and len(seen) == result.nit
    assert_allclose(result.x, SOLUTION, atol=1e-5)
    assert_allclose(result.multipliers, MULTIPLIERS[::-1], atol=1e-4)  # As SLSQP's.


def test_as_scipy_takes_each_kind_of_jacobian_and_names_what_is_infeasible(
    compilations,
):
    constraints = [
        optimize.NonlinearConstraint(product, 25, np.inf, jac=lambda x: product(x) / x),
        optimize.NonlinearConstraint(lambda x: jnp.sum(x**2), 40, 40),
    ]
    result = by_scipy(constraints, jac=jax.grad(fun), options={"ftol": 1e-9})
    assert result.success and np.allclose(result.x, SOLUTION, atol=1e-6)
    constraints[1] = optimize.LinearConstraint(np.ones(4), 21, 21)
    result = by_scipy(constraints, jac=jax.grad(fun))
    assert (result.status, result.maxcv) == (4, 1)
    assert result.message.endswith("Violated: constraints[1] by 1.")
    apart = [optimize.LinearConstraint(np.ones(4), c, c) for c in (8, 12)]
    message = by_scipy(apart, jac=jax.grad(fun)).message
    assert message.endswith("Violated: constraints[0] by 2, constraints[1] by 2.")
    assert "jit(_tell_and_ask)" not in compilations  # NumPy runs so small a solve.
    with pytest.raises(ValueError, match=r"jac of constraints\[0\].* 1 x 4"):
        by_scipy({"type": "eq", "fun": square, "jac": lambda x: x[:2]})


@pytest.mark.parametrize(
    "options, words",
    [
        ({"constraints": square}, "must be a vmjax.Constraint"),
        ({"constraints": optimize.Bounds(0, 1)}, "go in bounds"),
        ({"constraints": {"type": "less", "fun": square}}, '"eq" or "ineq"'),
        ({"constraints": Constraint(square, 2, 1)}, r"\[0\] \(square\) leaves no room"),
        ({"constraints": Constraint(jnp.sin, [0, np.nan, 0, 0])}, "entry 1"),
        ({"constraints": Constraint(jnp.sin, [0, 1])}, "does not broadcast"),
        ({"constraints": Constraint(lambda x: x[0] > 1, 0)}, "real numbers"),
        ({"constraints": Constraint(lambda x: None, 0)}, "real numbers"),
        ({"constraints": Constraint(lambda x: float(x[0]), 0)}, "cannot trace"),
        ({"constraints": Constraint(lambda x: {"a": x}, {"b": 0})}, "structure"),
        ({"constraints": optimize.LinearConstraint([1, 1], 0)}, "2 columns"),
        (
            {"constraints": optimize.LinearConstraint(START, 0, 1, True)},
            "keep_feasible",
        ),
        ({"constraints": Constraint(jnp.sin, 0, pattern=np.eye(3))}, r"shape \(4, 4\)"),
        ({"method": "SLSQP"}, "Leave method out"),
        ({"method": "newton-cg"}, "does not take constraints"),
        ({"search": vmjax.Wolfe()}, "Backtracking"),
        ({"method": "lbfgs", "ftol": 1e-3}, "ftol and xtol"),
    ],
)
def test_wrong_calls(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        solve(**options)


@BOTH
def test_a_healthy_solve_holds_no_nan(method):
    result = solve(method=method)
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(result))


def test_a_constraint_needs_a_function_and_a_limit():
    with pytest.raises(ValueError, match="lower, upper or both"):
        Constraint(square)
    with pytest.raises(TypeError, match="pattern must be"):
        Constraint(square, 0, pattern="banded")
    with pytest.raises(TypeError, match="function"):
        Constraint(START, 0, 1)


def test_a_result_prints_as_a_summary():
    result = solve(method="lbfgs", maxiter=0)
    assert "maxcv" in repr(result) and "metric" not in repr(result)
