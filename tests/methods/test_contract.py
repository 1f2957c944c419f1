"""What every named method promises.

A family lists its exceptions in `tests/methods/claims/<family>.py`:
`NO_SECANT` (it does not claim H+ y = s), `NEEDS_OBJECTIVE` (it cannot step from
pairs alone) and `NEEDS_STRUCTURE` (it takes only a `Separable` objective).
`UNNAMED` holds its published methods that have settings in place of a name.
"""

import importlib
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vmjax
from tests.support import Driver, convex_gradient


def claimed(name):
    paths = sorted(Path(__file__).with_name("claims").glob("*.py"))
    modules = [importlib.import_module(f"tests.methods.claims.{p.stem}") for p in paths]
    return {method for module in modules for method in getattr(module, name, ())}


NAMES = [None, *vmjax.METHODS]
FROM_PAIRS = [name for name in NAMES if name not in claimed("NEEDS_OBJECTIVE")]
N = 12
# The check of a minimum is the same for every method, and slow to compile. One
# method of each class goes through it, and the others get a tolerance.
EXAMINED = {
    None,
    *{type(m): name for name, m in reversed(vmjax.METHODS.items())}.values(),
}


def element(pair, centre):
    u = pair - centre
    return jnp.sum(u**2) + jnp.sum(u**4) + 3 * (u[0] - u[1] + u[1] ** 2 / 4) ** 2


@pytest.mark.parametrize("name", [*NAMES, *sorted(claimed("UNNAMED"), key=repr)])
@pytest.mark.slow(also=["lbfgs", "lbfgs-diagonal"])
def test_solves_pytrees_in_float32_under_jit_and_vmap(name):
    traces = []
    indices = np.stack([np.arange(N - 1), np.arange(1, N)], axis=1)

    def fun(tree, centre):
        traces.append(1)
        x = jnp.concatenate([tree["a"].ravel(), tree["b"]])
        return jnp.sum(jax.vmap(element, (0, None))(x[indices], centre))

    def solve(x0, centre):
        options = {"method": name, "history": True, "maxiter": 400}
        options["gtol"] = None if name in EXAMINED else 1e-4
        if name in claimed("NEEDS_STRUCTURE"):
            traces.append(1)
            separable = vmjax.Separable(lambda pair: element(pair, centre), indices)
            return vmjax.minimize(separable, x0, **options)
        tree = {"a": x0[:8].reshape(2, 4), "b": x0[8:]}
        return vmjax.minimize(fun, tree, (centre,), **options)

    starts = np.random.default_rng(0).uniform(-1, 1, (3, N)).astype(np.float32)
    centres = np.array([1.5, np.nan, -0.75], np.float32)
    batched = jax.jit(jax.vmap(solve))
    result = batched(starts, centres)

    assert len(traces) == 1
    assert result.status.tolist() == [0, vmjax.Status.NOT_FINITE, 0]
    for lane in (0, 2):
        for leaf in jax.tree.leaves(result.x):
            np.testing.assert_allclose(leaf[lane], centres[lane], atol=1e-3)
        values = result.history.fun[lane, : result.nit[lane] + 1]
        assert np.all(np.diff(values) <= 1e-4 * values[:-1] + 1e-9)
    for leaf in jax.tree.leaves(result):
        assert leaf.dtype in (np.float32, np.int32, np.bool_)

    # On accelerators: nothing goes to the host, and no product is rounded.
    exported = jax.export.export(batched, platforms=("cuda", "tpu"))
    text = exported(starts, centres).mlir_module()
    assert "callback" not in re.sub(r"loc\(.*", "", text)
    for line in text.splitlines():
        if "stablehlo.dot_general" in line:
            assert "HIGHEST" in line


@pytest.mark.parametrize("own", [True, False], ids=["own steps", "bent steps"])
@pytest.mark.parametrize("name", FROM_PAIRS)
@pytest.mark.slow(cases=4, also=["lbfgs-own steps", "lbfgs-bent steps"])
def test_secant_condition_descent_and_fixed_state(name, own):
    rng = np.random.default_rng(1)
    gradient = convex_gradient(N)
    x = rng.normal(size=N)
    driver = Driver(name, gradient(x), own=own, scale=0.1)
    layout = jax.tree.map(jax.typeof, driver.method.init(jnp.asarray(x)))
    for _ in range(14):
        t = rng.uniform(0.3, 0.9)
        s = t * driver.d
        if not own:
            s = s * rng.uniform(0.5, 1.5, N)
        x = x + s
        y = gradient(x) - driver.g
        d = driver.step(s, y, gradient(x), t=t)
        assert d @ driver.g < 0
        assert jax.tree.map(jax.typeof, driver.state) == layout
        if name not in claimed("NO_SECANT"):
            assert np.linalg.norm(driver.times(y) - s) <= 1e-7 * np.linalg.norm(s)

    # Degenerate pairs teach nothing and harm nothing; a reset forgets everything.
    g = driver.g
    for s in (0 * d, np.nan * d):
        assert driver.step(s, 0 * g, g, t=0.0) @ g < 0
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(driver.state))
    fresh = Driver(name, g, own=own, scale=0.25)
    np.testing.assert_allclose(driver.step(d, g, g, reset=True, scale=0.25), fresh.d)
