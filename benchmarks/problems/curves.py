"""Ordinary curve fits drawn at random, in any units and from careless starts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize

POINTS = 40
STARTS = ("near", "zero amplitude", "tiny amplitude", "ones")


class Model(NamedTuple):
    curve: Callable  # (p, t, the array module)
    ranges: list  # of the parameters, for t up to 1 and y of size 1
    of_y: list  # each parameter's unit, as a power of the unit of y
    of_t: list  # and of the unit of t


MODELS = {
    "decay": Model(
        lambda p, t, xp: p[0] * xp.exp(-p[1] * t) + p[2],
        [(1, 3), (2, 8), (-1, 2)],
        [1, 0, 1],
        [0, -1, 0],
    ),
    "cooling": Model(
        lambda p, t, xp: (p[0] - p[2]) * xp.exp(-t / p[1]) + p[2],
        [(2, 4), (0.1, 0.5), (0.2, 1)],
        [1, 0, 1],
        [0, 1, 0],
    ),
    "two decays": Model(
        lambda p, t, xp: p[0] * xp.exp(-p[1] * t) + p[2] * xp.exp(-p[3] * t),
        [(2, 4), (10, 20), (1, 2), (0.5, 2)],
        [1, 0, 1, 0],
        [0, -1, 0, -1],
    ),
    "Gaussian": Model(
        lambda p, t, xp: p[0] * xp.exp(-0.5 * ((t - p[1]) / p[2]) ** 2),
        [(1, 3), (0.3, 0.7), (0.06, 0.2)],
        [1, 0, 0],
        [0, 1, 1],
    ),
    "Lorentzian": Model(
        lambda p, t, xp: p[0] / (1 + ((t - p[1]) / p[2]) ** 2) + p[3],
        [(1, 3), (0.3, 0.7), (0.06, 0.2), (0, 1)],
        [1, 0, 0, 1],
        [0, 1, 1, 0],
    ),
    "Michaelis-Menten": Model(
        lambda p, t, xp: p[0] * t / (p[1] + t), [(1, 3), (0.05, 0.5)], [1, 0], [0, 1]
    ),
    "rise": Model(
        lambda p, t, xp: p[0] * (1 - xp.exp(-p[1] * t)),
        [(1, 3), (2, 8)],
        [1, 0],
        [0, -1],
    ),
    "logistic": Model(
        lambda p, t, xp: p[0] / (1 + xp.exp(-p[1] * (t - p[2]))),
        [(1, 3), (8, 20), (0.3, 0.7)],
        [1, 0, 0],
        [0, -1, 1],
    ),
    "Hill": Model(
        lambda p, t, xp: p[0] / (1 + (p[1] / t) ** p[2]),
        [(1, 3), (0.1, 0.4), (1, 3)],
        [1, 0, 0],
        [0, 1, 0],
    ),
    "cubic": Model(
        lambda p, t, xp: p[0] + t * (p[1] + t * (p[2] + t * p[3])),
        [(1, 3), (-3, 3), (-3, 3), (1, 3)],
        [1, 1, 1, 1],
        [0, -1, -2, -3],
    ),
}


class Case(NamedTuple):
    model: Model
    start: str
    t: np.ndarray
    y: np.ndarray
    x0: np.ndarray
    truth: np.ndarray
    units: np.ndarray  # of the parameters

    def residuals(self, x):
        with np.errstate(all="ignore"):
            return self.model.curve(np.asarray(x, float), self.t, np) - self.y

    def cost(self, x):
        return np.sum(self.residuals(x) ** 2) / 2

    def polished(self, x):
        """The cost that SciPy reaches from x, in the natural units."""
        size = np.abs(self.y).max()
        with np.errstate(all="ignore"):
            found = scipy.optimize.least_squares(
                lambda z: self.residuals(z * self.units) / size,
                np.asarray(x, float) / self.units,
                ftol=1e-12,
                xtol=1e-12,
                gtol=1e-12,
            )
        return found.cost * size**2

    def judge(self, x, success):
        """Whether x is right, and whether it is a false success.

        Right is within 0.1% of the cost of the minimum beside the true parameters. A
        success is false if it is not right, and SciPy gains 1% by going on from it.
        """
        cost = self.cost(x)
        right = bool(cost <= 1.001 * self.polished(self.truth))
        if right or not success:
            return right, False
        return False, not (np.isfinite(cost) and self.polished(x) > 0.99 * cost)


def draw(name, count, seed=0):
    """Fits of one model. The units of t and of y each lie between 1e-6 and 1e6."""
    model = MODELS[name]
    rng = np.random.default_rng([seed, list(MODELS).index(name)])
    of_y, of_t = np.array(model.of_y), np.array(model.of_t)
    for i in range(count):
        y_unit, t_unit = 10 ** rng.uniform(-6, 6, 2)
        units = y_unit**of_y * t_unit**of_t
        truth = rng.uniform(*np.transpose(model.ranges)) * units
        t = np.linspace(rng.choice([0.001, 0.03]), 1, POINTS) * t_unit
        noise = 10 ** rng.uniform(-3, -1.3) * y_unit
        y = model.curve(truth, t, np) + noise * rng.normal(size=POINTS)
        near = truth * np.exp(0.2 * rng.normal(size=len(truth)))
        starts = near, near * (1 - of_y), near * 1e-8**of_y, np.ones_like(near)
        yield Case(model, STARTS[i % 4], t, y, starts[i % 4], truth, units)
