"""Every form of bounds, and every way to get one wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from vmjax import Bounds
from vmjax._problem.bounds import as_box
from vmjax._problem.layout import Layout

INF = np.inf
THREE, TWO = np.zeros(3), np.zeros(2)
TREE = {"a": np.zeros((1, 2)), "b": 0.0, "steps": 7}


def box(bounds, x0=THREE, pairs=True):
    return as_box(bounds, x0, Layout.of(x0), pairs=pairs)


@pytest.mark.parametrize("x0", [THREE, TREE], ids=["array", "tree"])
@pytest.mark.parametrize(
    ("bounds", "pairs"),
    [
        (Bounds([0, None, 1], np.array([2, 3, INF])), True),
        (scipy.optimize.Bounds([0, -INF, 1], [2, 3, INF]), True),
        (scipy.optimize.Bounds([0, -INF, 1], [2, 3, INF]), False),
        ([(0, 2), (None, 3), (1, None)], True),
        (np.array([(0, 2), (None, 3), (1, None)]), True),
        (jnp.array([(0, 2), (-INF, 3), (1, INF)]), True),
        (([0, -INF, 1], [2, 3, INF]), False),
    ],
)
def test_flat_forms(bounds, pairs, x0):
    np.testing.assert_array_equal(box(bounds, x0, pairs), [[0, -INF, 1], [2, 3, INF]])


def test_numbers_broadcast():
    forms = Bounds(0, 1), scipy.optimize.Bounds(0, 1), [(0, 1)]
    for bounds in (*forms, zip([0] * 3, [1] * 3, strict=True)):
        np.testing.assert_array_equal(box(bounds, TREE), [[0] * 3, [1] * 3])
    np.testing.assert_array_equal(box((0, None), pairs=False), [[0] * 3, [INF] * 3])


def test_pytree_prefixes():
    bounds = Bounds({"a": [0, 1], "b": None, "steps": None}, 5)
    np.testing.assert_array_equal(box(bounds, TREE), [[0, 1, -INF], [5, 5, 5]])
    nested = [{"w": TWO, "b": 0.0}, np.ones(1, complex)]
    lower, upper = box(Bounds([-1, None]), nested)
    np.testing.assert_array_equal(lower, [-1, -1, -1, -INF, -INF])
    np.testing.assert_array_equal(upper, [INF] * 5)


def test_no_limit_is_no_box():
    for bounds in (None, Bounds(), Bounds(-INF, INF), [(None, None)] * 3):
        assert box(bounds) is None


def test_two_variables_are_read_as_scipy_reads_them_or_refused():
    for bounds in ([(0, 1), (2, 3)], ((0, 1), (2, 3)), np.array([[0, 1], [2, 3]])):
        np.testing.assert_array_equal(box(bounds, TWO), [[0, 2], [1, 3]])
    for bounds in (([0, 1], [2, 3]), (np.array([0, 1]), np.array([2, 3]))):
        np.testing.assert_array_equal(box(bounds, TWO, False), [[0, 1], [2, 3]])
        with pytest.raises(ValueError, match=r"ambiguous.*vmjax\.Bounds"):
            box(bounds, TWO)
    with pytest.raises(ValueError, match="ambiguous"):
        box([(0, 1), (2, 3)], TWO, False)


@pytest.mark.parametrize(
    ("bounds", "x0", "error", "words"),
    [
        (Bounds([0, 2, 0], 1), THREE, ValueError, r"x0\[1\]: lower is 2.0"),
        (Bounds(np.nan, 1), TREE, ValueError, r"x0\['a'\]: lower is nan"),
        (Bounds(INF), THREE, ValueError, "no room"),
        (Bounds(np.zeros(2)), THREE, ValueError, r"shape \(2,\)"),
        (Bounds({"a": 0}), TREE, ValueError, "pytree prefix"),
        (Bounds("0"), THREE, TypeError, "real numbers"),
        (Bounds(0), THREE + 0j, TypeError, "Complex"),
        ((0, 1), THREE, ValueError, r"3 \(min, max\) pairs"),
        ((THREE, THREE + 1), THREE, ValueError, r"vmjax\.Bounds"),
        (1.0, THREE, TypeError, r"vmjax\.Bounds"),
    ],
)
def test_wrong_bounds_are_refused_before_compiling(
    bounds, x0, error, words, compilations
):
    with pytest.raises(error, match=words):
        box(bounds, x0)
    assert not compilations


def test_traced_bounds_that_hold_no_point_become_nan():
    lower, upper = jax.jit(box)([(0, 1.0), (2, 1), (np.nan, None)])
    np.testing.assert_array_equal(lower, [0, np.nan, np.nan])
    np.testing.assert_array_equal(upper, [1, np.nan, np.nan])


def test_rounding_to_a_narrower_leaf():
    x0 = THREE.astype(np.float32)
    np.testing.assert_array_equal(box(Bounds(None, 0.1), x0).upper, np.float32(0.1))
    wide = np.array([-0.1, 0.7, 0.1]), np.array([0.1, 0.8, 0.1])
    lower, upper = np.array(box(Bounds(*wide), x0), float)
    assert np.all(lower[:2] >= wide[0][:2]) and np.all(upper[:2] <= wide[1][:2])
    assert lower[2] == upper[2]
    np.testing.assert_allclose([lower, upper], wide, rtol=2e-7)
