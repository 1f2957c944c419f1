"""Solves with the exact Hessian at a minimum, and whether they can be trusted.

Inverse iteration from a random vector finds the flattest direction v. The Hessian K
counts as regular if v'Kv stands clear of rounding, and stays within a factor of two
when x takes the Newton step that remains. That test catches a minimum that is only
nearly reached, as of x^4 or along a valley floor, where K is positive by accident.
"""

import dataclasses
import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from vmjax._linalg.krylov import Linear, conjugate_gradients
from vmjax._linalg.vectors import Vector, dot, each, epsilon, length, size, zeros_like
from vmjax._loop.limits import DEFAULT_MAXITER
from vmjax._problem.problem import Point, Problem


def _hessian_at(problem: Problem, x: Vector) -> Linear:
    """v -> Kv, in reverse mode, which a `custom_vjp` allows, or else forward mode."""
    try:
        _, pull = jax.vjp(lambda x: problem.evaluate(x).g, x)
        jax.eval_shape(pull, x)
    except ValueError:  # A while loop cannot be reversed.
        return functools.partial(problem.hessian_product, x)
    return lambda v: pull(v)[0]


def _random_like(v: Vector) -> Vector:
    keys = map(jax.random.key, itertools.count())
    return each(
        lambda zero: zero + jax.random.normal(next(keys), zero.shape, zero.dtype),
        zeros_like(v),
    )


@dataclasses.dataclass(frozen=True)
class FreeHessian:
    """The Hessian of the `free` variables (None for all), as a map on vectors."""

    problem: Problem
    point: Point
    free: Any
    dense: bool
    whole: Linear

    @classmethod
    def at(
        cls, problem: Problem, point: Point, free: Any, dense: bool
    ) -> "FreeHessian":
        return cls(problem, point, free, dense, _hessian_at(problem, point.x))

    def restrict(self, v: Vector) -> Vector:
        if self.free is None:
            return v
        return each(lambda free, part: jnp.where(free, part, 0), self.free, v)

    def times(self, v: Vector) -> Vector:
        return self.restrict(self.whole(self.restrict(v)))

    def solve(self, b: Vector) -> tuple[Vector, Array]:
        """inv(K) b on the free variables, and whether K is regular enough for it."""
        z = self.restrict(_random_like(b))
        solver = self._factored if self.dense else self._iterative
        answer, newton, flattest, curvature, sound = solver(
            self.restrict(b), self.restrict(self.point.g), z
        )
        x = self.problem.clip(self.point.x - newton)
        ratio = dot(flattest, _hessian_at(self.problem, x)(flattest)) / curvature
        none_free = length(z) == 0
        return answer, (sound & (ratio > 0.5) & (ratio < 2)) | none_free

    def _clear(self, least: Array, greatest: Array) -> Array:
        return least > 4 * self.problem.eps * greatest

    def _factored(self, b: Array, g: Array, z: Array) -> tuple[Array, ...]:
        """By Cholesky's method, on K scaled to a unit diagonal."""
        eye = jnp.eye(b.size, dtype=b.dtype)
        k = lax.map(self.times, eye, batch_size=16)
        if self.free is not None:
            k = jnp.where(self.free[None, :], k, eye)
        units = lax.rsqrt(jnp.diagonal(k))
        k = k * units[:, None] * units[None, :]
        inverse = functools.partial(cho_solve, (jnp.linalg.cholesky(k), True))

        z = inverse(z)
        v = inverse(z / length(z))
        curvature = dot(z / length(z), v)
        sound = self._clear(curvature / dot(v, v), jnp.max(jnp.sum(abs(k), axis=1)))
        answer, newton = (units * inverse(units * side) for side in (b, g))
        return answer, newton, units * v, curvature, sound

    def _iterative(self, b: Vector, g: Vector, z: Vector) -> tuple[Any, ...]:
        """By conjugate gradients, which fail on curvature that is not positive."""
        n, eps = size(b), epsilon(b)
        most = min(20 * n + 100, DEFAULT_MAXITER)
        z = z / length(z)
        greatest = length(self.times(z))

        def inverse(side: Vector, rtol: float) -> tuple[Vector, Array]:
            u = conjugate_gradients(self.times, -side, rtol, max_products=most).d
            allowed = rtol * length(side) + eps * greatest * length(u)
            return u, length(self.times(u) - side) <= 30 * allowed

        # Any one direction has a share of about 1 / sqrt(n) in z.
        v, regular = inverse(z * greatest, max(1e-4 / n**0.5, eps))
        curvature = dot(z, v) * greatest
        answer, solved = inverse(b, eps**0.8)
        sound = regular & solved & self._clear(curvature / dot(v, v), greatest)
        return answer, inverse(g, 1e-2)[0], v, curvature, sound
