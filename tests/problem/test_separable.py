import jax
import jax.numpy as jnp
import numpy as np
import pytest

from vmjax import Separable

PAIRS = np.array([[0, 1], [1, 2], [3, 1]])
X = np.array([0.5, -1.0, 2.0, 3.0])


def spring(u):
    return (u[0] - u[1]) ** 2


def test_sums_of_kinds_with_data_weights_and_arguments():
    data = {"centre": np.array([1.0, 2.0]), "on": np.array([True, False])}
    springs = Separable(lambda u, k: k * spring(u), PAIRS)
    pins = Separable(
        lambda u, row, k: jnp.where(row["on"], u[0] - row["centre"], k),
        [[0], [2]],
        data,
    )
    total = sum([np.float64(2) * springs * 1.5, pins])
    expected = 3 * 7 * sum(spring(X[row]) for row in PAIRS) + (0.5 - 1) + 7
    assert jax.jit(total)(X, 7.0) == pytest.approx(expected)
    assert jax.jit(lambda fun: fun(X, 7.0))(total) == pytest.approx(expected)
    assert "indices[3, 2]" in repr(total)


def test_rows_of_x_are_whole_points():
    points = np.arange(12.0).reshape(4, 3) ** 2
    fun = Separable(lambda u, w: w * jnp.sum(spring(u)), PAIRS, [1.0, 2.0, 3.0])
    expected = sum((k + 1) * spring(points[row]).sum() for k, row in enumerate(PAIRS))
    assert jax.jit(fun)(points) == pytest.approx(expected)


def test_a_traced_index_out_of_range_gives_nan():
    value = jax.jit(lambda indices: Separable(spring, indices)(X))
    assert value(PAIRS) == pytest.approx(Separable(spring, PAIRS)(X))
    assert np.isnan(value(PAIRS + 1)) and np.isnan(value(PAIRS - 1))


@pytest.mark.parametrize(
    ("indices", "error", "message"),
    [
        ([[0, 1], [2, 4]], ValueError, r"row 1 of indices, \[2, 4\].*0\.\.3"),
        ([[0, 1], [1, 2], [-1, 0]], ValueError, "row 2 of indices.*negative"),
        ([[0, 1], [1, 2, 3]], ValueError, "row 1 of indices.*each size"),
        ([[0, 1], [1, 2.5]], ValueError, "row 1 of indices.*not whole"),
        ([0, 1], ValueError, r"row 0.*indices\[:, None\]"),
        (np.zeros((2, 2, 2), int), ValueError, r"shape \(2, 2, 2\)"),
        (np.ones((2, 2), bool), TypeError, "integers"),
    ],
)
def test_bad_indices_are_refused(indices, error, message):
    with pytest.raises(error, match=message):
        Separable(spring, indices)(X)


def test_other_bad_input_is_refused():
    fun = Separable(spring, PAIRS)
    with pytest.raises(ValueError, match=r"data\['w'\].*3 rows.*shape \(2,\)"):
        Separable(spring, PAIRS, {"w": np.ones(2)})
    with pytest.raises(TypeError, match="element must be a function"):
        Separable(PAIRS, spring)
    with pytest.raises(TypeError, match="element must return one real number"):
        Separable(jnp.square, PAIRS)(X)
    with pytest.raises(TypeError, match="one array"):
        fun({"x": X})
    with pytest.raises(TypeError, match="Only a Separable"):
        fun + jnp.sum
    with pytest.raises(TypeError, match="one real number"):
        np.ones(3) * fun
