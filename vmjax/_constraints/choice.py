"""Which of the two solvers takes a problem."""

from typing import Any

from vmjax._constraints.common import ConstrainedLoop
from vmjax._constraints.forms import Constraints
from vmjax._constraints.lagrangian import AugmentedLagrangian
from vmjax._constraints.sqp import SQP
from vmjax._loop.limits import Limits
from vmjax._methods.broyden.family import Family
from vmjax._methods.names import LARGEST_DENSE_DEFAULT, METHODS, default
from vmjax._methods.newton.protocol import by_differences
from vmjax._methods.protocol import Method
from vmjax._methods.traits import InBox
from vmjax._problem.layout import Layout
from vmjax._problem.problem import Problem
from vmjax._steps.line_search import Backtracking
from vmjax._steps.names import choose_search

# The most entries of a Jacobian that SQP forms unasked, and when it is asked to.
MOST_BY_DEFAULT, MOST_ENTRIES = 10**6, 10**8


def default_method(layout: Layout, count: int, plain: bool) -> Method:
    """The method for these parameters under `count` constraints."""
    if not layout.packed or layout.size > LARGEST_DENSE_DEFAULT:
        return default(layout, plain)
    if count * layout.size > MOST_BY_DEFAULT:
        return METHODS["lbfgs"]
    return METHODS["bfgs"]


def constrained_loop(
    problem: Problem,
    method: Method,
    search: Any,
    limits: Limits,
    constraints: Constraints,
    n: int,
) -> ConstrainedLoop:
    """SQP for a dense method of the Broyden class, else the augmented Lagrangian."""
    if method.traits.needs_objective or by_differences(method):
        raise ValueError(
            f"This method ({type(method).__name__}) looks inside the objective or "
            "differentiates it, so it does not take constraints. Leave method out, or "
            'use "bfgs" or "lbfgs".'
        )
    if not isinstance(method, Family) or method.traits.in_box is InBox.NEVER:
        if limits.ftol is not None or limits.xtol is not None:
            raise ValueError(
                "ftol and xtol do not go with constraints and this method "
                f"({type(method).__name__}): its steps are short at the end of each "
                "round, far from the solution. Use gtol, or no tolerance."
            )
        search, method = choose_search(search, method, bounded=problem.box is not None)
        return AugmentedLagrangian(problem, method, search, limits, constraints)
    if not isinstance(search, Backtracking | None):
        raise ValueError(
            "With constraints and a dense method, search must be None or "
            f"vmjax.Backtracking(); got {search!r}. Other searches go with "
            'method="lbfgs".'
        )
    if (m := len(constraints.lower)) * n > MOST_ENTRIES:
        raise ValueError(
            f"A dense method keeps the {m} x {n} Jacobian of the constraints, which is "
            f'past its limit of {MOST_ENTRIES} entries. Use method="lbfgs".'
        )
    return SQP(problem, method, search or Backtracking(), limits, constraints)
