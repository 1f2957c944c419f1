import contextlib
import importlib.metadata
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse

import vmjax
from tests.methods.structured.walk import walk, windows
from vmjax._api.assembly import assemble
from vmjax._methods.structured import patterns
from vmjax._methods.structured.colouring import column_colouring, star_colouring

N = 8
RNG = np.random.default_rng(0)
UPPER = np.triu(RNG.random((N, N)) < 0.35, 1)
MASK = UPPER | UPPER.T | np.eye(N, dtype=bool)
HESSIAN = RNG.normal(size=(N, N)) * UPPER
HESSIAN += HESSIAN.T + np.diag(RNG.uniform(2, 4, N))
PATH = RNG.normal(size=(12, N))
PATH[3, MASK[0]] = PATH[2, MASK[0]]  # Row 0 sees nothing of this step.


def bowl(x, wobble):
    return x @ HESSIAN @ x / 2 + wobble * jnp.sum(jnp.sin(x))


def follow(update, wobble):
    method = vmjax.SparseHessian(update, scipy.sparse.csr_array(UPPER))
    loop, _ = assemble(bowl, PATH[0], (wobble,), method=method)
    return loop.method, *walk(loop, PATH)


def project(matrix, spaces, s, y):
    """The nearest matrix in an intersection of Q, S and G, by dense least squares."""
    unit = np.eye(N * N).reshape(N, N, N * N)
    conditions = {
        "Q": (np.einsum("ijk,j->ik", unit, s), y),
        "S": ((unit - unit.swapaxes(0, 1)).reshape(N * N, -1), np.zeros(N * N)),
        "G": (unit[~MASK], np.zeros(np.sum(~MASK))),
    }
    left, right = map(np.concatenate, zip(*map(conditions.get, spaces), strict=True))
    change = np.linalg.lstsq(left, right - left @ matrix.ravel())[0]
    return matrix + change.reshape(N, N)


@pytest.mark.parametrize(
    ("update", "projections"),
    [("toint", "QSG"), ("marwil", "QG S"), ("psb", "QS G"), ("broyden", "Q SG")],
)
def test_updates_are_the_projections(update, projections):
    _, _, points, matrices = follow(update, 0.5)
    for i in range(3, 6):
        s, y, expected = (
            PATH[i + 1] - PATH[i],
            np.diff(points.g, axis=0)[i],
            matrices[i],
        )
        for spaces in projections.split():
            expected = project(expected, spaces, s, y)
        np.testing.assert_allclose(matrices[i + 1], expected, atol=1e-11)


def test_the_fractioned_update_projects_along_each_colour():
    method, _, _, matrices = follow("tuma", 0.5)
    colours = method._colouring.colours
    assert not np.any(UPPER & (colours[:, None] == colours))
    assert method.traits.evaluations == colours.max()
    expected, x = matrices[4], PATH[4]
    for colour in range(colours.max() + 1):
        s = np.where(colours == colour, PATH[5] - PATH[4], 0)
        y = HESSIAN @ s + 0.5 * (np.cos(x + s) - np.cos(x))
        expected, x = project(expected, "QSG", s, y), x + s
    np.testing.assert_allclose(matrices[5], expected, atol=1e-11)


@pytest.mark.parametrize("update", ["toint", "marwil", "psb", "broyden", "tuma"])
def test_on_a_quadratic_the_distance_to_the_hessian_never_grows(update):
    distances = np.linalg.norm(follow(update, 0.0)[3] - HESSIAN, axis=(1, 2))
    assert np.all(np.diff(distances) <= 1e-12)
    assert distances[-1] < 0.8 * distances[1]


def test_newton_recovers_the_hessian_from_a_product_for_each_colour():
    method, states, _, matrices = follow("newton", 0.5)
    expected = HESSIAN - 0.5 * np.diag(np.sin(PATH[-1]))
    np.testing.assert_allclose(matrices[-1], expected, atol=1e-13)
    assert states.nhev[0] == method._colouring.count < N


def test_detection_follows_new_arguments_without_compiling(compilations):
    n = 40

    def arrow(x, centre, weight):
        u = x - centre
        return jnp.sum(1 - jnp.exp(-(u**2)) + u**2 / 8) + weight * jnp.sum(
            (u[0] * u) ** 2
        )

    for centre, weight in [(1.5, 0.0), (-1.25, 2.0)]:  # The start is concave.
        compilations.clear()
        args = (centre, weight)
        result = vmjax.minimize(arrow, np.zeros(n), args, method="sparse-newton")
        assert result.success and result.nhev <= 2 * result.nfev
        np.testing.assert_allclose(result.x, centre, atol=1e-9)
    assert not compilations
    assert result.state.metric.entries.shape == (3 * n - 2,)
    np.testing.assert_allclose(result.hess_inv @ np.ones(n), 1 / 2.25, rtol=1e-6)


def test_tuma_counts_its_gradients():
    calls = []
    chain = vmjax.Separable(
        lambda u: jnp.sum(jnp.cosh(u - u[::-1] / 2 - 1)), windows(9, 3)
    )

    def note():
        calls.append(1)

    def fun(x):
        jax.debug.callback(note)
        return chain(x)

    method = assemble(chain, np.zeros(9), (), method="tuma")[0].method
    assert method.traits.evaluations == 2 and len(method.pattern.rows) == 9 + 2 * (
        8 + 7
    )
    for maxfev in (1, 6, 1000):
        calls.clear()
        result = vmjax.minimize(fun, np.zeros(9), method=method, maxfev=maxfev)
        jax.effects_barrier()
        assert len(calls) == result.nfev <= maxfev
    assert result.success


def test_every_form_of_pattern_reads_alike(standard_promotion):
    matrix = np.float64(UPPER)
    forms = [
        UPPER.tolist(),
        jnp.asarray(UPPER),
        scipy.sparse.lil_matrix(matrix),
        sparse.BCOO.fromdense(matrix, nse=UPPER.sum() + 3),
        sparse.BCSR.from_scipy_sparse(scipy.sparse.csr_array(matrix)),
    ]
    with contextlib.suppress(ImportError):
        forms.append(patterns._asdex().SparsityPattern.from_dense(matrix))
    for form in forms:
        pattern = patterns.read(form, (N, N))
        np.testing.assert_array_equal((pattern.rows, pattern.columns), UPPER.nonzero())


def test_refusals(monkeypatch):
    def solve(pattern):
        method = vmjax.SparseHessian("toint", pattern)
        return vmjax.minimize(bowl, PATH[0], 0.0, method=method)

    with pytest.raises(ValueError, match=r"shape \(8, 8\).*got \(3, 3\)"):
        solve(np.eye(3))
    with pytest.raises(TypeError, match="pattern must be a SciPy"):
        solve("banded")
    with pytest.raises(TypeError, match="known while tracing"):
        jax.jit(solve)(MASK)
    with pytest.raises(ValueError, match="give it"):
        vmjax.scale_by_metric("toint").init(PATH[0])
    optimizer = vmjax.scale_by_metric(vmjax.SparseHessian("tuma", MASK))
    with pytest.raises(ValueError, match="evaluates the objective itself"):
        optimizer.update(PATH[1], optimizer.init(PATH[0]), PATH[0])
    monkeypatch.setitem(sys.modules, "asdex", None)
    with pytest.raises(ImportError, match=r"vmjax\[sparse\]"):
        solve(None)


def test_detection_refuses_a_dense_function():
    with pytest.raises(ValueError, match="does not look sparse"):
        vmjax.minimize(lambda x: jnp.sum(x) ** 2, np.ones(2000), method="toint")


def test_an_asdex_that_does_not_import_is_named(monkeypatch, tmp_path):
    (tmp_path / "asdex.py").write_text("from jax import gone")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "asdex", raising=False)
    monkeypatch.setattr(importlib.metadata, "version", {"asdex": "9.9"}.get)
    with pytest.raises(ImportError, match=f"9.9 is installed.*JAX {jax.__version__}"):
        vmjax.minimize(bowl, PATH[0], 0.0, method="toint")


@pytest.mark.parametrize("seed", range(4))
def test_colourings_recover_any_matrix(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(30, 30)) * (rng.random((30, 30)) < 0.04 * (seed + 1))
    for colour, a in [(column_colouring, matrix), (star_colouring, matrix + matrix.T)]:
        pattern = patterns.read(a, a.shape)
        entries = colour(pattern).recover(jnp.asarray(a).__matmul__, a.dtype)
        np.testing.assert_array_equal(entries, a[pattern.rows, pattern.columns])


def test_bands_and_arrows_take_the_fewest_colours():
    band = scipy.sparse.diags([1.0] * 5, range(-2, 3), shape=(1000, 1000))
    assert column_colouring(patterns.read(band, band.shape)).count == 5
    arrow = patterns.Pattern.of((50, 50), np.full(50, 49), np.arange(50)).symmetric()
    assert star_colouring(arrow).count == 2
