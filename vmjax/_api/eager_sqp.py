"""A small eager SQP solve, stepped from Python.

SQP needs only values and first derivatives, so just those are compiled with the model.
NumPy runs its trips, until there have been enough to pay for compiling them.
"""

import dataclasses
from typing import Any

import jax
from jax import Array

from vmjax._api import split
from vmjax._api.result import Result
from vmjax._constraints.forms import Constraints
from vmjax._constraints.sqp import SQP
from vmjax._constraints.sqp.quadratic import MIN_WARM
from vmjax._core.settings import updated
from vmjax._core.status import RUNNING
from vmjax._jax.interpreter import interpreted
from vmjax._jax.platforms import on_cpu
from vmjax._jax.tracing import compiled
from vmjax._loop.state import Run
from vmjax._problem.layout import Layout
from vmjax._problem.problem import Point

# They take some milliseconds each, and so in all about as long as compiling.
MAX_INTERPRETED = 1000


def suits(loop: Any, layout: Layout, *inputs: Any) -> bool:
    small = isinstance(loop, SQP) and layout.size < MIN_WARM and on_cpu()
    return small and split.may_be_split(loop, *inputs)


@compiled()
def _evaluate(evaluate: Any, constraints: Constraints, x: Array) -> Point:
    return evaluate(x)._replace(local=constraints.linearize(x))


@compiled()
def _tell(loop: SQP, run: Run, new: Point) -> tuple[Run, Array]:
    run = loop.tell(run, new)
    return run, loop.ask(run)


def solve(loop: Any, start: list[Array], state: Any, layout: Layout) -> Result:
    """The result, with x as its floating leaves alone."""
    names = loop.constraints.names  # They are static, and differ between models.
    constraints = dataclasses.replace(loop.constraints, names=())
    both = _evaluate.quick if split.is_light(loop, layout) else _evaluate
    evaluate = both.given(loop.problem.evaluate, constraints)
    limits = dataclasses.replace(constraints, values=None)
    bare = updated(split.without_objective(loop), constraints=limits)
    bare = jax.device_put(bare)
    tell = interpreted(_tell.quick.shared, bare, MAX_INTERPRETED)
    run, _, earlier = split.opened(bare, start, state, layout, None)
    x = run.state.point.x
    while int(run.status) == RUNNING:
        run, x = tell(run, evaluate(x))
    device = split.device_of(loop, start, state)
    result = split.closed(bare, run, start, earlier, layout, device)
    return updated(result, _names=names)
