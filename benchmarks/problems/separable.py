"""Partially separable problems of about n variables, from their usual formulas.

The chained ones extend the problems of Moré, Garbow and Hillstrom, as Conn, Gould and
Toint did. Three are from the calculus of variations, by the midpoint rule. The meshes,
on linear triangles, are one of Griewank and Toint and three of MINPACK-2. They have
not been compared with the collections' own code. Each function returns
`(objective, x0)`, or for those in `FITS`, `(Squares, x0)`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from vmjax import Separable

PROBLEMS = {}


def problem(make):
    PROBLEMS[make.__name__.replace("_", " ")] = make
    return make


def windows(n, width, stride=1):
    return np.arange(0, n - width + 1, stride)[:, None] + np.arange(width)


def band(n, below, above):
    """The neighbours of each variable, and 0 for those past an end (else 1)."""
    indices = np.arange(n)[:, None] + np.arange(-below, above + 1)
    inside = (indices >= 0) & (indices < n)
    return np.clip(indices, 0, n - 1), inside.astype(float)


@problem
def chained_Rosenbrock(n):
    def element(u):
        return 100 * (u[0] ** 2 - u[1]) ** 2 + (u[0] - 1) ** 2

    return Separable(element, windows(n, 2)), np.resize([-1.2, 1.0], n)


@problem
def chained_Wood(n):
    def element(u):
        a, b, c, d = u
        valleys = 100 * (a**2 - b) ** 2 + 90 * (c**2 - d) ** 2
        ties = 10 * (b + d - 2) ** 2 + (b - d) ** 2 / 10
        return valleys + (a - 1) ** 2 + (c - 1) ** 2 + ties

    x0 = np.resize([-2.0, 0.0], n)
    x0[:4] = -3, -1, -3, -1
    return Separable(element, windows(n, 4, 2)), x0


@problem
def chained_Powell_singular(n):
    def element(u):
        a, b, c, d = u
        quartic = (b - 2 * c) ** 4 + 10 * (a - d) ** 4
        return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + quartic

    return Separable(element, windows(n, 4, 2)), np.resize([3.0, -1, 0, 1], n)


@problem
def chained_Cragg_Levy(n):
    def element(u):
        a, b, c, d = u
        ties = (jnp.exp(a) - b) ** 4 + 100 * (b - c) ** 6 + jnp.tan(c - d) ** 4
        return ties + a**8 + (d - 1) ** 2

    return Separable(element, windows(n, 4, 2)), np.r_[1.0, np.full(n - 1, 2.0)]


@problem
def chained_Freudenstein_Roth(n):
    def element(u):
        a, b = u
        first = a + b * ((5 - b) * b - 2) - 13
        return first**2 + (a + b * ((1 + b) * b - 14) - 29) ** 2

    return Separable(element, windows(n, 2)), np.r_[np.full(n - 1, 0.5), -2.0]


@problem
def Broyden_tridiagonal(n):
    def element(u, inside):
        left, middle, right = u * inside
        return jnp.abs((3 - 2 * middle) * middle - left - right + 1) ** (7 / 3)

    return Separable(element, *band(n, 1, 1)), np.full(n, -1.0)


@problem
def Broyden_banded(n):
    def element(u, inside):
        others = jnp.sum(jnp.delete(inside * u * (1 + u), 5))
        return (u[5] * (2 + 5 * u[5] ** 2) + 1 - others) ** 2

    return Separable(element, *band(n, 5, 1)), np.full(n, -1.0)


@problem
def Dixon_tridiagonal(n):
    """DIXON3DQ of CUTE: a quadratic whose condition number grows as n^2."""
    ties = Separable(lambda u: (u[0] - u[1]) ** 2, windows(n, 2)[1:])
    ends = Separable(lambda u: (u[0] - 1) ** 2, [[0], [n - 1]])
    return ties + ends, np.full(n, -1.0)


@problem
def Shanno_tridiagonal(n):
    """TRIDIA of CUTE: a quadratic whose weights run from 2 to n."""
    weights = np.arange(2.0, n + 1)
    ties = Separable(lambda u, w: w * (2 * u[1] - u[0]) ** 2, windows(n, 2), weights)
    return ties + Separable(lambda u: (u[0] - 1) ** 2, [[0]]), np.ones(n)


def _on_segments(n, density, first, last):
    """The integral of density(v, v') on [0, 1], given v at both ends."""
    h, nodes = 1 / (n + 1), windows(n + 2, 2) - 1

    def element(u, data):
        v = jnp.where(data[0], u, data[1])
        return h * density(jnp.mean(v), (v[1] - v[0]) / h)

    data = (nodes >= 0) & (nodes < n), np.where(nodes < 0, first, last)
    return Separable(element, np.clip(nodes, 0, n - 1), data), h * np.arange(1, n + 1)


@problem
def variational_exponential(n):
    fun, t = _on_segments(n, lambda v, w: w**2 / 2 + jnp.expm1(v), 0.0, 0.0)
    return fun, t * (1 - t)


@problem
def Gill_Murray_1(n):
    def density(v, w):
        return v**2 + w * jnp.arctan(w) - jnp.log1p(w**2) / 2

    fun, t = _on_segments(n, density, 1.0, 2.0)
    return fun, 1 + t


@problem
def Gill_Murray_3(n):
    fun, t = _on_segments(n, lambda v, w: jnp.exp(-2 * v**2) * (w**2 - 1), 1.0, 0.0)
    return fun, 1 - t


def _on_triangles(n, density, edge):
    """The integral of density(v, |grad v|^2) on the unit square; v = edge around it."""
    side = round(n**0.5) + 2
    h = 1 / (side - 1)
    s, t = np.meshgrid(*2 * [np.linspace(0, 1, side)], indexing="ij")
    number = np.full((side, side), -1)
    number[1:-1, 1:-1] = np.arange((side - 2) ** 2).reshape(side - 2, -1)

    def corners(a):
        lower = np.stack([a[:-1, :-1], a[1:, :-1], a[:-1, 1:]], -1)
        upper = np.stack([a[1:, 1:], a[:-1, 1:], a[1:, :-1]], -1)
        return np.concatenate([lower, upper]).reshape(-1, 3)

    def element(u, data):
        v = jnp.where(data[0], u, data[1])
        steepness = ((v[1] - v[0]) ** 2 + (v[2] - v[0]) ** 2) / h**2
        return h**2 / 2 * density(v, steepness)

    indices = corners(number)
    # A corner on the edge is no variable: any index will do, since it is not used.
    nearest = np.pad(number[1:-1, 1:-1], 1, mode="edge")
    data = indices >= 0, corners(edge(s, t))
    distance = np.minimum(np.minimum(s, 1 - s), np.minimum(t, 1 - t))
    return Separable(element, corners(nearest), data), distance[1:-1, 1:-1].ravel()


def _area(v, steepness):
    return jnp.sqrt(1 + steepness)


@problem
def Enneper_surface(n):
    """The least area within the edge of Enneper's surface, from a flat start."""

    def edge(s, t):
        a = b = 0 * s
        for _ in range(100):  # Invert the surface's parametrization.
            a, b = s - 0.5 - a * b**2 + a**3 / 3, 0.5 - t - a**2 * b + b**3 / 3
        return a**2 - b**2

    fun, distance = _on_triangles(n, _area, edge)
    return fun, 0 * distance


@problem
def steep_surface(n):
    """Griewank and Toint's least area within the edge of a plane, from zero."""
    fun, distance = _on_triangles(n, _area, lambda s, t: 1 + 8 * s + 4 * t)
    return fun, 0 * distance


@problem
def torsion(n):
    """Elastic torsion with c = 5, without its bounds."""
    return _on_triangles(n, lambda v, q: q / 2 - 5 * jnp.mean(v), lambda s, t: 0 * s)


@problem
def combustion(n):
    """Steady-state combustion (Bratu's problem) with lambda = 5."""
    fun, distance = _on_triangles(
        n, lambda v, q: q / 2 - 5 * jnp.mean(jnp.exp(v)), lambda s, t: 0 * s
    )
    return fun, 5 / 6 * np.sqrt(distance)


class Squares:
    """Residuals of a few variables each, in kinds of `(residual, indices, *data)`."""

    def __init__(self, n, *kinds):
        self.n, self.kinds = n, kinds

    def residuals(self, x):
        return [jax.vmap(r)(x[indices], *data) for r, indices, *data in self.kinds]

    def cost(self):
        """Half the sum of squares, with an element for each residual."""

        def half_square(r):
            return lambda *given: r(*given) ** 2 / 2

        return sum(Separable(half_square(r), *rest) for r, *rest in self.kinds)

    def pattern(self):
        """That of the Jacobian."""

        def block(indices):
            starts = np.arange(0, indices.size + 1, indices.shape[1])
            stored = np.ones(indices.size), indices.ravel(), starts
            return scipy.sparse.csr_array(stored, (len(indices), self.n))

        return scipy.sparse.vstack([block(kind[1]) for kind in self.kinds])


FITS = {}


def fit(make):
    FITS[make.__name__.removesuffix("_fit").replace("_", " ")] = make
    return make


@fit
def chained_Rosenbrock_fit(n):
    links = windows(n, 2)
    valleys = lambda u: 10 * (u[0] ** 2 - u[1]), links
    return Squares(n, valleys, (lambda u: u[0] - 1, links[:, :1])), _start(
        "Rosenbrock", n
    )


def _start(name, n):
    return PROBLEMS[f"chained {name}"](n)[1]


def _on_fours(n, *kinds):
    """Each kind names its variables among the four of a link."""
    return Squares(n, *((r, windows(n, 4, 2)[:, used]) for r, used in kinds))


@fit
def chained_Wood_fit(n):
    squares = _on_fours(
        n,
        (lambda u: 10 * (u[0] ** 2 - u[1]), [0, 1]),
        (lambda u: 90**0.5 * (u[0] ** 2 - u[1]), [2, 3]),
        (lambda u: u[0] - 1, [0]),
        (lambda u: u[0] - 1, [2]),
        (lambda u: 10**0.5 * (u[0] + u[1] - 2), [1, 3]),
        (lambda u: (u[0] - u[1]) / 10**0.5, [1, 3]),
    )
    return squares, _start("Wood", n)


@fit
def chained_Powell_singular_fit(n):
    squares = _on_fours(
        n,
        (lambda u: u[0] + 10 * u[1], [0, 1]),
        (lambda u: 5**0.5 * (u[0] - u[1]), [2, 3]),
        (lambda u: (u[0] - 2 * u[1]) ** 2, [1, 2]),
        (lambda u: 10**0.5 * (u[0] - u[1]) ** 2, [0, 3]),
    )
    return squares, _start("Powell singular", n)


@fit
def Broyden_tridiagonal_fit(n):
    def residual(u, inside):
        left, v, right = u * inside
        return (3 - 2 * v) * v - left - 2 * right + 1

    return Squares(n, (residual, *band(n, 1, 1))), np.full(n, -1.0)


@fit
def Broyden_banded_fit(n):
    def residual(u, inside):
        others = jnp.sum(inside * u * (1 + u)) - u[5] * (1 + u[5])
        return u[5] * (2 + 5 * u[5] ** 2) + 1 - others

    return Squares(n, (residual, *band(n, 5, 1))), np.full(n, -1.0)


@fit
def chained_Freudenstein_Roth_fit(n):
    def first(u):
        return u[0] + u[1] * ((5 - u[1]) * u[1] - 2) - 13

    def second(u):
        return u[0] + u[1] * ((1 + u[1]) * u[1] - 14) - 29

    squares = Squares(n, (first, windows(n, 2)), (second, windows(n, 2)))
    return squares, _start("Freudenstein Roth", n)


@fit
def chained_Cragg_Levy_fit(n):
    squares = _on_fours(
        n,
        (lambda u: (jnp.exp(u[0]) - u[1]) ** 2, [0, 1]),
        (lambda u: 10 * (u[0] - u[1]) ** 3, [1, 2]),
        (lambda u: jnp.tan(u[0] - u[1]) ** 2, [2, 3]),
        (lambda u: u[0] ** 4, [0]),
        (lambda u: u[0] - 1, [3]),
    )
    return squares, _start("Cragg Levy", n)


@fit
def BDQRTIC_fit(n):
    fives = np.c_[windows(n - 1, 4), np.full(n - 4, n - 1)]
    mixed = lambda u: np.arange(1.0, 6) @ u**2, fives
    return Squares(n, (lambda u: 3 - 4 * u[0], fives[:, :1]), mixed), np.ones(n)
