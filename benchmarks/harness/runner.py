"""Evaluation counts of vmjax methods on CUTEst, without a compilation for each pair.

The library's own loop is stepped from Python, with the objective compiled apart.
Variables are padded with idle zeros to a few sizes, so one compiled step serves many
problems. That changes only the order of sums. Methods whose rules use n are not
padded.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import vmjax
from harness.common import geometric_mean
from problems.cutest import GTOL, MAXFEV
from vmjax._core.status import RUNNING
from vmjax._loop.limits import Limits
from vmjax._loop.loop import Loop
from vmjax._loop.state import lowest
from vmjax._methods.names import choose, default, named
from vmjax._problem.layout import Layout
from vmjax._problem.problem import Box, Point, Problem
from vmjax._steps.differences import with_probes
from vmjax._steps.names import choose_search

SIZES = (50, 200, 1200, 3100, 5700, 11000)


class Outcome(NamedTuple):
    solved: bool
    nfev: int
    f: float
    gradient: float  # see gradient_norm
    status: int | None = None


@functools.partial(jax.jit, donate_argnums=1)
def _advance(loop, run, x, f, g):
    run = loop.tell(run, Point(x, f, g))
    return run, loop.ask(run)


@jax.jit
def _start(loop, x):
    run = loop.start(loop.init(Point(x, jnp.zeros((), x.dtype), x)), x)
    return run, loop.ask(run)


_lowest = jax.jit(lowest)


def _uses_n(method):
    by_eta = getattr(method, "eta", None) in ("omega", "omega-dual", "al-baali")
    return by_eta or isinstance(method, vmjax.DiagonalLBFGS)


def gradient_norm(x, g, box=None):
    """max|g|; in a box, SciPy's projected form, never above what vmjax stops on."""
    if box is not None:
        g = np.clip(g, x - box.upper, x - box.lower)
    return float(np.max(np.abs(g)))


def run(problem, method=None, search=None, *, seed=0, x0=None, box=None, **limits):
    """Solve one problem with a method that needs only values and gradients."""
    n, x0 = problem.n, np.asarray(problem.start(seed) if x0 is None else x0)
    if method is None:
        method = default(Layout.of(x0), box is not None)
    pad = not _uses_n(named(method))
    size = next((size for size in SIZES if size >= n), n) if pad else n
    x, g = np.pad(x0, (0, size - n)), np.zeros(size, x0.dtype)
    padded = box and Box(*(np.pad(side, (0, size - n)) for side in box))
    method, layout = choose(method, Layout.of(x))
    search, method = choose_search(search, method, bounded=box is not None)
    search = with_probes(search, method)
    limits = Limits.of(x.dtype, **{"gtol": GTOL, "maxfev": MAXFEV, **limits})
    loop = jax.device_put(Loop(Problem(layout.eps, box=padded), method, search, limits))
    state, x = _start(loop, x)
    while np.asarray(state.status) == RUNNING:
        f, g[:n] = problem.value_and_grad(np.asarray(x)[:n])
        state, x = _advance(loop, state, x, f, g)
    status = int(state.status)
    point = jax.device_get(_lowest(state.state, status == 0))
    gradient = gradient_norm(point.x, point.g, padded)
    return Outcome(gradient <= GTOL, int(state.nfev), float(point.f), gradient, status)


def solved(outcomes):
    return sum(outcome.solved for outcome in outcomes)


def ratio(outcomes, baseline):
    """The geometric mean ratio of evaluations, over the problems that both solve."""
    pairs = zip(outcomes, baseline, strict=True)
    return geometric_mean([a.nfev / b.nfev for a, b in pairs if a.solved and b.solved])
