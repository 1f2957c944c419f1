"""A method for scipy.optimize.minimize.

The loop is stepped from Python and the objective is called between the steps, so
NumPy code, side effects and exceptions behave as they do in SciPy.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from vmjax._api.assembly import require_pairs_only
from vmjax._api.ends import finish
from vmjax._api.scipy import constrained
from vmjax._api.scipy.host import Host
from vmjax._api.scipy.objective import HostObjective
from vmjax._api.scipy.options import Options
from vmjax._api.scipy.stepping import solve_on_host
from vmjax._api.types import MethodLike
from vmjax._constraints import forms
from vmjax._core.status import Status
from vmjax._core.warnings import warn
from vmjax._jax.checks import transfers
from vmjax._methods.names import named
from vmjax._methods.newton.protocol import for_caller
from vmjax._methods.protocol import Method
from vmjax._problem.bounds import as_box
from vmjax._problem.layout import Layout

_finish = jax.jit(finish, static_argnums=2)


@dataclasses.dataclass(frozen=True)
class _Minimizer:
    method: Method | None

    def lower(self) -> str:
        """`shgo` looks up what a method takes by this, SciPy's name for a callable."""
        return "_custom"

    @transfers
    def __call__(
        self,
        fun: Callable[..., Any],
        x0: Any,
        args: tuple[Any, ...] = (),
        jac: Callable[..., Any] | None = None,
        hess: Any = None,
        hessp: Any = None,
        bounds: Any = None,
        constraints: Any = (),
        callback: Callable[..., Any] | None = None,
        **given: Any,
    ) -> Any:
        from scipy import optimize

        from vmjax._api.scipy.hessian import for_scipy

        limiting = [
            constrained.HostConstraint(one, args) for one in forms.as_list(constraints)
        ]
        if np.iscomplexobj(x0):
            raise TypeError("x0 must be real here; vmjax.minimize takes complex ones.")
        if hess is not None or hessp is not None:
            message = "vmjax does not use Hessian information (hess, hessp)."
            warn(message, RuntimeWarning)
        options, unknown = Options.of(given, self.method)
        if unknown:
            message = f"Unknown solver options: {', '.join(unknown)}"
            warn(message, optimize.OptimizeWarning)
        if isinstance(bounds, list | tuple) and all(map(np.iterable, bounds)):
            bounds = list(map(tuple, bounds))  # Here they can only be pairs.

        x0 = np.array(x0, float)
        # The loop works in float64. The user's code must not notice.
        x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
        with jax.enable_x64(True):
            box = as_box(bounds, x0, Layout.of(x0), pairs=True) or (-np.inf, np.inf)
            lower, upper = (np.broadcast_to(side, x0.shape) for side in box)
            steps = options.eps, options.finite_diff_rel_step
            objective = HostObjective(fun, args, jac, lower, upper, *steps)
            host = Host(objective, x0, options, callback, x64)
            with host.as_the_user():
                limiting = [one for one in limiting if one.look(host.start)]
            loop, layout, run = solve_on_host(host, bounds, limiting)
            found = _finish(loop, run, layout)
            status, message = options.verdict(
                Status(int(found.status)), loop, jac is not None
            )
            result = optimize.OptimizeResult(
                message=message,
                success=status == 0,
                status=status,
                fun=np.float64(found.fun),
                x=np.array(found.x[0]),
                nit=int(found.nit),
                jac=np.array(found.jac),
                hess_inv=for_scipy(found.hess_inv),
                nfev=objective.nfev,
                njev=objective.njev,
            )
            if limiting:
                constrained.report(result, loop, found)
        if objective.differenced:
            result.jac[lower == upper] = np.nan  # There was no room for a difference.
        if options.return_all:
            result.allvecs = host.visited
        if options.disp:
            print(result)
            if status:
                warn(message, optimize.OptimizeWarning)
        return result


def as_scipy(method: MethodLike | None = None) -> Callable[..., Any]:
    """A value for `method=` in `scipy.optimize.minimize`.

    The objective may be any Python code. It is called with float64 NumPy arrays, under
    the caller's own JAX settings. `jac`, `args`, `bounds`, `callback` and the options
    of BFGS and L-BFGS-B mean what they do in SciPy; `tol` sets only `gtol`, as for
    BFGS. With `constraints` the result has `multipliers` and `maxcv`. It also serves as
    the local method of `basinhopping`, `shgo` and `dual_annealing`.

    Args:
        method: A name in `METHODS` or a method object, among those that need only
            values and gradients. None chooses by size.

    Returns:
        A callable that gives SciPy an `OptimizeResult`.

    Examples:
        >>> import scipy.optimize as optimize, vmjax
        >>> result = optimize.minimize(optimize.rosen, [0, 0], method=vmjax.as_scipy())
        >>> print(result.success, result.x.round(3))
        True [1. 1.]
    """
    if method is not None:
        method = for_caller(named(method))
        require_pairs_only(method)
    return _Minimizer(method)
