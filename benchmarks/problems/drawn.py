"""Problems with known minima, drawn at random and then disguised.

Each family is a function of z in natural units, where it is well scaled. The solver
sees factor * (family((x - shift) / units) + constant), from a start of any kind.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

N, ROWS = 4, 40
STARTS = ("near", "zeros", "ones", "tiny", "far")


def quadratic(z, a, y, xp):
    return xp.sum((a @ z - y) ** 2) / 2


def logistic(z, a, y, xp):
    return xp.sum(xp.logaddexp(0, a @ z) - y * (a @ z)) + z @ z / 20


def poisson(z, a, y, xp):
    return xp.sum(xp.exp(a @ z) - y * (a @ z))


def normal(z, a, y, xp):
    """The likelihood of a regression, with the log of its spread as the last entry."""
    return ROWS * z[-1] + xp.sum((a[:, :-1] @ z[:-1] - y) ** 2) * xp.exp(-2 * z[-1]) / 2


def exponentials(z, a, y, xp):
    return xp.sum(y * (xp.exp(a @ z) + xp.exp(-(a @ z) / 2)))


FAMILIES = {f.__name__: f for f in (quadratic, logistic, poisson, normal, exponentials)}


class Data(NamedTuple):
    a: Any
    y: Any
    units: Any
    shift: Any
    factor: Any
    constant: Any


class Draw(NamedTuple):
    family: str
    data: Data
    x0: np.ndarray
    box: tuple[np.ndarray, np.ndarray]  # infinite, if the draw has no bounds
    start: str
    best: np.ndarray  # the minimizer, in natural units


def objective(family):
    def fun(x, data):
        z = (x - data.shift) / data.units
        return data.factor * (FAMILIES[family](z, data.a, data.y, jnp) + data.constant)

    return fun


def natural(draw, x):
    return (np.asarray(x, float) - draw.data.shift) / draw.data.units


def value(draw, z):
    a, y = (np.asarray(v, float) for v in draw.data[:2])
    with np.errstate(all="ignore"):
        return FAMILIES[draw.family](z, a, y, np)


def _minimizer(draw):
    """By SciPy in natural units and float64, from the middle of the data."""
    import scipy.optimize

    bounds = scipy.optimize.Bounds(*(natural(draw, side) for side in draw.box))
    z = np.clip(np.zeros(N), bounds.lb, bounds.ub)
    for _ in range(2):
        z = scipy.optimize.minimize(
            lambda z: value(draw, z),
            z,
            jac="3-point",
            bounds=bounds,
            options={"ftol": 1e-15, "gtol": 1e-9},
        ).x
    return z


def draw(family, dtype, bounded, seed):
    rng = np.random.default_rng([seed, list(FAMILIES).index(family), bounded])
    single = np.dtype(dtype) == np.float32
    a, truth = rng.normal(size=(ROWS, N)) / 2, rng.normal(size=N)
    a[:, 0] = 1
    if rng.random() < 0.4:  # Two columns that are nearly alike.
        a[:, 2] = a[:, 1] + a[:, 2] * 10 ** -rng.uniform(0, 2)
    mean = a @ truth
    y = {
        "logistic": rng.random(ROWS) < 1 / (1 + np.exp(-mean)),
        "poisson": rng.poisson(np.exp(mean)),
        "exponentials": rng.uniform(0.5, 2, ROWS),
    }.get(family, mean + rng.normal(size=ROWS) * rng.choice([1e-2, 1]))

    span = rng.choice([0, 3, 6 if single else 12])
    units = 10 ** (rng.uniform(-span, span, N) / 2 + rng.uniform(-span, span))
    offsets = 10 ** rng.uniform(0, 2 if single else 8, N) * (rng.random(N) < 0.2)
    factor = 10 ** rng.uniform(-1.5 * span, 1.5 * span)
    constant = rng.choice([0, 0, 1, -1]) * 10 ** rng.uniform(0, 4 if single else 8)
    data = Data(a, y, units, units * offsets, factor, constant)
    data = Data(*(np.asarray(part, dtype) for part in data))

    start = STARTS[seed % len(STARTS)]
    near = rng.normal(size=N)
    x0 = {
        "near": data.shift + units * near,
        "zeros": np.zeros(N),
        "ones": np.ones(N),
        "tiny": units * near * 1e-12,
        "far": data.shift + units * near * (1e4 if family == "quadratic" else 10),
    }[start]
    ends = [
        np.where(
            bounded & (rng.random(N) < 0.5), sign * rng.uniform(0, 2, N), sign * np.inf
        )
        for sign in (-1, 1)
    ]
    box = tuple((data.shift + units * end).astype(dtype) for end in ends)
    made = Draw(family, data, np.clip(x0.astype(dtype), *box), box, start, None)
    return made._replace(best=_minimizer(made))


def allowance(draw):
    """How far above the least value is still right, in natural units.

    It is a millionth in float64 and a thousandth in float32, plus what rounding the
    value and the variables can cause.
    """
    eps, least = np.finfo(draw.x0.dtype).eps, value(draw, draw.best)
    grain = 8 * eps * np.abs(draw.best + draw.data.shift / draw.data.units)
    moved = sum(abs(value(draw, draw.best + step) - least) for step in np.diag(grain))
    share = 1e-3 if eps > 1e-10 else 1e-6
    return share * max(abs(least), 1e-3) + 30 * eps * abs(draw.data.constant) + moved


def is_right(draw, x):
    excess = value(draw, natural(draw, x)) - value(draw, draw.best)
    return bool(excess <= allowance(draw))
