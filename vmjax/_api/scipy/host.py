"""The caller's side of a solve that is stepped from Python."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from vmjax._api.scipy.objective import HostObjective
from vmjax._api.scipy.options import Options
from vmjax._core.signatures import signature
from vmjax._core.status import RUNNING
from vmjax._loop import stopping
from vmjax._loop.state import Run
from vmjax._loop.stopping import Evidence


def _listener(callback: Any) -> Callable[[Any, float], Any]:
    """Either style of SciPy's callbacks, as a function of x and f."""
    from scipy import optimize

    if callback is None:
        return lambda x, f: None
    try:
        names = set(signature(callback).parameters)
    except ValueError:  # A built-in function may have no signature.
        names = set()
    if names == {"intermediate_result"}:
        return lambda x, f: callback(
            intermediate_result=optimize.OptimizeResult(x=x, fun=f)
        )
    return lambda x, f: callback(x)


class Host:
    """The user's objective, callback and budget.

    Attributes:
        as_the_user: A context with the user's own JAX settings, as `x64` gives them.
        visited: The start and, with the option `return_all`, each iterate.
    """

    def __init__(
        self,
        objective: HostObjective,
        x0: Any,
        options: Options,
        callback: Any,
        x64: bool,
    ) -> None:
        self.objective, self.options = objective, options
        self.as_the_user = functools.partial(jax.enable_x64, x64)
        self.start = np.clip(x0, objective.lower, objective.upper)
        self.visited = [self.start]
        self._listener = _listener(callback)
        self._interrupted = False

    def announce(self, x: Any, f: Any) -> None:
        """Tell the callback of an iteration."""
        if self.options.return_all:
            self.visited.append(np.array(x))
        iterate = np.array(x), np.float64(f)
        try:
            with self.as_the_user():
                self._listener(*iterate)
        except StopIteration:
            self._interrupted = True

    @property
    def must_stop(self) -> bool:
        return self._interrupted or self._spent

    @property
    def _spent(self) -> bool:
        return bool(self.objective.nfev >= self.options.maxfun)

    def ended(self, run: Run, status: int, met: bool) -> Run | None:
        """The run with its last status, or None if it goes on."""
        if status == RUNNING and not (met or self.must_stop):
            return None
        if self._interrupted:  # To SciPy that is no success, even at a minimum.
            status, met = RUNNING, False
        evidence = Evidence(
            met=met, interrupted=self._interrupted, no_evaluations=self._spent
        )
        return run._replace(status=stopping.status(evidence, standing=status))
