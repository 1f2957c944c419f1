"""The 22 scalable problems of Lukšan and Vlček, Report V-767 (1998): their Test 14.

They are the problems of the papers' tables for n = 1000, in the collection's order and
with its starts. The formulas are those that the authors' Test 14 program computes, less
a constant in "variational 3" and "variational 4". The gradients of 19 were compared
with their Test 28 program, and agree to rounding. "Broyden banded", "Brown 1" and
"Brown 2" are defined otherwise there, and were compared with Test 14 only by reading.

Each function takes an n that is a multiple of 10, and returns `(objective, x0)`.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from problems import separable
from problems.cutest import moved
from problems.separable import band, windows
from vmjax import Separable

PROBLEMS = {}


def problem(make):
    PROBLEMS[make.__name__.replace("_", " ")] = make
    return make


problem(separable.chained_Rosenbrock)
problem(separable.chained_Wood)
problem(separable.chained_Powell_singular)
problem(separable.chained_Cragg_Levy)
problem(separable.Broyden_tridiagonal)


def _mesh(n):
    return np.arange(1, n + 1) / (n + 1)


@problem
def Broyden_banded(n):
    def element(u, inside):
        residual = u[5] * (2 + 5 * u[5] ** 2) + 1 + jnp.sum(inside * u * (1 + u))
        return jnp.abs(residual) ** (7 / 3)

    return Separable(element, *band(n, 5, 1)), np.full(n, -1.0)


@problem
def Broyden_seven_diagonal(n):
    tridiagonal, x0 = separable.Broyden_tridiagonal(n)
    halves = np.arange(n).reshape(2, -1).T
    return tridiagonal + Separable(lambda u: jnp.abs(u.sum()) ** (7 / 3), halves), x0


def _trigonometric(n, term):
    """The mean over i of term(x_i, x_j, i, j, a_ij, b_ij), counting from 1.

    j runs over i - 2 to i + 2 and the index n / 2 away from i.
    """
    near, inside = band(n, 2, 2)
    indices = np.c_[near, (np.arange(n) + n // 2) % n]
    inside = np.c_[inside, np.ones(n)]
    i, j = np.arange(1.0, n + 1)[:, None], indices + 1.0
    data = i[:, 0], j, 5 * (1 + i % 5 + j % 5) * inside, (i + j) / 10 * inside
    return Separable(lambda u, row: term(u[2], u, *row) / n, indices, data)


def _waves(u, a, b):
    return jnp.sum(a * jnp.sin(u) + b * jnp.cos(u))


@problem
def Nazareth_trigonometric(n):
    def term(v, u, i, j, a, b):
        return (n + i - _waves(u, a, b)) ** 2

    return _trigonometric(n, term), np.full(n, 1 / n)


@problem
def another_trigonometric(n):
    def term(v, u, i, j, a, b):
        return i * (1 - jnp.cos(v)) + _waves(u, a, b)

    return _trigonometric(n, term), np.full(n, 1 / n)


@problem
def Toint_trigonometric(n):
    def term(v, u, i, j, a, b):
        return jnp.sum(a * jnp.sin((1 + i / 10) * v + (1 + j / 10) * u + b))

    return _trigonometric(n, term), np.ones(n)


@problem
def augmented_Lagrangian(n):
    multipliers = np.array([-0.002008, -0.0019, -0.000261])

    def element(u):
        a, b, c, d, e = u
        broken = jnp.stack([u @ u - 10, b * c - 5 * d * e, a**3 + b**3 + 1])
        return jnp.exp(a * b * c * d * e) + 10 * jnp.sum((broken - multipliers) ** 2)

    x0 = np.resize([-1.0, -1, 2, -1, -1], n)
    x0[:2] = -2, 2
    return Separable(element, windows(n, 5, 5)), x0


@problem
def Brown_1(n):
    def element(u):
        return (u[0] - 3) ** 2 + (u[0] - u[1]) ** 2 + jnp.exp(20 * (u[0] - u[1]))

    return Separable(element, windows(n, 2)), np.resize([0.0, -1], n)


@problem
def Brown_2(n):
    def element(u):
        return jnp.sum((u**2) ** (u[::-1] ** 2 + 1))

    return Separable(element, windows(n, 2)), np.resize([-1.0, 1], n)


@problem
def boundary_value(n):
    h, t = 1 / (n + 1), _mesh(n)
    indices, inside = band(n, 1, 1)

    def element(u, row):
        left, v, right = u * row[0]
        return (2 * v - left - right + h**2 / 2 * (v + row[1] + 1) ** 3) ** 2

    return Separable(element, indices, (inside, t)), t * (t - 1)


@problem
def variational(n):
    """The integral of v'^2 + 2 exp(v), taken exactly on each segment."""
    h, t = 1 / (n + 1), _mesh(n)
    nodes = windows(n + 2, 2) - 1

    def element(u, inside):
        a, b = u * inside
        z = (b - a) / 2
        small = jnp.abs(z) < 1e-2  # Below it the series is exact, above it the ratio.
        away = jnp.where(small, 1, z)
        series = 1 + z**2 / 6 * (1 + z**2 / 20 * (1 + z**2 / 42))
        mean = jnp.exp(a + z) * jnp.where(small, series, jnp.sinh(away) / away)
        return (b - a) ** 2 / h + 2 * h * mean

    inside = ((nodes >= 0) & (nodes < n)).astype(float)
    return Separable(element, np.clip(nodes, 0, n - 1), inside), t * (1 - t)


@problem
def banded_trigonometric(n):
    indices, inside = band(n, 1, 1)

    def element(u, weights):
        left, middle, right = weights
        waves = left * jnp.sin(u[0]) - right * jnp.sin(u[2])
        return middle * (1 - jnp.cos(u[1])) + waves

    weights = inside * np.arange(1, n + 1)[:, None]
    return Separable(element, indices, weights), np.ones(n)


def _trapezoid(n, density, first=0.0, last=0.0):
    """The integral of density(t, v, v') on [0, 1], given v at both ends.

    v' is a central difference, and at the ends a one-sided one.
    """
    h = 1 / (n + 1)
    nodes = np.clip(np.arange(-1, n + 1)[:, None] + np.arange(-1, 2), -1, n)

    def element(u, row):
        inside, edge, t, width = row
        left, v, right = jnp.where(inside, u, edge)
        return width / 2 * density(t, v, (right - left) / width)

    data = (
        (nodes >= 0) & (nodes < n),
        np.where(nodes < 0, first, last),
        h * np.arange(n + 2),
        h * (nodes[:, 2] - nodes[:, 0]),
    )
    return Separable(element, np.clip(nodes, 0, n - 1), data)


@problem
def variational_1(n):
    t = _mesh(n)
    return _trapezoid(n, lambda t, v, w: w**2 / 2 + jnp.expm1(v)), t * (1 - t)


@problem
def variational_2(n):
    t = _mesh(n)
    return _trapezoid(n, lambda t, v, w: w**2 - v**2 - 2 * t * v), t * (1 - t)


@problem
def variational_3(n):
    def density(t, v, w):
        return w**2 + v**2 + 2 * v * jnp.exp(2 * t)

    return _trapezoid(n, density, 1 / 3, np.e**2 / 3), (1 + np.e**2 * _mesh(n)) / 3


@problem
def variational_4(n):
    def density(t, v, w):
        # At t = 1 the collection has v = 1 in the weight, but v = 0 in the slope.
        at_end = t > 1 - 0.5 / (n + 1)
        return jnp.exp(-2 * jnp.where(at_end, 1, v) ** 2) * (w**2 - 1)

    return _trapezoid(n, density), _mesh(n)


@problem
def variational_5(n):
    def density(t, v, w):
        return v**2 + w * jnp.arctan(w) - jnp.log1p(w**2) / 2

    return _trapezoid(n, density, 1.0, 2.0), 1 + _mesh(n)


@problem
def variational_Calvar_2(n):
    t = _mesh(n)
    fun = _trapezoid(n, lambda t, v, w: 100 * (v - w**2) ** 2 + (1 - w) ** 2)
    return fun, t * (1 - t)


class Problem:
    """One of them at one size, in the form of a CUTEst problem."""

    box = None

    def __init__(self, name, n):
        self.name, self.n = name, n
        self.fun, self.x0 = PROBLEMS[name](n)
        self.value_and_grad = jax.jit(jax.value_and_grad(self.fun))

    def start(self, seed=0):
        return moved(self.x0, seed)


@functools.cache
def at_size(n):
    return [Problem(name, n) for name in PROBLEMS]
