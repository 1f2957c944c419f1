import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vmjax
from tests.methods.structured.walk import walk, windows
from tests.support import random_spd
from vmjax._api.assembly import assemble

N = 7
TRIPLES = windows(N, 3)
HESSIANS = np.stack([random_spd(3, seed) for seed in range(len(TRIPLES))])
PATH = np.random.default_rng(0).normal(size=(7, N))


def bowl(u, hessian, wobble):
    return u @ hessian @ u / 2 + wobble * jnp.sum(jnp.sin(u))


def follow(update, hessians, wobble=0.0):
    """The states, and the B_k, s_k and y_k with the step first and then k."""
    fun = vmjax.Separable(bowl, TRIPLES, hessians)
    loop, _ = assemble(fun, PATH[0], (wobble,), method=vmjax.Partitioned(update))
    states, points, matrices = walk(loop, PATH)
    blocks = np.moveaxis(states.blocks[0].matrices, -1, 1)
    total = np.zeros((N, N))
    for row, block in zip(TRIPLES, blocks[-1], strict=True):
        total[np.ix_(row, row)] += block
    np.testing.assert_allclose(matrices[-1], total, atol=1e-10)
    y = np.diff(points.local[0], axis=0).swapaxes(1, 2)
    return states, blocks, np.diff(PATH, axis=0)[:, TRIPLES], y


@pytest.mark.parametrize("update", ["bfgs", "sr1"])
def test_formulas_and_element_secant_conditions(update):
    _, blocks, steps, changes = follow(update, HESSIANS, wobble=0.5)
    for i, k in np.ndindex(steps.shape[:2]):
        old, new, s, y = blocks[i, k], blocks[i + 1, k], steps[i, k], changes[i, k]
        np.testing.assert_allclose(new @ s, y, atol=1e-10)
        if i == 0:  # The first update is BFGS, of a multiple of B.
            old = old * 0.1 * (y @ y) / (s @ y) / np.trace(old)
        bs = old @ s
        bfgs = np.outer(y, y) / (s @ y) - np.outer(bs, bs) / (s @ bs)
        sr1 = np.outer(y - bs, y - bs) / (s @ (y - bs))
        change = bfgs if update == "bfgs" or i == 0 else sr1
        np.testing.assert_allclose(new, old + change, atol=1e-10)


def test_a_linear_element_loses_half_of_its_curvature_along_the_step():
    _, blocks, steps, _ = follow("bfgs", 0 * HESSIANS)
    before, after = np.einsum("ki,tkij,kj->tk", steps[0], blocks[:2], steps[0])
    np.testing.assert_allclose(after, before / 2)


def test_an_element_that_no_step_has_reached_takes_the_mean_of_the_rest():
    path = np.where(np.arange(N) < 3, PATH, 1.0)
    fun = vmjax.Separable(bowl, TRIPLES, HESSIANS)
    loop, _ = assemble(fun, path[0], (0.0,), method=vmjax.Partitioned("bfgs"))
    blocks = walk(loop, path)[0].blocks[0].matrices[1]
    np.testing.assert_allclose(blocks[..., 4], blocks[..., :3].mean(axis=-1))


def test_on_a_quadratic_bfgs_never_moves_away_and_sr1_arrives():
    # BFGS is a projection of the inverse, in the norm that the Hessian weights.
    blocks, root = follow("bfgs", HESSIANS)[1], np.linalg.cholesky(HESSIANS)
    error = root.mT @ np.linalg.inv(blocks[1:]) @ root - np.eye(3)
    assert np.all(np.diff(np.linalg.norm(error, axis=(2, 3)), axis=0) <= 1e-10)
    np.testing.assert_allclose(follow("sr1", HESSIANS)[1][3], HESSIANS, atol=1e-9)


def test_the_switch_waits_for_half_of_the_elements():
    two, three = (
        HESSIANS * np.sign(np.arange(5) - k)[:, None, None] for k in (1.5, 2.5)
    )
    states, blocks, _, _ = follow("switch", two)
    assert not states.switched.any()
    np.testing.assert_array_equal(blocks[-1, :2], blocks[0, :2])  # (3.8) skips them
    states, blocks, _, _ = follow("switch", three)
    assert states.switched[1:].all()
    np.testing.assert_allclose(blocks[-1], three, atol=1e-9)
    assert not follow("bfgs", three)[0].switched.any()


def test_a_long_chain_takes_few_evaluations_in_any_units(compilations):
    n = 400
    ties = vmjax.Separable(lambda u, a, c: c * ((u[0] - u[1]) / a) ** 2, windows(n, 2))
    ends = vmjax.Separable(lambda u, a, c: c * (u[0] / a - 1) ** 2, [[0], [n - 1]])
    slope = vmjax.Separable(lambda u, a, c: c * (u[0] - u[1]) / a, [[5, 6], [6, 5]])
    for a, c in [(1.0, 1.0), (1e-9, 1e12), (1e9, 1e-12)]:
        x0 = np.full(n + 1, -a)  # The last variable is in no element.
        result = vmjax.minimize(ties + ends + slope, x0, (a, c), method="partitioned")
        assert result.success and result.nfev < 60
        np.testing.assert_allclose(result.x, np.r_[np.full(n, a), -a], rtol=1e-8)
        assert a == 1 or not compilations
        compilations.clear()
        assert result.state.metric.blocks[0].matrices.shape == (2, 2, n - 1)


def test_complex_points_and_traced_indices_in_a_trust_region():
    target = np.arange(10).reshape(5, 2) * (1 - 2j)

    def element(u, centre):
        distance = jnp.sum(jnp.real((u - centre) * jnp.conj(u - centre)))
        return distance + distance**2 / 100

    @jax.jit
    def solve(indices):
        fun = vmjax.Separable(element, indices, target[windows(5, 2)])
        options = {"method": "partitioned", "search": vmjax.TrustRegion()}
        return vmjax.minimize(fun, 0 * target, jac="forward", gtol=1e-10, **options)

    result = solve(windows(5, 2))
    assert result.success
    np.testing.assert_allclose(result.x, target, atol=1e-8)
    assert solve(windows(5, 2) + 1).status == vmjax.Status.NOT_FINITE


def test_refusals():
    fun, x0 = vmjax.Separable(jnp.sum, TRIPLES), PATH[0]
    with pytest.raises(TypeError, match=r"must be a vmjax\.Separable"):
        vmjax.minimize(jnp.sum, x0, method="partitioned")
    with pytest.raises(ValueError, match="row 4 of indices"):
        vmjax.minimize(fun, x0[:-1], method="partitioned")
    with pytest.raises(ValueError, match="differentiates each element"):
        vmjax.minimize(fun, x0, method="partitioned", jac=jnp.ones_like)
    with pytest.raises(ValueError, match="max_size=2"):
        vmjax.minimize(fun, x0, method=vmjax.Partitioned(max_size=2))
    with pytest.raises(ValueError, match="each element's gradient"):
        vmjax.scale_by_metric("partitioned").init(x0)
    with pytest.raises(ValueError, match="Unknown update"):
        vmjax.Partitioned("dfp")
