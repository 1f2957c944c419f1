"""What the stages of an examination share."""

import jax.numpy as jnp
from jax import Array, lax

from vmjax._linalg import vectors
from vmjax._linalg.vectors import Vector, each, negligible
from vmjax._loop.floor import SCATTERS
from vmjax._loop.state import Examination, State
from vmjax._problem.problem import Problem

SCALE, SOLVE, LEAP, RETURN = range(4)


def blank(x: Vector) -> Examination:
    nothing, zero = vectors.zeros_like(x), jnp.zeros((), vectors.dtype_of(x))
    none, no = jnp.int32(0), jnp.bool_(False)
    return Examination(none, none, none, no, no, no, *[zero] * 5, *[nothing] * 4)


def reopened(exam: Examination) -> Examination:
    """A new examination. The vectors stay, since each is written before it is read."""
    names = "units", "residual", "step", "lowest"
    return blank(exam.units)._replace(**{name: getattr(exam, name) for name in names})


def draw(like: Vector, seed: Array) -> Vector:
    """Entries of either sign, between 0.5 and 1 in size, new for each seed."""
    count = 0

    def part(zero: Array) -> Array:
        nonlocal count
        place = lax.iota(jnp.int32, zero.size).reshape(zero.shape) + count
        count += zero.size
        # Quadratic residues of a prime, within int32. JAX's generator would keep a
        # small solve from being one kernel.
        code = (place % 8191 + 1) * (seed % 97 * 2017 + 3571) % 8191
        wave = ((code * code + seed % 97 * 1021) % 8191).astype(zero.dtype) / 8191 - 0.5
        return zero + wave + jnp.where(wave < 0, -0.5, 0.5).astype(zero.dtype)

    return each(part, vectors.zeros_like(like))


def room(problem: Problem, x: Vector) -> tuple[Vector, Vector]:
    """How far each variable may go down, and up."""
    if problem.box is None:
        return (vectors.zeros_like(x) + jnp.inf,) * 2
    return x - problem.box.lower, problem.box.upper - x


def least_gain(eps: float, state: State, exam: Examination) -> Array:
    """A fall in f that rounding does not explain."""
    size = jnp.abs(state.point.f).astype(exam.level.dtype)
    # Several roundings: the last is in both values, and an alarm costs a restart.
    rounded = 8 * negligible(eps) * size + 4 * negligible(eps) ** 2 * exam.energy
    return rounded + SCATTERS * state.trend.scatter
