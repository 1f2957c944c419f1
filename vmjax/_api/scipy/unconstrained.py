"""A solve with no constraints but bounds, stepped round a Python objective."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vmjax._api.assembly import assemble
from vmjax._api.scipy.host import Host
from vmjax._api.solve import begin
from vmjax._core.status import RUNNING, Status
from vmjax._loop.loop import Loop
from vmjax._loop.state import SEARCH, Run, State
from vmjax._methods.newton.protocol import by_differences
from vmjax._problem.layout import Layout
from vmjax._problem.problem import Point, Problem


@functools.partial(jax.jit, static_argnums=1)
def _start(loop: Loop, layout: Layout, x: Any, state: State | None) -> Run:
    return begin(loop, layout, x, None) if state is None else loop.start(state, x)


@functools.partial(jax.jit, donate_argnums=1)
def _tell_and_ask(loop: Loop, run: Run, new: Point) -> tuple[Run, Any, Any]:
    """As in `Solver`, but in one call and in place."""
    run = loop.tell(run, new)
    codes = run.status, run.nit, run.state.phase, run.auditing.astype(jnp.int32)
    return run, loop.ask(run), jnp.stack(codes)


def solve_on_host(host: Host, bounds: Any) -> tuple[Loop, Layout, Run]:
    objective, options, x = host.objective, host.options, host.start
    chosen = options.for_minimize(x.size)
    loop, layout = assemble(None, x, (), bounds=bounds, asks=True, **chosen)

    def evaluate(x: np.ndarray, f: Any = None) -> Point:
        with host.as_the_user():
            f, g = objective(x, f)
        return Point(x, f, g)

    def as_precise(loop: Loop) -> Loop:
        """Only the values themselves show how precise they are."""
        supplied = objective.jac is not None
        problem = Problem(objective.eps, None, loop.problem.box, supplied)
        return jax.device_put(dataclasses.replace(loop, problem=problem))

    new = evaluate(x)
    if by_differences(loop.method) and objective.coarse:
        raise ValueError(
            "A Newton method takes differences of the gradient, so it needs jac. "
            'Without one, use "bfgs" or "lbfgs".'
        )
    loop = as_precise(loop)
    run, done, last = _start(loop, layout, x, None), 0, float(new.f)
    while True:
        if loop.problem.eps != objective.eps:
            loop = as_precise(loop)
        run, trial, codes = _tell_and_ask(loop, run, new)
        status, nit, phase, auditing = np.asarray(codes).tolist()
        met = False
        if nit > done:
            met = status == RUNNING and not auditing
            met = met and options.met(last, new, loop.problem)
            done, last = nit, float(new.f)
            host.announce(new.x, last)
        flat = status == Status.CONVERGED and not options.xrtol
        flat &= bool(np.any(objective.lower < objective.upper))
        doubted = flat or (status == RUNNING and phase != SEARCH and not met)
        if objective.coarse and doubted and not host.must_stop:
            # Forward differences have done what they can. Go on with better ones.
            objective.coarse, point = False, run.state.point
            new = evaluate(np.array(point.x), np.float64(point.f))
            run = _start(loop, layout, new.x, run.state)._replace(nit=run.nit)
        elif ended := host.ended(run, status, met):
            return loop, layout, ended
        else:
            new = evaluate(np.array(trial))
