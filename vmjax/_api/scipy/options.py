"""The options and statuses of SciPy's BFGS and L-BFGS-B, in our terms."""

import dataclasses
import numbers
from typing import Any

import numpy as np

from vmjax._core.status import Status
from vmjax._loop.limits import Limits
from vmjax._loop.loop import Loop
from vmjax._methods.names import named
from vmjax._problem.problem import Point, Problem
from vmjax._steps.names import SUITED
from vmjax._steps.wolfe import Wolfe

# SciPy's default, for BFGS and for L-BFGS-B.
GTOL = 1e-5

_SEARCH = {"c1": "c1", "c2": "c2", "maxls": "max_trials"}
_METHOD = {"hess_inv0": ("initial", "bfgs"), "maxcor": ("memory", "lbfgs")}
_WITHOUT_EFFECT = ("iprint", "workers")

_CODES = {
    Status.CONVERGED: 0,
    Status.MAXITER: 1,
    Status.MAXFEV: 1,
    Status.NOT_FINITE: 3,
    Status.INFEASIBLE: 4,
    Status.CALLBACK: 99,
}
_MESSAGES = {
    Status.MAXITER: "The iteration budget ran out. Raise the option maxiter.",
    Status.MAXFEV: "The evaluation budget ran out. Raise the option maxfun.",
    Status.PRECISION_LIMIT: "Rounding errors keep the gradient above gtol. Loosen it.",
    Status.CALLBACK: "`callback` raised `StopIteration`.",
}


def _check_definite(matrix: np.ndarray) -> None:
    square = matrix.shape[0] == matrix.shape[1]
    if not (square and np.linalg.eigvalsh(matrix)[0] > 0):
        raise ValueError("hess_inv0 must be a square, positive definite matrix.")


@dataclasses.dataclass(frozen=True)
class Options:
    """SciPy's options. Those of the method and the search are already in them."""

    method: Any
    search: Any
    gtol: Any = None
    ftol: Any = None
    xrtol: Any = None
    norm: Any = np.inf
    maxiter: Any = None
    maxfun: Any = np.inf
    eps: Any = None
    finite_diff_rel_step: Any = None
    disp: Any = False
    return_all: Any = False

    def __post_init__(self) -> None:
        Limits.of(float, self.gtol, self.ftol)
        if not self.maxfun >= 0:
            raise ValueError(f"maxfun must be at least 0; got {self.maxfun}.")

    @classmethod
    def of(cls, given: dict[str, Any], method: Any) -> tuple["Options", list[str]]:
        """The options, and the names of those that this method does not have."""
        rest = {
            name: value
            for name, value in given.items()
            if value is not None and name not in _WITHOUT_EFFECT
        }
        # SciPy only compares with maxiter, so any number will do.
        if isinstance(rest.get("maxiter"), numbers.Real):
            rest["maxiter"] = np.ceil(max(rest["maxiter"], 0))
        if "tol" in rest:
            rest.setdefault("gtol", rest.pop("tol"))
        if np.ndim(rest.get("hess_inv0", 0)) == 2:
            _check_definite(np.asarray(rest["hess_inv0"], float))
        for option, (field, default) in _METHOD.items():
            if option in rest:
                method = named(default) if method is None else method
                if hasattr(method, field):
                    method = dataclasses.replace(method, **{field: rest.pop(option)})

        search = None
        suited = Wolfe() if method is None else SUITED[method.traits.steps]
        if isinstance(suited, Wolfe) and rest.keys() & _SEARCH.keys():
            chosen = {_SEARCH[name]: rest.pop(name) for name in _SEARCH if name in rest}
            search = dataclasses.replace(suited, **chosen)
        names = [field.name for field in dataclasses.fields(cls)[2:]]
        known = {name: rest.pop(name) for name in names if name in rest}
        return cls(method, search, **known), sorted(rest)

    @property
    def _gtol(self) -> float:
        return GTOL if self.gtol is None else self.gtol

    def for_minimize(self, n: int) -> dict[str, Any]:
        """What the loop is given. Its max|g| test implies that in any other norm."""
        return {
            "method": self.method,
            "search": self.search,
            "gtol": self._gtol / n ** max(1 / self.norm, 0),
            "xtol": self.xrtol or None,
            "maxiter": self.maxiter,
        }

    def for_constraints(self) -> dict[str, Any]:
        """The same with constraints, where only a `gtol` that is given counts."""
        names = "method", "search", "gtol", "maxiter"
        return {name: getattr(self, name) for name in names}

    def met(self, before: float, after: Point, problem: Problem) -> bool:
        """The tests of a step that SciPy defines otherwise than the loop does."""
        f = float(after.f)
        if self.ftol and before - f <= self.ftol * max(abs(before), abs(f), 1):
            return True
        if self.norm == np.inf:
            return False
        g = problem.free_gradient(after)
        return bool(np.linalg.norm(g, self.norm) <= self._gtol)

    def verdict(self, status: Status, loop: Loop, supplied: bool) -> tuple[int, str]:
        """SciPy's status, and a message."""
        like_lbfgsb = loop.problem.box is not None or loop.method.traits.limited_memory
        strict = self.gtol is not None and self.ftol is None and not like_lbfgsb
        strict &= isinstance(loop, Loop)  # With constraints, `tol` is SLSQP's.
        if status == Status.PRECISION_LIMIT and not strict:
            # L-BFGS-B's test on the fall in f would have passed long before.
            return 0, "Converged: rounding errors allow no lower value."
        if status == Status.SEARCH_FAILED and supplied:
            return 2, "fun does not change as jac says. Check that jac is its gradient."
        return _CODES.get(status, 2), _MESSAGES.get(status, status.message)
