"""A solve that is stepped from Python, round an objective and constraints in Python."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vmjax._api import eager_sqp
from vmjax._api.assembly import assemble
from vmjax._api.ends import begin
from vmjax._api.scipy.constrained import HostConstraint
from vmjax._api.scipy.host import Host
from vmjax._constraints import forms
from vmjax._core.settings import updated
from vmjax._core.status import RUNNING, Status
from vmjax._jax.interpreter import interpreted
from vmjax._jax.tracing import compiled
from vmjax._loop.loop import Loop
from vmjax._loop.state import SEARCH, Run, State
from vmjax._methods.newton.protocol import by_differences
from vmjax._problem.layout import Layout
from vmjax._problem.problem import Point


@functools.partial(jax.jit, static_argnums=1)
def _start(loop: Loop, layout: Layout, x: Any, state: State | None) -> Run:
    return begin(loop, layout, x, None) if state is None else loop.start(state, x)


@compiled(donate_argnums=1)
def _tell_and_ask(loop: Loop, run: Run, new: Point) -> tuple[Run, Any, Any]:
    """As in `Solver`, but in one call and in place."""
    run = loop.tell(run, new)
    codes = run.status, run.nit, run.state.phase, run.auditing.astype(jnp.int32)
    return run, loop.ask(run), jnp.stack(codes)


def _stepper(loop: Loop, layout: Layout) -> Callable[..., Any]:
    if eager_sqp.suits(loop, layout):
        return interpreted(_tell_and_ask.quick.shared, loop, eager_sqp.MAX_INTERPRETED)
    return _tell_and_ask.given(loop)


def _precision(host: Host, constraints: list[HostConstraint]) -> tuple[Any, ...]:
    """The rounding unit of the slopes and of the values, and whether a jac is given.

    Only the values themselves show it. Under constraints, a difference counts as
    keeping two thirds of the digits.
    """
    objective = host.objective
    if not constraints:
        return objective.eps, None, objective.jac is not None
    parts: list[Any] = [objective, *constraints]
    values = [part.precision.eps for part in parts]
    powers = [2 / 3 if part.differenced else 1 for part in parts]
    jacs = [objective.jac, *(one.given.jac for one in constraints)]
    return max(map(pow, values, powers)), max(values), any(map(callable, jacs))


def _as_precise(loop: Loop, eps: float, value_eps: Any, supplied: bool) -> Loop:
    problem = dataclasses.replace(loop.problem, eps=eps, supplied=supplied)
    more = {} if value_eps is None else {"value_eps": value_eps}
    return jax.device_put(updated(loop, problem=problem, **more))


def solve_on_host(
    host: Host, bounds: Any, constraints: list[HostConstraint]
) -> tuple[Loop, Layout, Run]:
    objective, options, x = host.objective, host.options, host.start
    chosen = options.for_minimize(x.size)
    if constraints:
        given, shapes = zip(
            *((one.given, one.shapes) for one in constraints), strict=True
        )
        limits = forms.with_limits(list(given), list(shapes), x.dtype)
        chosen = {**options.for_constraints(), "constraints": limits}
        objective.begins_coarse = False
    loop, layout = assemble(None, x, (), bounds=bounds, asks=True, **chosen)

    def evaluate(x: np.ndarray, f: Any = None) -> Point:
        with host.as_the_user():
            f, g = objective(x, f)
            values = [one.values(x) for one in constraints]
            both = zip(constraints, values, strict=True)
            rows = [one.jacobian(x, c, objective) for one, c in both]
        local = (
            (np.concatenate(values), np.vstack(rows).astype(float)) if rows else None
        )
        return Point(x, f, g, local=local)

    new = evaluate(x)
    if by_differences(loop.method) and objective.coarse:
        raise ValueError(
            "A Newton method takes differences of the gradient, so it needs jac. "
            'Without one, use "bfgs" or "lbfgs".'
        )
    loop = _as_precise(loop, *(precision := _precision(host, constraints)))
    run, done, last = _start(loop, layout, x, None), 0, float(new.f)
    tell_and_ask = _stepper(loop, layout)
    while True:
        if precision != (precision := _precision(host, constraints)):
            loop = _as_precise(loop, *precision)
            tell_and_ask = _stepper(loop, layout)
        run, trial, codes = tell_and_ask(run, new)
        status, nit, phase, auditing = np.asarray(codes).tolist()
        met = False
        if nit > done:
            met = status == RUNNING and not (auditing or constraints)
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
