"""Sums of squares from Moré, Garbow and Hillstrom (1981), with their usual starts.

In `LARGE` the residuals at the minimum are large enough to slow Gauss-Newton.
"""

import jax.numpy as jnp
import numpy as np
from jax.numpy import cos, exp, sin


def freudenstein_roth(x):
    a, b = x[:-1], x[1:]
    return jnp.append(a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b)


def jennrich_sampson(x):
    i = np.arange(1.0, 11)
    return 2 + 2 * i - exp(i * x[0]) - exp(i * x[1])


def brown_dennis(x):
    t = np.arange(1, 21) / 5
    return (x[0] + t * x[1] - exp(t)) ** 2 + (x[2] + x[3] * sin(t) - cos(t)) ** 2


def chebyquad(x):
    polynomials = [jnp.ones_like(x), 2 * x - 1]
    while len(polynomials) <= len(x):
        polynomials.append(2 * (2 * x - 1) * polynomials[-1] - polynomials[-2])
    integrals = [0 if i % 2 else -1 / (i * i - 1) for i in range(1, len(x) + 1)]
    return jnp.stack(polynomials[1:]).mean(axis=1) - np.array(integrals)


def penalty_1(x):
    return jnp.append(1e-5**0.5 * (x - 1), x @ x - 0.25)


def penalty_2(x):
    n, grown = len(x), exp(x / 10)
    i = np.arange(2, n + 1)
    pairs = grown[1:] + grown[:-1] - np.exp(i / 10) - np.exp((i - 1) / 10)
    small = 1e-5**0.5 * jnp.append(pairs, grown[1:] - np.exp(-0.1))
    return jnp.hstack([x[0] - 0.2, small, np.arange(n, 0.0, -1) @ x**2 - 1])


def trigonometric(x):
    n = len(x)
    return n - cos(x).sum() + np.arange(1.0, n + 1) * (1 - cos(x)) - sin(x)


def rosenbrock(x):
    return jnp.append(10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1])


def powell_badly_scaled(x):
    return jnp.stack([1e4 * x[0] * x[1] - 1, exp(-x).sum() - 1.0001])


def brown_badly_scaled(x):
    return jnp.stack([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])


def beale(x):
    powers = jnp.stack([x[1], x[1] ** 2, x[1] ** 3])
    return np.array([1.5, 2.25, 2.625]) - x[0] * (1 - powers)


def box_3d(x):
    t = np.arange(1, 11) / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-10 * t))


def powell_singular(x):
    a, b, c, d = x
    return jnp.stack(
        [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]
    )


def wood(x):
    a, b, c, d = x
    valleys = [10 * (b - a * a), 1 - a, 90**0.5 * (d - c * c), 1 - c]
    return jnp.stack([*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


def watson(x):
    t, j = np.arange(1, 30)[:, None] / 29, np.arange(len(x))[None]
    fit = (j * t ** (j - 1.0)) @ x - (t**j @ x) ** 2 - 1
    return jnp.hstack([fit, x[0], x[1] - x[0] ** 2 - 1])


LARGE = {
    "Freudenstein-Roth": (freudenstein_roth, [0.5, -2]),
    "Freudenstein-Roth, chained, 8": (freudenstein_roth, [0.5] * 7 + [-2]),
    "Jennrich-Sampson": (jennrich_sampson, [0.3, 0.4]),
    "Brown-Dennis": (brown_dennis, [25, 5, -5, -1]),
    "Chebyquad, 8": (chebyquad, np.arange(1, 9) / 9),
    "Penalty I, 8": (penalty_1, np.arange(1, 9)),
    "Penalty II, 4": (penalty_2, [0.5] * 4),
    "Trigonometric, 10": (trigonometric, [0.1] * 10),
}
SMALL = {
    "Rosenbrock": (rosenbrock, [-1.2, 1]),
    "Rosenbrock, chained, 8": (rosenbrock, [-1.2, 1] * 4),
    "Powell, badly scaled": (powell_badly_scaled, [0, 1]),
    "Brown, badly scaled": (brown_badly_scaled, [1, 1]),
    "Beale": (beale, [1, 1]),
    "Box": (box_3d, [0, 10, 20]),
    "Powell, singular": (powell_singular, [3, -1, 0, 1]),
    "Wood": (wood, [-3, -1, -3, -1]),
    "Watson, 6": (watson, [0] * 6),
}
