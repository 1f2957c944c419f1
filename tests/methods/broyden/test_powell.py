"""Tables 6.1 to 6.4 of Dennis and Wolkowicz (1993), through `minimize`.

An entry is the number of unit steps until |x| < eps on f = x'x/2, from
x = (cos psi, sin psi) and B = diag(1, lambda). Entries are as printed, except those
with a star, where 60-digit arithmetic gives another count than the paper, and the
question marks, where the count depends on rounding in double precision.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vmjax

ANGLES = np.radians([20, 40, 60, 70, 80, 85, 87, 88])
WIDE, NARROW = (10, 100, 1e4, 1e6, 1e9), (10, 100, 1e3, 1e4, 1e6)
METHODS = {
    "bfgs": ("bfgs", "none"),
    "dfp": ("dfp", "none"),
    "sized bfgs": ("bfgs", "every", "c/b"),
    "sized dfp": ("dfp", "every", "c/b"),
}
TABLES = {
    ("6.1", "bfgs"): """5 6 7 8 7 6 5 4 / 5 7 8 9 10 10 9 9 / 5 7 8 9 11 12 13 14 /
        5 7 8 9 11 12 13 14 / 5 7 8 9 11 12 13 14""",
    ("6.1", "sized bfgs"): """9 10 7 6 3 9 9 9 / 10 16* 16 10 7 6 7 6 /
        14 ? 30 20 12 8 11 13 / ? ? ? ? 14 10 8 6 / ? ? ? ? ? ? ? 8""",
    ("6.2", "dfp"): """6 10 14 16 14 9 7 6 / 8 15 29 47 89 106 84 59 /
        10 19 45 83 231* 549 855 1000 / 12 24 60 119 379* 1141 2420 4130* /
        15 33* 89* 190* 674* 2336* 5751* 11619*""",
    ("6.2", "sized dfp"): """8 5 5 5 5 4 6 7 / 8 5 6 6 8 8 7 6 / 8 5 6 7 8 10 10 10 /
        8 5 6 7 9 10 11 12 / 8 5 6 7 9 10 11 11""",
    ("6.3", "bfgs"): """6 7 9 9 8 7 6 5 / 6 8 9 10 11 11 11 10 /
        6 8 10 11 12 14 15 15 / 6 8 10 11 12 14 15 16 / 6 8 10 11 12 14 15 16""",
    ("6.3", "sized dfp"): """9 6 6 6* 5 5* 7 8 / 9 6 7 7* 8 8* 7 7 /
        9 6 6* 7* 9* 10 11* 12* / 9 6 6* 7* 9* 10* 11 12 / 9 6 6* 7* 9* 10* 11 12""",
    ("6.4", "bfgs"): """7 9 10 10 10 8 7 6 / 7 9 11 12 13 13 12 11 /
        7 9 11 12 14 15 16 17 / 7 9 11 12 14 15 16 17 / 7 9 11 12 14 15 16 17""",
    ("6.4", "sized dfp"): """10 7 7 7 6 5 8 9 / 10 7 7 7 9 9 8 8 /
        10 7 7 8 10 11 12 13 / 10 7 7 8 10 11 12 12 / 10 7 7 8 10 11 12 12""",
}
EPS = {"6.1": 1e-4, "6.2": 1e-4, "6.3": 1e-6, "6.4": 1e-9}
LAMBDAS = sorted({*WIDE, *NARROW})


@functools.cache
def distances(name):
    """|x| after each step, for each lambda and psi."""

    def solve(cell):
        size, angle = cell
        result = vmjax.minimize(
            lambda x: jnp.sum(x * x) / 2,
            jnp.array([jnp.cos(angle), jnp.sin(angle)]),
            method=vmjax.Broyden(*METHODS[name], initial=jnp.array([1, 1 / size])),
            search=vmjax.FixedStep(),
            gtol=1e-10,
            maxiter=12_000 if name == "dfp" else 100,
            history=True,
        )
        return jnp.sqrt(2 * result.history.fun)

    sizes, angles = np.meshgrid(LAMBDAS, ANGLES, indexing="ij")
    found = np.asarray(jax.lax.map(solve, (sizes.ravel(), angles.ravel())))
    return np.reshape(found, (*sizes.shape, -1))


@pytest.mark.parametrize(("table", "name"), TABLES)
@pytest.mark.slow(cases=2)
def test_cell_for_cell(table, name):
    rows = [LAMBDAS.index(size) for size in (NARROW if table == "6.2" else WIDE)]
    counts = np.argmax(distances(name)[rows] < EPS[table], axis=-1).ravel()
    cells = TABLES[table, name].replace("/", "").replace("*", "").split()
    found = [
        str(n) if cell != "?" else cell for n, cell in zip(counts, cells, strict=True)
    ]
    assert found == cells
