"""Variable metric (quasi-Newton) optimization in JAX."""

from vmjax import _moved, extend
from vmjax._api.batch.minimize_batch import minimize_batch
from vmjax._api.least_squares.curve_fit import curve_fit
from vmjax._api.least_squares.curve_fit_batch import curve_fit_batch
from vmjax._api.least_squares.least_squares import least_squares
from vmjax._api.least_squares.result import LeastSquaresResult
from vmjax._api.minimize import minimize
from vmjax._api.optax.cache import drop_cached_value
from vmjax._api.optax.metric import scale_by_metric
from vmjax._api.optax.optimizer import as_optax
from vmjax._api.result import Result
from vmjax._api.scipy.as_scipy import as_scipy
from vmjax._api.solver import Solver
from vmjax._api.uncertainty.uncertainty import uncertainty
from vmjax._api.watch.plot import plot_history
from vmjax._constraints.forms import Constraint
from vmjax._core import export as _export
from vmjax._core.status import Status
from vmjax._loop.migration import migrate
from vmjax._methods.broyden import Broyden
from vmjax._methods.compact import LBFGS, CorrectedBNS, DiagonalLBFGS
from vmjax._methods.direct import Indefinite, LimitedBroyden
from vmjax._methods.gauss_newton.dense import GaussNewton
from vmjax._methods.gauss_newton.sparse import SparseGaussNewton
from vmjax._methods.names import METHODS
from vmjax._methods.newton import NewtonCG, NonlinearCG
from vmjax._methods.reduced import Subspace
from vmjax._methods.shifted import LimitedShifted, ShiftedBroyden
from vmjax._methods.structured import Partitioned, SparseHessian
from vmjax._problem.bounds import Bounds
from vmjax._problem.separable import Separable
from vmjax._steps.line_search import Backtracking, FixedStep
from vmjax._steps.trust_region import TrustRegion
from vmjax._steps.wolfe import Wolfe

__version__ = "0.3.0"

_moved.install()
_export.register_all(_moved.EXPORTED_AS)

__all__ = [
    "LBFGS",
    "METHODS",
    "Backtracking",
    "Bounds",
    "Broyden",
    "Constraint",
    "CorrectedBNS",
    "DiagonalLBFGS",
    "FixedStep",
    "GaussNewton",
    "Indefinite",
    "LeastSquaresResult",
    "LimitedBroyden",
    "LimitedShifted",
    "NewtonCG",
    "NonlinearCG",
    "Partitioned",
    "Result",
    "Separable",
    "ShiftedBroyden",
    "Solver",
    "SparseGaussNewton",
    "SparseHessian",
    "Status",
    "Subspace",
    "TrustRegion",
    "Wolfe",
    "as_optax",
    "as_scipy",
    "curve_fit",
    "curve_fit_batch",
    "drop_cached_value",
    "extend",
    "least_squares",
    "migrate",
    "minimize",
    "minimize_batch",
    "plot_history",
    "scale_by_metric",
    "uncertainty",
]
