"""The parts of the check and of the rescue, against explicit matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vmjax
from vmjax._api.assembly import assemble
from vmjax._loop import state as phases
from vmjax._loop.convergence import check, newton, probes, scaling, stall
from vmjax._loop.convergence.probes import Probe
from vmjax._loop.rescue import escape
from vmjax._loop.state import blank_check
from vmjax._problem.problem import Box, Point, Problem

EPS, N = np.finfo(float).eps, 4
PROBLEM = Problem(EPS)
RNG = np.random.default_rng(0)
ROOT = np.eye(N) + RNG.normal(size=(N, N)) / 4
HESSIAN, CENTRE = ROOT @ ROOT.T, np.array([1, -2, 0.5, 3])
begin, tell = jax.jit(check.begin), jax.jit(check.tell)


def quadratic(hessian=HESSIAN, units=1.0):
    def evaluate(x):
        z = np.asarray(x) / units - CENTRE
        return Point(x, 1 + z @ hessian @ z / 2, hessian @ z / units)

    return evaluate


def state_at(evaluate, x):
    loop, _ = assemble(None, x, (), asks=True)
    point = jax.tree.map(jnp.asarray, evaluate(x))
    sizes = phases.Sizes(abs(point.x).max(), abs(point.g).max(), abs(point.g @ point.x))
    trend = stall.fresh_trend(point.f, sizes)
    return loop.init(point)._replace(point=point, sizes=sizes, trend=trend)


def checked(evaluate, x, until=(phases.NO_STEP, phases.REJECTED)):
    state, progress = begin(PROBLEM, state_at(evaluate, x), blank_check(x))
    while int(state.phase) not in until:
        new = evaluate(x + state.t * state.direction)
        state, progress, minimum = tell(PROBLEM, state, progress, new)
    np.testing.assert_array_equal(state.point.x, x)
    return state, progress, minimum


@pytest.mark.parametrize("decades", [0, 2, 5])
def test_scaling_gives_the_hessian_a_unit_diagonal(decades):
    units = np.logspace(-decades, decades, N)
    _, found, _ = checked(quadratic(units=units), CENTRE * units, [phases.NEWTON])
    diagonal = np.diag(HESSIAN) * (found.scale / units) ** 2 / found.level
    assert np.all(abs(np.log(diagonal)) < 2 * np.log(scaling.SETTLED))
    assert found.level == pytest.approx(EPS ** (2 / 3), rel=0.1)


@pytest.mark.parametrize("offset", [1e-10, 1e-6])
def test_the_gain_and_the_step_are_newtons(offset):
    s = offset * np.array([1, 2, -1, 0.5])
    _, found, minimum = checked(quadratic(), CENTRE + s)
    assert found.gain == pytest.approx(s @ HESSIAN @ s / 2, rel=1e-2)
    np.testing.assert_allclose(found.step, -s, atol=offset / 10)
    assert minimum == (offset < 1e-8)


def test_a_line_of_minima_passes_and_a_narrow_valley_does_not():
    values, vectors = np.linalg.eigh(HESSIAN)
    for least, passes in ((0, True), (1e-11, False)):
        values[0] = least
        evaluate = quadratic(vectors * values @ vectors.T)
        _, found, minimum = checked(evaluate, CENTRE + 3 * vectors[:, 0])
        assert minimum == passes
    np.testing.assert_allclose(found.step, -3 * vectors[:, 0], atol=0.1)


def test_negative_curvature_is_found_where_there_is_no_slope():
    values, vectors = np.linalg.eigh(HESSIAN)
    values[0] = -0.1
    hessian = vectors * values @ vectors.T
    _, found, minimum = checked(quadratic(hessian), CENTRE)
    assert not minimum and found.left_saddle
    assert found.step @ hessian @ found.step < 0


def test_what_the_gradient_ignores_is_in_no_step():
    def evaluate(x):  # f falls with the last variable, and the gradient hides that.
        point = quadratic()(np.append(x[:-1], CENTRE[-1]))
        return Point(x, point.f - x[-1] / 10, np.append(point.g[:-1], 0))

    _, found, minimum = checked(evaluate, CENTRE + 1e-3)
    assert not minimum and found.step[-1] == found.scale[-1] == 0


@pytest.mark.parametrize(
    ("change", "slope", "curvature", "falls", "follows"),
    [
        (-0.5, -1.0, 1.0, True, True),  # a parabola
        (-0.9, -1.0, 2.0, True, True),  # a kink near the far end
        (-1.0, 0.0, -2.0, True, True),  # a saddle
        (-1.0, 0.0, 0.0, False, False),  # a hidden path
        (0.0, -1.0, 0.0, False, False),  # a slope that is noise
        (np.nan, -1.0, 1.0, False, False),
    ],
)
def test_a_probe(change, slope, curvature, falls, follows):
    probe = Probe(None, None, *map(jnp.asarray, (change, slope, curvature)))
    assert probe.falls(1e-3) == falls
    assert probe.follows(1e-3) == follows


def test_random_entries_fill_their_range_and_change_with_the_seed():
    a, b = (probes.uniform(jnp.zeros(2000), jnp.int32(seed)) for seed in (0, 1))
    assert abs(a).max() <= 1 and abs(a.mean()) < 0.1 and 0.5 < a.std() < 0.65
    assert abs(np.corrcoef(a, b)[0, 1]) < 0.1


@pytest.mark.parametrize("honest", [True, False])
def test_the_rescue_takes_a_step_only_if_f_bears_it_out(honest):
    x, evaluate = CENTRE + 1e-3, quadratic()
    state, found = escape.begin(PROBLEM, *checked(evaluate, x)[:2])
    while state.phase == phases.ESCAPE:
        new = evaluate(x + state.t * state.direction)
        new = new if honest else new._replace(f=2 * state.point.f - new.f)
        state, found, floor, stuck, _ = escape.tell(PROBLEM, state, found, new)
    assert state.phase == phases.RESTART and not floor and not stuck
    end = CENTRE if honest else x
    np.testing.assert_allclose(x + state.t * state.direction, end, atol=1e-3 * honest)


def test_a_slope_below_the_bound_on_noise_is_still_looked_at():
    """A valley far from the origin, where the energy makes that bound large."""
    stiff, flat = np.float32([1, 1]), np.float32([1, -1])

    def fun(x):
        z = x - 40
        return 10 * (stiff @ z) ** 2 + 1e-4 * (flat @ z) ** 2

    result = vmjax.minimize(fun, np.float32([0.3, 0]))
    assert result.success and result.fun < 1e-7


@pytest.mark.parametrize(("slope", "lands"), [(1e-12, False), (1.0, True)])
def test_a_variable_beside_a_bound_is_left_out_only_if_it_would_get_there(slope, lands):
    x, u = np.full(N, 1e-7), np.full(N, 1e-5)
    state = state_at(lambda x: Point(x, 1.0, np.full(N, slope)), x)
    progress = blank_check(x)._replace(scale=u, level=jnp.asarray(1e-10))
    box = Box(np.zeros(N), np.ones(N))
    begun, _ = newton.begin(Problem(EPS, box=box), state, progress)
    np.testing.assert_array_equal(begun.scale, u * (not lands))
    np.testing.assert_array_equal(begun.step, -x * lands)


def test_a_tiny_variable_that_matters_does_not_inflate_the_tolerance():
    units = np.array([1e-50, 1, 1e5, 1])
    _, found, minimum = checked(quadratic(units=units), (CENTRE + 1e-5) * units)
    assert not minimum and found.energy < 100 * np.diag(HESSIAN) @ CENTRE**2
