"""The step control for a method and a problem."""

from typing import Any

from vmjax._methods.protocol import Method
from vmjax._methods.traits import InBox, Steps
from vmjax._steps.bounded import Bounded
from vmjax._steps.line_search import Backtracking
from vmjax._steps.protocol import StepControl
from vmjax._steps.trust_region import TrustRegion
from vmjax._steps.wolfe import Wolfe

SUITED: dict[Steps, StepControl] = {
    Steps.LINE: Wolfe(),
    Steps.ACCURATE_LINE: Wolfe(c2=0.1, strong=True),
    Steps.SHORTENED_LINE: Backtracking(),
    Steps.REGION: TrustRegion(),
}


def _in_box(search: StepControl, method: Method) -> StepControl:
    if method.traits.in_box is InBox.BY_ITSELF:
        own = isinstance(search, TrustRegion) and search.subproblem is None
        if own or isinstance(search, Backtracking):
            return search
        raise ValueError(
            "With bounds, search must be None, vmjax.Backtracking(), or a "
            f"vmjax.TrustRegion with no subproblem named; got {search!r}."
        )
    if not isinstance(search, Wolfe | Backtracking):
        culprit = f"The search ({type(search).__name__}, given or the method's own)"
    elif method.traits.in_box is InBox.NEVER:
        culprit = f"The method ({type(method).__name__})"
    else:
        return Bounded(search)
    raise ValueError(
        f"{culprit} does not take bounds. Leave method and search out, or use "
        '"lbfgs" or "bfgs" with vmjax.Wolfe() or vmjax.Backtracking().'
    )


def choose_search(
    search: Any, method: Method, bounded: bool = False
) -> tuple[StepControl, Method]:
    """The step control, and the form of the method that works with it."""
    if search is None:
        search = SUITED[method.traits.steps]
    if not isinstance(search, StepControl):
        raise TypeError(
            "search must be None or an object such as vmjax.Wolfe() or "
            f"vmjax.TrustRegion(); got {search!r}."
        )
    method = search.adapt(method)
    return _in_box(search, method) if bounded else search, method
