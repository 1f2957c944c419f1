"""Past a few hundred variables: the choice of solver, and the interior point method."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse

import vmjax
from benchmarks.problems import applications
from tests.constrained import test_solves as small
from vmjax import Constraint, Status
from vmjax._api.assembly import assemble
from vmjax._constraints import choice, forms


def neighbours(links):
    both = sparse.eye_array(links, links - 1) + sparse.eye_array(links, links - 1, k=-1)
    return sparse.kron(both, np.ones((1, 2)))


def link_lengths(joints):
    whole = jnp.vstack([jnp.zeros(2), joints, jnp.array([1.0, 0])])
    return jnp.linalg.norm(jnp.diff(whole, axis=0), axis=1)


def hang(links, length, floor=-9.0, **options):
    t = np.linspace(0, 1, links + 1)[1:-1]
    options = {
        "x0": np.c_[t, -t * (1 - t) / 2],
        "pattern": neighbours(links),
        **options,
    }
    limits = length / links, length / links
    return vmjax.minimize(
        lambda joints: joints[:, 1].sum(),
        bounds=vmjax.Bounds(jnp.array([[-np.inf, floor]]), None),
        constraints=Constraint(link_lengths, *limits, options.pop("pattern")),
        **options,
    )


def catenary(links, length):
    """The joints and tensions, from the balance of forces at joints of weight 1."""
    lift = np.arange(links) - (links - 1) / 2
    pull = optimize.brentq(
        lambda pull: np.mean(pull / np.hypot(pull, lift)) * length - 1, 1e-3, 1e9
    )
    tension = np.hypot(pull, lift)
    steps = np.c_[pull / tension, lift / tension] * length / links
    return np.cumsum(steps, axis=0)[:-1], tension


def test_a_long_chain():
    result, (joints, tension) = hang(300, 1.3), catenary(300, 1.3)
    assert result.success and result.nfev < 40 and result.nhev < 1000
    assert_allclose(result.x, joints, atol=1e-9)
    assert_allclose(-result.multipliers, tension, rtol=1e-7)
    assert np.isfinite(result.hess_inv @ result.jac).all()

    lying = hang(300, 1.3, -0.25)
    assert lying.success and lying.x[:, 1].min() == -0.25 and lying.maxcv < 1e-13
    assert hang(300, 0.9).status == Status.INFEASIBLE
    short = hang(300, 1.3, -0.25, x0=lying.x, maxiter=3)
    assert short.status == Status.MAXITER and short.maxcv < 1e-13


def test_a_solve_goes_on_from_its_state():
    whole, part = hang(300, 1.3), hang(300, 1.3, maxiter=4)
    rest = hang(300, 1.3, x0=part.x, state=part.state)
    assert rest.success and part.nit + rest.nit == whole.nit
    assert_allclose(rest.x, whole.x, atol=1e-12)
    longer = hang(300, 1.4, x0=part.x, state=part.state)
    assert_allclose(longer.x, catenary(300, 1.4)[0], atol=1e-9)


def test_a_pattern_that_lacks_entries_is_named():
    shifted = neighbours(300).tocsr()[np.roll(np.arange(300), 7)]
    result = hang(300, 1.3, pattern=shifted)
    assert not result.success and "outside its pattern" in result.message


def test_under_vmap_and_grad():
    lengths = jnp.array([1.2, 1.5])
    slopes = jax.vmap(jax.grad(lambda length: hang(120, length).x[60, 1]))(lengths)
    for length, slope in zip(lengths.tolist(), slopes, strict=True):
        low, high = (catenary(120, length + h)[0][60, 1] for h in (-1e-5, 1e-5))
        assert_allclose(slope, (high - low) / 2e-5, rtol=1e-5)


def test_dense_rows_a_dense_column_and_an_objective_outside_the_band():
    """A convex quadratic program, with its solution from the optimality conditions."""
    n, rng = 400, np.random.default_rng(0)
    rows = sparse.diags_array([1.0, -0.9], offsets=[0, 1], shape=(n // 2, n)).tolil()
    rows[:, n - 2] = rng.normal(size=(n // 2, 1))
    factors, sums = rng.normal(size=(3, n - 1)), rng.normal(size=(2, n - 1))
    target, rows = rng.normal(size=n - 1), sparse.csr_array(rows)
    result = vmjax.minimize(
        lambda x: jnp.sum((x[:-1] - target) ** 2) + jnp.sum((factors @ x[:-1]) ** 2),
        np.full(n, 0.123),
        bounds=vmjax.Bounds(-99, 999),
        constraints=[
            optimize.LinearConstraint(rows, 1, 1),
            Constraint(lambda x: sums @ x[:-1], 2, 2),
            Constraint(lambda x: x[0], upper=50),
        ],
    )
    a = np.vstack([rows.toarray()[:, :-1], sums])
    hessian = 2 * (np.eye(n - 1) + factors.T @ factors)
    matrix = np.block([[hessian, -a.T], [a, np.zeros((len(a),) * 2)]])
    known = np.linalg.solve(matrix, np.r_[2 * target, np.ones(n // 2), 2, 2])
    assert result.success and result.x[-1] == 0.123 and result.multipliers[-1] == 0
    assert_allclose(np.r_[result.x[:-1], result.multipliers[:-1]], known, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("family", applications.FAMILIES)
def test_problems_from_applications(family, seed, standard_promotion):
    problem = applications.draw(family, 240, seed)
    numbers = problem.numbers
    fun, values = problem.model.in_units(numbers)
    result = vmjax.minimize(
        fun,
        numbers.x0,
        bounds=vmjax.Bounds(*numbers.box),
        constraints=Constraint(values, *numbers.limits),
    )
    _, violation, gain = applications.errors(problem, result.x)
    assert result.success and violation < 1e-10 and gain < 1e-6


def test_the_hard_cases_of_the_other_solvers(monkeypatch):
    monkeypatch.setattr(choice, "MAX_SMALL", 0)
    conics = jax.jit(functools.partial(small.conics.__wrapped__, method=None))
    monkeypatch.setattr(small, "conics", lambda *args, method: conics(*args))
    for name, (*problem, least) in small.HARD.items():
        for units in [(1, 1, 1), (1e-9, 1e7, 1e-5)]:
            result = small.solve(*problem, None, units)
            assert result.success and result.nhev > 0, name
            assert_allclose(result.fun / units[0], least, 1e-9, 1e-12, err_msg=name)
    assert "saddle" in small.solve(*small.HARD["a saddle inside"][:4], None).message
    for name, (first, second, _) in small.INFEASIBLE.items():
        result = small.solve(small.RING, first, second, [3, -2], None)
        assert result.status == Status.INFEASIBLE, name
    line = small.X - small.Y, 0, 0
    assert (
        small.solve(-small.X, line, small.IDLE, [1, 2], None).status == Status.UNBOUNDED
    )
    result = small.solve(small.RING, (small.X, np.nan, 1), small.IDLE, [0, 0], None)
    assert result.status == Status.NOT_FINITE


def solver_for(n, constraint, **options):
    given = forms.as_list(constraint)
    loop, _ = assemble(jnp.sum, np.ones(n), (), constraints=given, **options)
    return type(getattr(loop, "system", loop)).__name__


def test_the_solver_follows_the_problem():
    ball = Constraint(lambda x: x @ x, upper=1)
    steps = sparse.eye_array(4999, 5000) + sparse.eye_array(4999, 5000, k=1)
    assert solver_for(200, ball) == "SQP"
    assert solver_for(2000, ball) == "Dense"
    assert solver_for(1000, ball, jac=jnp.ones_like) == "SQP"
    assert solver_for(5000, Constraint(jnp.diff, 0, pattern=steps)) == "Sparse"
    assert solver_for(5000, optimize.LinearConstraint(steps, 0)) == "Sparse"
    assert solver_for(5000, Constraint(jnp.diff, 0)) == "AugmentedLagrangian"
    assert solver_for(300, ball, search=vmjax.Wolfe()) == "AugmentedLagrangian"
    given = {"constraints": ball, "search": vmjax.Wolfe()}
    earlier = jax.eval_shape(
        lambda x: vmjax.minimize(jnp.sum, x, **given).state, np.ones(300)
    )
    assert solver_for(300, ball, state=earlier) == "AugmentedLagrangian"
    rows = jax.tree.map(lambda v: np.zeros((2, *v.shape), v.dtype), earlier)
    batch = jax.eval_shape(
        lambda state: vmjax.minimize_batch(
            jnp.sum, np.ones((2, 300)), constraints=ball, state=state, keep_state=True
        ),
        rows,
    )
    assert type(batch.state.search) is type(earlier.search)


def test_a_start_that_is_tiny_beside_the_solution():
    """As when a bound of 1e-8 stands for "positive", and the start is zero."""
    n, rng = 204, np.random.default_rng(0)
    rows, target = rng.normal(size=(n // 4, n)), rng.normal(size=n)

    @jax.jit
    def solve(start, lower, limits, unit):
        return vmjax.minimize(
            lambda x: jnp.sum((x / unit - target) ** 2),
            jnp.full(n, start),
            bounds=vmjax.Bounds(lower, None),
            constraints=Constraint(lambda x: rows @ x / unit, *limits),
        )

    starts = [(1e-8, 1e-8, 1), (1e-15, 1e-15, 1), (1e-30, 0, 1), (0, 0, 1e8)]
    for limits in np.array([(1, 1), (0, 0), (-1, np.inf)]):
        usual = solve(1.0, 0.0, limits, 1.0)
        for start, lower, unit in np.array(starts).tolist():
            result = solve(start, lower, limits, unit)
            assert result.success and result.nfev < 200
            assert_allclose(result.x / unit, usual.x, atol=1e-5)
