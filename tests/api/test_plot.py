import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import vmjax
from tests.support import QUICK, START, rosenbrock


def solve(x0):
    return vmjax.minimize(rosenbrock, x0, history=True, maxiter=60, **QUICK)


def test_a_line_for_each_solve_without_the_padding():
    one, batch = solve(START), jax.vmap(solve)(np.array([START, [0.5, 0.5]]))
    results = {"one": one, "batch": batch}
    ax = vmjax.plot_history(results, best=-1.0, ax=Figure().subplots())
    assert [len(line.get_xdata()) for line in ax.lines] == [
        one.nit + 1,
        *(batch.nit + 1),
    ]
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), one.history.nfev)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), one.history.fun + 1)
    assert ax.lines[1].get_color() == ax.lines[2].get_color() != ax.lines[0].get_color()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(results)


def test_a_result_without_history_is_named():
    plain = jax.eval_shape(lambda: vmjax.minimize(rosenbrock, START, gtol=1e-3))
    with pytest.raises(ValueError, match="plain has no history"):
        vmjax.plot_history({"plain": plain})
