"""A callback lives as long as a solve can call it, and no longer."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vmjax
from tests.support import frozen_heap

SHORT = {"method": "cg", "search": vmjax.FixedStep(), "gtol": 0, "maxiter": 2}


class Counter:
    calls = 0

    def __call__(self, _):
        self.calls += 1


def solver(callback):
    def solve(c):
        fun = lambda x: jnp.sum(jnp.cosh(x - c))  # noqa: E731
        return vmjax.minimize(fun, 0 * c, callback=callback, **SHORT).fun

    return solve


def collect():
    for _ in range(3):
        gc.collect()


@pytest.mark.parametrize("transform", [jax.vmap, jax.jit])
@pytest.mark.slow(cases=1)
@frozen_heap()
def test_it_is_let_go(transform):
    counter = Counter()
    alive, solve = weakref.ref(counter), transform(solver(counter))
    del counter
    for _ in range(2):
        collect()
        before = alive().calls
        solve(np.ones(2)).block_until_ready()
        assert alive().calls > before
    del solve
    collect()
    assert alive() is None


def test_an_exception_under_an_eager_vmap_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        jax.vmap(solver(lambda _: 1 / 0))(np.ones(2))
