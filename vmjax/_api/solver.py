"""The loop of `minimize`, as steps that the caller takes."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vmjax._api.assembly import as_arguments, assemble, require_pairs_only
from vmjax._api.ends import begin, finish
from vmjax._api.result import Result
from vmjax._api.types import (
    Args,
    BoundsLike,
    ConstraintsLike,
    Derivative,
    Function,
    MethodLike,
)
from vmjax._constraints.forms import as_list
from vmjax._core.status import RUNNING
from vmjax._core.types import HasArray, PyTree, Scalar
from vmjax._jax.checks import transfers
from vmjax._jax.compat import is_transformed
from vmjax._jax.tracing import compiled
from vmjax._linalg.vectors import Blocks, shard_like
from vmjax._loop import migration, stopping
from vmjax._loop.driver import advance
from vmjax._loop.loop import Loop
from vmjax._loop.state import Run
from vmjax._loop.stopping import Evidence
from vmjax._methods.names import named
from vmjax._methods.newton.protocol import for_caller
from vmjax._problem.layout import Layout
from vmjax._problem.leaves import as_parameters, is_array, is_floating
from vmjax._problem.objective import Objective
from vmjax._problem.order import as_plain, as_typed, in_order
from vmjax._problem.problem import Point
from vmjax._steps.protocol import StepControl


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    """A leaf of x that is no array, such as a model's activation function."""

    leaf: Any


def _hide(x: Any) -> Any:
    return jax.tree.map(
        lambda v: v if is_array(v) or is_floating(v) else _Static(v), as_typed(x)
    )


def _reveal(x: Any) -> Any:
    def hidden(node: Any) -> bool:
        return isinstance(node, _Static)

    return as_plain(
        jax.tree.map(lambda v: v.leaf if hidden(v) else v, x, is_leaf=hidden)
    )


class SolverState(NamedTuple):
    """The state of a `Solver`. Its layout is a stored format."""

    params: Any  # the iterate, shaped like x0
    run: Run
    method: Any  # what the method found in the objective, if it looks there
    args: Any = None  # for the constraints, if there are any
    version: Any = None  # of the stored format; None before version 3

    @property
    def x(self) -> Any:
        return _reveal(self.params)

    @property
    def fun(self) -> Array:
        return self.run.state.point.f

    @property
    def grad_norm(self) -> Array:
        return self.run.state.sizes.g

    @property
    def nit(self) -> Array:
        return self.run.nit

    @property
    def nfev(self) -> Array:
        return self.run.nfev


def _current(state: Any) -> SolverState:
    """A state of any version, in the present one."""
    if not isinstance(state, SolverState):
        raise TypeError(f"state must come from init; got {type(state).__name__}.")
    migration.require_known(state.version)
    if state.version is not None:
        return state
    version = jnp.full_like(state.nit, migration.VERSION)
    return state._replace(run=migration.current_run(state.run), version=version)


def reopened(state: SolverState) -> SolverState:
    """The state with its next evaluation at its iterate, as when a solve resumes."""
    state = _current(state)
    run, yes = state.run, jnp.ones_like(state.run.starting)
    running = jnp.full_like(run.status, RUNNING)
    return state._replace(
        run=run._replace(starting=yes, unmoved=yes, auditing=~yes, status=running)
    )


def _with_leaves(run: Run, layout: Layout) -> tuple[Run, list[Array]]:
    return run, layout.split(run.state.point.x)


@compiled("layout")
def _init(loop: Loop, leaves: list[Array], layout: Layout) -> tuple[Run, list[Array]]:
    x = layout.join(leaves)
    run = begin(loop, layout, x, None)
    run = run if loop.problem.evaluate is None else loop.trip(run)
    return _with_leaves(shard_like(run, x), layout)


@compiled("layout")
def _step(loop: Loop, run: Run, layout: Layout) -> tuple[Run, list[Array]]:
    after, _ = advance(loop, run, until=run.nit + 1)
    return _with_leaves(shard_like(after, run.state.point.x), layout)


@compiled("layout")
def _ask(loop: Loop, run: Run, layout: Layout) -> list[Array]:
    return layout.split(loop.ask(run))


@compiled("layout", "eps")
def _tell(
    loop: Loop, run: Run, f: Array, g: list[Array], aux: Any, layout: Layout, eps: float
) -> tuple[Run, list[Array]]:
    f = f.astype(run.state.point.f.dtype)
    new = Point(loop.ask(run), f, layout.join(g, gradient=True), aux)
    if loop.problem.l1 is not None:
        new = loop.problem.l1.added(new)
    loop = dataclasses.replace(loop, problem=dataclasses.replace(loop.problem, eps=eps))
    run = lax.cond(run.status == RUNNING, lambda: loop.tell(run, new), lambda: run)
    return _with_leaves(shard_like(run, run.state.point.x), layout)


_finish = compiled("layout")(finish)


class Solver:
    """`minimize` as pure steps, for a loop of your own.

    The steps work under `jit`, `vmap` and `scan`, and make the iterates that
    `minimize` makes. The state is a pytree of arrays. It has the attributes `x`,
    `fun`, `grad_norm`, `nit` and `nfev`.

    Args:
        fun: `fun(x, *args)`, or None if the caller evaluates, by `ask` and `tell`.
            The other arguments mean what they do in `minimize`. Constraints are JAX
            code in either case, and get the `args` of `init`.

    Examples:
        >>> import jax.numpy as jnp, vmjax
        >>> solver = vmjax.Solver(lambda x: jnp.sum(jnp.cosh(x - 3)))
        >>> state = solver.init(jnp.zeros(2))
        >>> while not solver.done(state):
        ...     state = solver.step(state)
        >>> print(solver.result(state).x.round(3))
        [3. 3.]
    """

    def __init__(
        self,
        fun: Function | None,
        *,
        method: MethodLike | None = None,
        search: StepControl | None = None,
        jac: Derivative | None = None,
        has_aux: bool = False,
        bounds: BoundsLike | None = None,
        fixed: PyTree = None,
        constraints: ConstraintsLike = (),
        l1: PyTree = None,
        gtol: Scalar | None = None,
        ftol: Scalar | None = None,
        xtol: Scalar | None = None,
        maxiter: Scalar | None = None,
        maxfev: Scalar | None = None,
    ) -> None:
        if not (fun is None or callable(fun)):
            raise TypeError(f"fun must be a function of x, or None; got {fun!r}.")
        if fun is None and (jac is not None or has_aux):
            raise ValueError("jac and has_aux describe fun. With None, leave them out.")
        self._fun = fun
        self._options: dict[str, Any] = {
            "method": method,
            "search": search,
            "jac": jac,
            "has_aux": has_aux,
            "bounds": bounds,
            "fixed": fixed,
            "constraints": as_list(constraints),
            "l1": l1,
            "gtol": gtol,
            "ftol": ftol,
            "xtol": xtol,
            "maxiter": maxiter,
            "maxfev": maxfev,
        }
        self._asking: dict[Layout, tuple[Loop, Layout]] = {}

    def _loop(self, x: Any, args: Any, asks: bool) -> tuple[Loop, Layout]:
        """The objective is traced at each call, so that it is never stale."""
        options = self._options
        if self._fun is None and options["method"] is not None:
            options = {**options, "method": for_caller(named(options["method"]))}
        if not asks or is_transformed() or options["constraints"]:
            return assemble(self._fun, x, as_arguments(args), asks=asks, **options)
        key = Layout.of(x)
        if key not in self._asking:
            self._asking[key] = assemble(None, x, (), asks=True, **options)
        return self._asking[key]

    def _loop_for(
        self, state: SolverState, args: Any = (), asks: bool = True
    ) -> tuple[Loop, Layout]:
        if jnp.ndim(state.nit):
            raise ValueError("This state is a batch: map the call with jax.vmap.")
        if asks and state.args is not None:
            args = _reveal(state.args)
        loop, layout = self._loop(state.x, args, asks)
        packed = not isinstance(state.run.state.point.x, Blocks)
        return loop, dataclasses.replace(layout, packed=packed)

    @transfers
    def init(self, x0: PyTree, args: Args = ()) -> SolverState:
        """The state at `x0`. If there is a `fun`, it is evaluated there."""
        x0 = as_parameters(x0)
        self._asking.clear()  # The bounds may have been changed in place.
        loop, layout = self._loop(x0, args, asks=self._fun is None)
        if self._fun is None:
            require_pairs_only(loop.method)
        run, leaves = _init(loop, layout.floating(x0), layout=layout)
        method = loop.method if loop.method.traits.looks_inside else None
        kept = _hide(as_arguments(args)) if self._options["constraints"] else None
        return SolverState(
            _hide(layout.restore(leaves, x0)),
            run,
            method,
            kept,
            np.int32(migration.VERSION),
        )

    @transfers
    def step(self, state: SolverState, args: Args = ()) -> SolverState:
        """One iteration. Once done, it changes nothing.

        Give it the `args` of `init`, or call `drop_cached_value` when they change.
        """
        if self._fun is None:
            raise TypeError("step needs a fun. With Solver(None), use ask and tell.")
        state = _current(state)
        loop, layout = self._loop_for(state, args, asks=False)
        run, leaves = _step(loop, state.run, layout=layout)
        return state._replace(params=_hide(layout.restore(leaves, state.x)), run=run)

    @transfers
    def ask(self, state: SolverState) -> PyTree:
        """The point at which the value and the gradient are wanted next."""
        state = _current(state)
        loop, layout = self._loop_for(state)
        return layout.restore(_ask(loop, state.run, layout=layout), state.x)

    @transfers
    def tell(
        self, state: SolverState, value: Scalar | HasArray | Sequence[Any], grad: PyTree
    ) -> SolverState:
        """Take in the value and gradient at `ask(state)`. Once done, nothing changes.

        With `has_aux`, `value` is `(value, aux)`. If the evaluation failed, tell a
        value of NaN; the gradient is then not read.
        """
        state = _current(state)
        loop, layout = self._loop_for(state)
        require_pairs_only(loop.method)
        x, has_aux = state.x, self._options["has_aux"]
        if isinstance(value, float | np.floating) and not np.isfinite(value):
            blank = [np.full(shape, np.nan) for shape in layout.whole.shapes]
            grad = layout.whole.restore(blank, x)
        f, g, aux = Objective(jnp.sum, x, layout, has_aux=has_aux).told(value, grad)
        f = jnp.asarray(f, f.dtype)  # A Python float would compile `_tell` anew.
        eps = max(layout.eps, float(jnp.finfo(f.dtype).eps))
        run, leaves = _tell(loop, state.run, f, g, aux, layout=layout, eps=eps)
        return state._replace(params=_hide(layout.restore(leaves, x)), run=run)

    @transfers
    def done(self, state: SolverState) -> Array:
        """Whether the solve is over, with success or without."""
        return state.run.status != RUNNING

    @transfers
    def result(self, state: SolverState) -> Result:
        """What `minimize` would return, had its budget of iterations ended here."""
        result = self._result(state)
        x = _reveal(result.x)
        return dataclasses.replace(result, x=x, jac=in_order(result.jac, x))

    def _result(self, state: SolverState) -> Result:
        if isinstance(state, SolverState) and jnp.ndim(state.nit):
            return jax.vmap(self._result)(state)
        state = _current(state)
        loop, layout = self._loop_for(state)
        loop = dataclasses.replace(loop, method=state.method or loop.method)
        ended = stopping.status(Evidence(no_iterations=True), None, state.run.status)
        result = _finish(loop, state.run._replace(status=ended), layout=layout)
        return dataclasses.replace(result, x=_hide(layout.restore(result.x, state.x)))
