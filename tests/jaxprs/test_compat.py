"""On a JAX that we do not know, vmjax may be slower, but it is right."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vmjax
from tests.support import START, rosenbrock
from vmjax._jax import compat, fallback, kernel, primitives


def changed(*_, **__):
    raise TypeError("JAX has changed")


@pytest.fixture
def afresh():
    def forget():
        trials = primitives.kernels_work, primitives.sealing_works
        for trial in (*trials, compat.programs_work):
            trial.cache_clear()
        fallback.announce.cache_clear()
        jax.clear_caches()

    forget()
    yield
    forget()


def test_no_other_file_uses_an_unstable_part_of_jax():
    unstable = r"\bjax\.(_src|core|extend|experimental|interpreters)|import jaxlib"
    for path in Path(vmjax.__file__).parent.rglob("*.py"):
        if path.parent.name != "_jax":
            assert not re.search(unstable, path.read_text("utf-8")), path


@pytest.mark.parametrize("broken", ["find", "_primitive", "_marked"])
@pytest.mark.slow(cases=1)
def test_a_solve_needs_no_optimization(broken, monkeypatch, afresh):
    missing = (lambda *_: None) if broken == "find" else changed
    monkeypatch.setattr(compat if broken == "find" else primitives, broken, missing)
    with pytest.warns(RuntimeWarning, match="does not know this JAX"):
        assert not kernel.available()
        np.testing.assert_allclose(vmjax.minimize(rosenbrock, START).x, 1)


def test_a_program_that_cannot_be_read_counts_as_changed(monkeypatch, afresh):
    monkeypatch.setattr(compat, "context_of", changed)
    with pytest.warns(RuntimeWarning, match="compiles more often") as seen:
        for centre in (1.0, 3.0):
            fun = jax.jit(lambda x, c=centre: jnp.sum((x - np.full(2, c)) ** 2))
            np.testing.assert_allclose(vmjax.minimize(fun, START, gtol=1e-9).x, centre)
    assert len(seen) == 1


def test_a_setting_outside_the_parameters_counts():
    def centre(partitionable):
        with jax.threefry_partitionable(partitionable):
            return jax.random.uniform(jax.random.key(1), (2,))

    assert not np.allclose(centre(True), centre(False))
    for flag in (True, False):
        result = vmjax.minimize(
            lambda x, flag=flag: jnp.sum((x - centre(flag)) ** 2), START, gtol=1e-9
        )
        np.testing.assert_allclose(result.x, centre(flag))


def solution(centre):
    return vmjax.minimize(lambda x: jnp.sum(jnp.cosh(x - centre)), START, gtol=1e-9).x


def fitted(y):
    return vmjax.least_squares(lambda p: jnp.exp(p) - y, START).x


@pytest.mark.parametrize("fit", [False, True])
@pytest.mark.parametrize("broken", ["part_of", "evaluate", "contents", "equations"])
@pytest.mark.slow
def test_solves_need_no_jaxpr(broken, fit, monkeypatch, afresh):
    monkeypatch.setattr(compat, broken, changed)
    with pytest.warns(RuntimeWarning, match="does not know this JAX") as seen:
        np.testing.assert_allclose(solution(2.0), 2)
        if fit:
            np.testing.assert_allclose(fitted(np.e), 1)
            both = jax.jit(jax.vmap(fitted))(np.array([1, np.e]))
            np.testing.assert_allclose(both.sum(), 2)
        else:
            slopes = jax.vmap(jax.jacfwd(solution))(np.arange(2.0))
            np.testing.assert_allclose(slopes, 1)
    assert len({str(warning.message) for warning in seen}) == len(seen)
