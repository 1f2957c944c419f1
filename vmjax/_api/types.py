"""The types of the entry points' arguments.

Each has three overloads, for the type of `result.x`: a `Flat` start gives an array,
a `Tree` keeps its type, and of any other start nothing is claimed. The overloads take
their keywords from the dicts here, which a test compares with the signatures.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import (
    Any,
    ClassVar,
    Literal,
    Protocol,
    SupportsIndex,
    TypeAlias,
    TypedDict,
    TypeVar,
)

import numpy as np
from jax import Array

from vmjax._constraints.forms import Constraint
from vmjax._core.types import HasArray, Numbers, PyTree, Scalar
from vmjax._loop.state import StoredState
from vmjax._methods.gauss_newton.names import FitMethodName
from vmjax._methods.names import MethodName
from vmjax._methods.protocol import Method
from vmjax._problem.bounds import Bounds
from vmjax._problem.losses import LossName
from vmjax._steps.protocol import StepControl


class _Dataclass(Protocol):
    __dataclass_fields__: ClassVar[dict[str, Any]]


class _NamedTuple(Protocol):
    def _asdict(self) -> Any: ...


class SciPyBounds(Protocol):
    @property
    def lb(self) -> Any: ...
    @property
    def ub(self) -> Any: ...


Flat: TypeAlias = Array | np.ndarray | np.number | complex | list[float] | list[int]
Tree = TypeVar(
    "Tree",
    bound=_Dataclass | _NamedTuple | Mapping[Any, Array] | Callable[..., Any],
)

Function: TypeAlias = Callable[..., Any]
Args: TypeAlias = tuple[PyTree, ...] | PyTree
MethodLike: TypeAlias = MethodName | str | Method
FitMethodLike: TypeAlias = FitMethodName | str | Method
Derivative: TypeAlias = Literal["forward", "reverse"] | str | bool | Function
LossLike: TypeAlias = LossName | str | Callable[[Any], Any]
Callback: TypeAlias = Callable[[Any], object]
# A (min, max) for each variable; but for a fit, as in SciPy, one (lower, upper).
BoundsLike: TypeAlias = Bounds | SciPyBounds | Iterable[Iterable[Any]] | HasArray
FitBoundsLike: TypeAlias = Bounds | SciPyBounds | Iterable[Any]
ConstraintLike: TypeAlias = Constraint | SciPyBounds | Mapping[str, Any]
ConstraintsLike: TypeAlias = ConstraintLike | Iterable[ConstraintLike] | None


class _Options(TypedDict, total=False):
    search: StepControl | None
    jac: Derivative | None
    has_aux: bool
    fixed: PyTree
    gtol: Scalar | None
    ftol: Scalar | None
    xtol: Scalar | None
    maxiter: Scalar | None
    maxfev: Scalar | None
    state: StoredState | None
    history: bool
    callback: Callback | None
    progress: bool


class MinimizeOptions(_Options, total=False):
    method: MethodLike | None
    bounds: BoundsLike | None
    constraints: ConstraintsLike
    l1: PyTree


class BatchOptions(MinimizeOptions, total=False):
    in_axes: PyTree
    bounds_axis: SupportsIndex | None
    lanes: SupportsIndex | None
    devices: Sequence[Any] | None
    keep_state: bool


class FitOptions(_Options, total=False):
    method: FitMethodLike | None
    loss: LossLike
    f_scale: Scalar
    bounds: FitBoundsLike | None


class _CurveOptions(TypedDict, total=False):
    loss: LossLike
    f_scale: Scalar
    search: StepControl | None
    fixed: PyTree
    gtol: Scalar | None
    ftol: Scalar | None
    xtol: Scalar | None
    maxiter: Scalar | None
    maxfev: Scalar | None
    has_aux: Literal[False]
    # SciPy's
    max_nfev: Scalar | None
    col_deriv: bool
    args: tuple[()] | None
    diag: Any
    diff_step: Any
    epsfcn: Any
    factor: Any
    jac_sparsity: Any
    tr_options: Any
    tr_solver: Any
    verbose: Any
    workers: Any
    x_scale: Any


class CurveFitOptions(_CurveOptions, total=False):
    """The keywords of `curve_fit` beyond those in its signature."""

    state: StoredState | None
    history: bool
    callback: Callback | None
    progress: bool


class CurveFitBatchOptions(_CurveOptions, total=False):
    sigma: Numbers | None
    absolute_sigma: bool
    check_finite: bool | None
    bounds: FitBoundsLike | None
    method: FitMethodLike | None
    jac: Derivative | None
    nan_policy: Literal["raise", "omit"] | str | None
    likelihood: Literal["normal", "poisson"] | str
