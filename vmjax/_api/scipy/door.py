"""A method for scipy.optimize.minimize.

The loop is stepped from Python and the objective is called between the steps, so
NumPy code, side effects and exceptions behave as they do in SciPy.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vmjax._api.assembly import assemble, require_pairs_only, signature
from vmjax._api.constrained import with_constraints
from vmjax._api.scipy.constraints import HostConstraint, report, solve_on_host
from vmjax._api.scipy.objective import HostObjective
from vmjax._api.scipy.options import Options
from vmjax._api.solve import begin, finish
from vmjax._api.types import (
    MethodLike,
)
from vmjax._constraints import forms
from vmjax._core.checks import transfers
from vmjax._core.status import RUNNING, Status
from vmjax._loop import stopping
from vmjax._loop.loop import Loop
from vmjax._loop.state import SEARCH, Run, State
from vmjax._loop.stopping import Evidence
from vmjax._methods.names import named
from vmjax._methods.newton.protocol import by_differences, for_caller
from vmjax._methods.protocol import Method
from vmjax._problem.bounds import as_box
from vmjax._problem.layout import Layout
from vmjax._problem.problem import Point, Problem


@functools.partial(jax.jit, static_argnums=1)
def _start(loop: Loop, layout: Layout, x: Any, state: State | None) -> Run:
    return begin(loop, layout, x, None) if state is None else loop.start(state, x)


@functools.partial(jax.jit, donate_argnums=1)
def _tell_and_ask(loop: Loop, run: Run, new: Point) -> tuple[Run, Any, Any]:
    """As in `Solver`, but in one call and in place."""
    run = loop.tell(run, new)
    codes = run.status, run.nit, run.state.phase, run.auditing.astype(jnp.int32)
    return run, loop.ask(run), jnp.stack(codes)


_finish = jax.jit(finish, static_argnums=2)


def _listener(callback: Any, optimize: Any) -> Callable[[Any, float], Any]:
    """Either style of SciPy's callbacks, as a function of x and f."""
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


def _drive(
    loop: Loop,
    layout: Layout,
    objective: HostObjective,
    x: np.ndarray,
    options: Options,
    hear: Callable[[Any, float], Any],
    as_the_user: Callable[[], Any],
) -> Run:
    def evaluate(x: np.ndarray) -> Point:
        with as_the_user():
            f, g = objective(x)
        return Point(x, f, g)

    def as_precise(loop: Loop) -> Loop:
        """Only the values themselves show how precise they are."""
        supplied = objective.jac is not None
        problem = Problem(objective.eps, None, loop.problem.box, supplied)
        return jax.device_put(dataclasses.replace(loop, problem=problem))

    new = evaluate(x)
    if by_differences(loop.method) and objective.coarse:
        raise ValueError(
            "A Newton method takes differences of the gradient, so it needs jac. "
            'Without one, use "bfgs" or "lbfgs".'
        )
    loop = as_precise(loop)
    run, done, last = _start(loop, layout, x, None), 0, float(new.f)
    while True:
        if loop.problem.eps != objective.eps:
            loop = as_precise(loop)
        run, trial, codes = _tell_and_ask(loop, run, new)
        status, nit, phase, auditing = np.asarray(codes).tolist()
        met = interrupted = False
        if nit > done:
            met = status == RUNNING and not auditing
            met = met and options.met(last, new, loop.problem)
            done, last = nit, float(new.f)
            try:
                with as_the_user():
                    hear(new.x.copy(), np.float64(last))
            except StopIteration:
                # To SciPy that is no success, even at a minimum.
                met, interrupted, status = False, True, RUNNING
        spent = bool(objective.nfev >= options.maxfun)
        flat = status == Status.CONVERGED and not options.xrtol
        flat &= bool(np.any(objective.lower < objective.upper))
        doubted = flat or (status == RUNNING and phase != SEARCH and not met)
        if objective.coarse and doubted and not (spent or interrupted):
            # Forward differences have done what they can. Go on with better ones.
            objective.coarse, trial = False, run.state.point.x
            run = _start(loop, layout, trial, run.state)._replace(nit=run.nit)
        elif status != RUNNING or met or interrupted or spent:
            evidence = Evidence(met=met, interrupted=interrupted, no_evaluations=spent)
            return run._replace(status=stopping.status(evidence, standing=status))
        new = evaluate(np.array(trial))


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

        hosts = [HostConstraint(one, args) for one in forms.as_list(constraints)]
        if np.iscomplexobj(x0):
            raise TypeError("x0 must be real here; vmjax.minimize takes complex ones.")
        if hess is not None or hessp is not None:
            message = "vmjax does not use Hessian information (hess, hessp)."
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        options, unknown = Options.of(given, self.method)
        if unknown:
            message = f"Unknown solver options: {', '.join(unknown)}"
            warnings.warn(message, optimize.OptimizeWarning, stacklevel=3)
        if isinstance(bounds, list | tuple) and all(map(np.iterable, bounds)):
            bounds = list(map(tuple, bounds))  # Here they can only be pairs.

        x0, listener = np.array(x0, float), _listener(callback, optimize)
        # The loop works in float64. The user's code must not notice.
        as_the_user = functools.partial(
            jax.enable_x64, jax.dtypes.canonicalize_dtype(float) == np.float64
        )
        with jax.enable_x64(True):
            box = as_box(bounds, x0, Layout.of(x0), pairs=True) or (-np.inf, np.inf)
            lower, upper = (np.broadcast_to(side, x0.shape) for side in box)
            steps = options.eps, options.finite_diff_rel_step
            objective = HostObjective(fun, args, jac, lower, upper, *steps)
            visited = [np.clip(x0, lower, upper)]

            def hear(x: np.ndarray, f: float) -> None:
                if options.return_all:
                    visited.append(x.copy())
                listener(x, f)

            with as_the_user():
                hosts = [one for one in hosts if one.look(visited[0])]
            more = objective, visited[0], options, hear, as_the_user
            if hosts:
                loop, layout, run = solve_on_host(hosts, bounds, *more)
            else:
                chosen = {"bounds": bounds, **options.for_minimize(x0.size)}
                loop, layout = assemble(None, x0, (), asks=True, **chosen)
                run = _drive(loop, layout, *more)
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
            if hosts:
                report(result, loop, with_constraints(loop, run.state, found))
        if objective.differenced:
            result.jac[lower == upper] = np.nan  # There was no room for a difference.
        if options.return_all:
            result.allvecs = visited
        if options.disp:
            print(result)
            if status:
                warnings.warn(message, optimize.OptimizeWarning, stacklevel=3)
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
