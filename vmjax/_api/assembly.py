"""From the arguments of a front door to a loop."""

import dataclasses
from collections.abc import Callable
from typing import Any

from vmjax._loop.limits import Limits
from vmjax._loop.loop import Loop
from vmjax._methods.names import choose
from vmjax._methods.protocol import Method
from vmjax._problem.bounds import as_box
from vmjax._problem.layout import Layout
from vmjax._problem.objective import Objective
from vmjax._problem.problem import Box, Problem
from vmjax._steps.names import choose_search


def as_arguments(args: Any) -> tuple[Any, ...]:
    return args if type(args) is tuple else (args,)


def bind(method: Method, objective: Objective) -> tuple[Method, Problem]:
    """The method for this objective, and the objective traced for the method."""
    method, evaluate = method.bind(objective)
    return method, objective.problem(evaluate, method.traits.differentiates)


def require_pairs_only(method: Method) -> None:
    if method.traits.needs_objective:
        raise ValueError(
            f"This method ({type(method).__name__}) evaluates or differentiates "
            'the objective itself, so it needs vmjax.minimize. Here use "bfgs", '
            '"lbfgs" or another that needs only values and gradients.'
        )


def build(
    objective: Objective | None,
    layout: Layout,
    method: Method,
    search: Any,
    box: Box | None,
    limits: Limits,
) -> Loop:
    """The loop for a prepared method. With no objective, the caller evaluates."""
    search, method = choose_search(search, method, bounded=box is not None)
    if objective is None:
        problem = Problem(layout.eps, supplied=True)
    else:
        method, problem = bind(method, objective)
    return Loop(dataclasses.replace(problem, box=box), method, search, limits)


def assemble(
    fun: Callable[..., Any] | None,
    x0: Any,
    args: tuple[Any, ...],
    *,
    method: Any = None,
    search: Any = None,
    jac: Any = None,
    has_aux: bool = False,
    bounds: Any = None,
    transformed: bool | None = None,
    asks: bool = False,
    **limits: Any,
) -> tuple[Loop, Layout]:
    """Check the arguments of `minimize`. With `asks`, the caller evaluates."""
    plain = bounds is not None or not getattr(search, "own", True)
    method, layout = choose(method, Layout.of(x0), plain)
    box = as_box(bounds, x0, layout, pairs=True)
    checked, objective = Limits.of(layout.dtype, **limits), None
    if not asks:
        objective = Objective(
            fun, x0, layout, args, jac, has_aux, transformed=transformed
        )
    return build(objective, layout, method, search, box, checked), layout
