"""How many vectors a limited-memory method may keep."""

from typing import Any, TypeVar

from vmjax._core.settings import updated
from vmjax._problem.layout import Layout

T = TypeVar("T")

# Up to here a memory is taken as given, whatever n is: it decides the shapes of a
# stored state, and costs a few megabytes at most beside the vectors.
_AS_GIVEN = 1000
# What is left of a larger one if n is smaller still.
_AMPLE = 100
# The methods keep, or work through, matrices of memory x memory.
_MOST = 10_000


def fit_memory(method: T, layout: Layout) -> T:
    """`method`, with no needless `memory`: n vectors already span the space."""
    given: Any = getattr(method, "memory", None)
    if given is None or given <= _AS_GIVEN:
        return method
    memory = min(given, max(layout.size, _AMPLE))
    if memory > _MOST:
        raise ValueError(
            f"memory must be at most {_MOST}; got {given}, for {layout.size} "
            "variables. It counts the stored steps, and 5 to 50 are usual."
        )
    return updated(method, memory=memory)
