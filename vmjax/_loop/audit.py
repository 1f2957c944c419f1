"""A last test of a gradient that the caller supplied.

A wrong gradient can lead downhill all the way to its own zero. If the last steps
that f could measure disagreed with their slopes, one more evaluation beside the
solution shows whether f is really flat there.
"""

import jax.numpy as jnp
from jax import Array, lax

from vmjax._core.status import Status
from vmjax._linalg.vectors import dot
from vmjax._loop import floor as stopping
from vmjax._loop.loop import Loop
from vmjax._loop.state import Run


def audit(loop: Loop, run: Run) -> Run:
    problem, point, trend = loop.problem, run.state.point, run.state.trend
    eps = problem.eps

    def disagrees() -> Array:
        share = eps**0.25
        x = problem.clip(point.x + (abs(point.x) + share * trend.reach) * share)
        beside, s = problem.evaluate(x), x - point.x
        first, last = dot(point.g, s), dot(beside.g, s)
        change = (beside.f - point.f).astype(first.dtype)
        fallen = (trend.first_f - point.f).astype(first.dtype)
        allowed = 4 * jnp.abs(last - first) + 1e-3 * share * fallen
        allowed += 10 * stopping.noise(eps, point.f, run.state.sizes)
        return jnp.isfinite(change) & (jnp.abs(change - (first + last) / 2) > allowed)

    due = trend.doubt & (run.status == int(Status.CONVERGED))
    due &= run.nfev < loop.limits.maxfev
    wrong = lax.cond(due, disagrees, lambda: jnp.bool_(False))
    status = jnp.where(wrong, int(Status.SEARCH_FAILED), run.status)
    return run._replace(status=status, nfev=run.nfev + due.astype(jnp.int32))
