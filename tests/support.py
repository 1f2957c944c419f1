"""Problems and drivers that tests share."""

import contextlib
import functools
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vmjax
from vmjax._methods.names import choose
from vmjax._problem.layout import Layout

START = np.array([-1.2, 1.0])
# With no check of the minimum and a simple search, a solve compiles in half the time.
QUICK = {"gtol": 1e-9, "search": vmjax.Backtracking()}


def quick_or_default(test):
    """Run a test with QUICK as `options`, and under --all with the defaults too."""
    cases = pytest.mark.parametrize("options", [QUICK, {}], ids=["quick", "default"])
    return pytest.mark.slow(cases(test))


@contextlib.contextmanager
def frozen_heap():
    """Let `gc.collect` pass over older objects, which take most of a second."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def random_spd(n, seed=0, condition=10.0):
    q, _ = np.linalg.qr(np.random.default_rng(seed).normal(size=(n, n)))
    return q * np.geomspace(1, condition, n) @ q.T


def convex_gradient(n, seed=0):
    """The gradient of a strictly convex function that is not quadratic."""
    matrix = random_spd(n, seed)
    return lambda x: matrix @ x + 0.5 * np.tanh(x) + 1


def bfgs_update(h, s, y):
    v = np.eye(len(s)) - np.outer(s, y) / (s @ y)
    return v @ h @ v.T + np.outer(s, s) / (s @ y)


@functools.partial(jax.jit, static_argnames="own")
def _step(method, state, s, y, g, options, own):
    return method.step(state, method.pair(s, y, g, own=own, **options))


class Driver:
    """Steps a method by hand. `own=False` tells it that s may be any vector."""

    def __init__(self, method, g, own=True, scale=1.0):
        self.method, _ = choose(method, Layout.of(g))
        self.own, self.state = own, self.method.init(jnp.asarray(g))
        self.step(0 * g, 0 * g, g, reset=True, scale=scale)

    def step(self, s, y, g, t=1.0, reset=False, scale=1.0, decrease=np.nan):
        options = {"t": t, "reset": reset, "scale": scale, "decrease": decrease}
        options = jax.tree.map(np.asarray, options)
        self.state, d = _step(self.method, self.state, s, y, g, options, own=self.own)
        self.g, self.d = g, np.asarray(d)
        return self.d

    def times(self, v):
        """Hv, leaving the state as it is."""
        options = {"valid": np.False_}
        zero = 0 * v
        return -np.asarray(
            _step(self.method, self.state, zero, zero, v, options, own=False)[1]
        )

    def matrix(self):
        return np.stack([self.times(v) for v in np.eye(len(self.g))], axis=1)


def classes(treedef):
    """The classes of ours in a state. A pickle finds them by module and name."""
    kind = (treedef.node_data() or [tuple])[0]
    ours = kind.__module__.startswith("vmjax")
    own = {f"{kind.__module__}.{kind.__name__}"} if ours else set()
    return own.union(*map(classes, treedef.children()))
