"""The CUTEst problems, from the sif2jax package."""

import functools
import importlib
import importlib.util
import re
import sys
import types
import zlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

GTOL = 1e-6
MAXFEV = 5000
SMALL = 200
# The set is fixed without these, for every solver alike.
LEFT_OUT = {
    "DRCAV1LQ",
    "DRCAV2LQ",
    "FLETCBV2",
    "INDEFM",
    "YATP1CLS",
    "YATP1LS",
    "CYCLIC3LS",
}


class Problem:
    box = None
    share = 0.05  # how far `start` moves

    def __init__(self, source):
        self.name = source.name
        self.source = source
        x0, self._unravel = ravel_pytree(source.y0)
        self.x0 = jnp.asarray(x0, dtype=float)
        self.n = self.x0.size

    def fun(self, x):
        return self.source.objective(self._unravel(x), self.source.args)

    @functools.cached_property
    def value_and_grad(self):
        return jax.jit(jax.value_and_grad(self.fun))

    def start(self, seed=0):
        return moved(self.x0, seed, self.share)


def moved(x0, seed, share=0.05):
    """The start itself for seed 0, and for any other one moved by about that share."""
    if seed == 0:
        return x0
    noise = np.random.default_rng(seed).normal(size=x0.size)
    size = np.where(x0 == 0, 0.1, np.abs(x0))
    return jnp.asarray(x0 + share * size * noise, x0.dtype)


def subpackage(name):
    """Import one group of problems: the whole of sif2jax takes a minute."""
    root = Path(importlib.util.find_spec("sif2jax").submodule_search_locations[0])
    for package, path in (("sif2jax", root), ("sif2jax.cutest", root / "cutest")):
        if package not in sys.modules:
            module = types.ModuleType(package)
            module.__path__ = [str(path)]
            module.__spec__ = importlib.util.spec_from_file_location(
                package, path / "__init__.py", submodule_search_locations=[str(path)]
            )
            sys.modules[package] = module
    return importlib.import_module(f"sif2jax.cutest.{name}")


def unconstrained(size="all"):
    """The unconstrained problems: "small" (n <= 200), "large" or "all"."""
    sources = subpackage("_unconstrained_minimisation")
    named = {p.name: p for p in sources.unconstrained_minimisation_problems}
    problems = [Problem(p) for name, p in named.items() if name not in LEFT_OUT]
    return [p for p in problems if size == "all" or (p.n <= SMALL) == (size == "small")]


def ncb20(n=5010):
    """Toint's NCB20. That of sif2jax weights a window by 1 / (10 i), not by 10 / i."""

    def objective(v, _):
        x, y = v[:-10], v[-10:]

        def windows(values):
            return sum(values[k : k + n - 30] for k in range(20))

        band = 10 / np.arange(1, n - 29) * windows(x / (1 + x**2)) ** 2 - windows(x) / 5
        ties = jnp.sum(x[:10] * x[10:20] * y + 2 * y**2) / 1e4
        return jnp.sum(band) + jnp.sum(x**4) + ties + 2 * (n - 9)

    y0 = np.r_[np.zeros(n - 10), np.ones(10)]
    return Problem(
        types.SimpleNamespace(name="NCB20", y0=y0, args=None, objective=objective)
    )


def family(name):
    """Problems that differ only in a number, a letter or a scaling share a family."""
    name = re.sub(r"^S(?=CURLY|BRYBND|ROSENBR)|^\d+", "", name)
    return re.match("[A-Z]{1,5}", name)[0]


def is_held_out(problem):
    """Whether its family is in the half that the defaults were not tuned on."""
    return zlib.crc32(family(problem.name).encode()) % 2 == 1
