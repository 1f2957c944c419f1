"""The loop of `minimize` as an Optax optimizer, one iteration to an update.

An update goes on from the stored iterate if the caller is still there and sees the
same objective. Otherwise it is a warm start at the caller's point. Either way both
ends of a curvature pair come from one `value_fn`, inside one update.
"""

from typing import Any, NamedTuple

import chex
import jax.numpy as jnp
import optax
from jax import Array, lax

from vmjax._api.assembly import build
from vmjax._api.optax.cache import cache_of
from vmjax._api.optax.calls import (
    FULL_CALL,
    as_updates,
    objective_of,
    prepare,
    require,
    resume,
)
from vmjax._api.solve import blank_point
from vmjax._core.status import RUNNING, Status
from vmjax._linalg import vectors
from vmjax._linalg.vectors import Vector, dot, each, max_abs, select
from vmjax._loop import floor
from vmjax._loop.driver import repeat
from vmjax._loop.limits import Limits
from vmjax._loop.loop import Loop
from vmjax._loop.state import UNSTARTED, Run, State
from vmjax._methods.names import named
from vmjax._problem.layout import Layout
from vmjax._problem.objective import as_scalar
from vmjax._problem.problem import Point
from vmjax._problem.tracing import compiled
from vmjax._steps.names import choose_search


class OptaxState(NamedTuple):
    """The state of `as_optax`. Names that `optax.lbfgs` has mean the same here."""

    count: Array  # type: ignore[assignment]  # updates so far
    value: Array  # at the new parameters; inf if there is none
    cache: dict[str, Any]  # "grad": the gradient there
    status: Array  # what `minimize` would say after this many iterations
    learning_rate: Array  # the multiple of the direction that the last update took
    num_linesearch_steps: Array  # the evaluations of `value_fn` that it made
    solver: State

    @property
    def grad(self) -> Any:
        return self.cache["grad"]

    @property
    def stopped(self) -> Array:
        """Whether updates are zero until the parameters or the objective change."""
        return self.status != int(Status.MAXITER)

    @property
    def failed(self) -> Array:
        """Whether it has stopped, and not at a minimum."""
        return self.stopped & (self.status != int(Status.CONVERGED))


@compiled("layout", keep_unused=True)
def _init(loop: Loop, leaves: list[Array], layout: Layout) -> OptaxState:
    x, zero = layout.join(leaves), jnp.zeros((), layout.dtype)
    like = blank_point(loop, x)
    solver = vectors.shard_like(loop.init(like._replace(f=zero), keep_best=False), x)
    return OptaxState(
        count=jnp.int32(0),
        value=zero + jnp.inf,
        cache={"grad": layout.split(solver.point.g)},
        status=jnp.int32(Status.MAXITER),
        learning_rate=zero,
        num_linesearch_steps=jnp.int32(0),
        solver=solver,
    )


def _repeats(solver: State, f: Array, g: Vector) -> Array:
    """Whether f and g are the stored ones, but for the caller's own rounding."""
    point, sizes, eps = solver.point, solver.sizes, vectors.epsilon(g)
    slack = 0.01 * jnp.abs(solver.slope) + floor.rounding(eps, f, sizes)
    return (
        (jnp.abs(f - point.f) <= floor.noise(eps, f, sizes))
        & (jnp.abs(dot(g, solver.direction) - solver.slope) <= slack)
        & (max_abs(g) <= 3 * sizes.g)
    )


def _land(layout: Layout, x: Vector, aim: Vector) -> tuple[Vector, Vector]:
    """The update from `x`, and the iterate that `optax.apply_updates` makes of it.

    Where that rounds to `aim`, `aim` stays: half-precision parameters then keep
    their float32 digits from one update to the next.
    """
    rounded = layout.rounded(aim)
    step = layout.rounded(rounded - x)
    step = each(lambda part: jnp.where(jnp.isnan(part), 0, part), step)
    landed = layout.rounded(x + step)
    return step, each(lambda a, r, b: jnp.where(r == b, a, b), aim, rounded, landed)


@compiled("layout", "plain")
def _update(
    loop: Loop,
    state: OptaxState,
    leaves: list[Array],
    value: Array | None,
    gradient: list[Array],
    layout: Layout,
    plain: bool,
) -> tuple[list[Array], OptaxState]:
    """One iteration. With `plain`, a value and a gradient make a whole evaluation."""
    solver, x = state.solver, layout.join(leaves)
    f = (loop.problem.evaluate(x).f if value is None else value).astype(layout.dtype)
    g = layout.join(gradient, gradient=True)
    unmoved = max_abs(x - layout.rounded(solver.point.x)) == 0
    same = _repeats(solver, f, g)
    if layout.has_complex:  # Optax has callers conjugate; `jax.grad` does not.
        same |= _repeats(solver, f, layout.join(gradient))
        plain = False
    same &= unmoved & (solver.phase != UNSTARTED)
    # Else XLA works these out anew for each element of the vectors that they select.
    same, unmoved = lax.optimization_barrier((same, unmoved))
    # The cached value, at a point to which a later link bent the step, is stale.
    trusted = plain & (unmoved | (f != state.value))

    def trip(run: Run, _: Array) -> tuple[Run, Array]:
        def evaluate() -> Point:
            point = loop.problem.evaluate(loop.ask(run))
            return point._replace(f=point.f.astype(layout.dtype))

        if plain:
            new = lax.cond(run.starting & trusted, lambda: run.state.point, evaluate)
        else:
            new = evaluate()
        return loop.tell(run, new), run.state.t

    # A start has no use for the stored evaluation, so the caller's takes its place.
    f, g = select(same, (solver.point.f, solver.point.g), (f, g))
    solver = solver._replace(point=solver.point._replace(f=f, g=g))
    run = loop.start(solver, x, unmoved)._replace(
        starting=~same,
        unmoved=jnp.bool_(False),
        status=jnp.where(same & state.stopped, state.status, RUNNING),
    )
    run, t = repeat(trip, run, solver.t)
    solver = vectors.shard_like(run.state, x)
    point = solver.point
    step, landed = _land(layout, x, point.x)
    return layout.shard_like(layout.split(step), leaves), OptaxState(
        count=optax.safe_increment(state.count),
        value=point.f,
        cache={"grad": layout.split(point.g, gradient=True)},
        status=run.status,
        learning_rate=jnp.where(run.nit > 0, t, 0),
        num_linesearch_steps=run.nfev - (~same & trusted).astype(jnp.int32),
        solver=solver._replace(point=point._replace(x=landed)),
    )


def as_optax(
    method: Any = None, *, search: Any = None, objective: Any = None
) -> optax.GradientTransformationExtraArgs:
    """A method and its step control as an Optax optimizer: for `optax.lbfgs()`.

    Each update is one iteration of `minimize`. Call it as
    `update(grad, state, params, value=value, grad=grad, value_fn=loss, **more)`.
    `loss(params, **more)` returns the value or `(value, aux)`, and is given the
    keywords that it takes.

    An update that finds no lower point is zero, and `state.status` says why. From
    then on `state.stopped` holds, and updates evaluate nothing, until the
    parameters or the objective change.

    Args:
        method: A name in `METHODS` or a method object. None is "lbfgs".
        search: The step control, such as `Wolfe()`. None suits the method.
        objective: Only for the partitioned and sparse methods, whose state depends
            on the objective's structure: `value_fn`, as a function of the
            parameters alone.

    Returns:
        A transformation whose updates are to be added to the parameters.

    Examples:
        >>> import jax.numpy as jnp, optax, vmjax
        >>> def loss(x):
        ...     return jnp.sum((x - 3) ** 2)
        >>> optimizer, x = vmjax.as_optax(), jnp.zeros(2)
        >>> state = optimizer.init(x)
        >>> for _ in range(4):
        ...     value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        ...     updates, state = optimizer.update(
        ...         grad, state, x, value=value, grad=grad, value_fn=loss
        ...     )
        ...     x = optax.apply_updates(x, updates)
        >>> print(x.round(4))
        [3. 3.]
    """
    search, method = choose_search(search, named("lbfgs" if method is None else method))

    def with_tree(state: OptaxState, layout: Layout) -> OptaxState:
        return state._replace(cache=cache_of(layout.restore(state.grad)))

    def init(params: chex.ArrayTree) -> OptaxState:
        prepared, layout, problem = prepare(method, params, objective)
        loop = Loop(problem, prepared, search)  # type: ignore[arg-type]
        return with_tree(_init(loop, layout.floating(params), layout=layout), layout)

    def update(
        updates: Any,
        state: OptaxState,
        params: Any = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Any = None,
        **keywords: Any,
    ) -> tuple[Any, OptaxState]:
        require(params, "params", "vmjax.as_optax", FULL_CALL)
        require(value_fn, "value_fn", "vmjax.as_optax", FULL_CALL)
        prepared, layout = resume(method, params, state.solver.point.x)
        gradient = layout.checked(updates if grad is None else grad, "grad")
        described = objective_of(value_fn, params, layout, keywords)
        limits = Limits.of(layout.dtype, maxiter=1)
        loop = build(described, layout, prepared, search, None, limits)
        step, state = _update(
            loop,
            state._replace(cache={}),
            layout.floating(params),
            None if value is None else as_scalar(value, "value"),
            gradient,
            layout=layout,
            plain=not prepared.traits.looks_inside,
        )
        return as_updates(layout, step, updates, params), with_tree(state, layout)

    return optax.GradientTransformationExtraArgs(init, update)
