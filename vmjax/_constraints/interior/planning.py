"""From an iterate to the next trip: lower mu, find the step, and take stock.

- At a feasible point with no gain left, a last step *lands* on the active bounds.
- If the model is concave there, x is perturbed and the solve goes on. It is a minimum
  after all if the solve comes back no lower.
- If steps stop working at an infeasible point, f is set aside while the squared
  violation is minimized. A minimum of that is INFEASIBLE.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from vmjax._constraints import optimality
from vmjax._constraints.interior import barrier, search, step
from vmjax._constraints.interior.model import Model, derive
from vmjax._constraints.interior.state import LAND, MARGIN, RESTART, InteriorState
from vmjax._implicit.hessian_solve import random_like
from vmjax._linalg.vectors import epsilon, max_abs, select, zeros_like
from vmjax._loop.state import SEARCH, Sizes, State
from vmjax._loop.stopping import Evidence, first_that_holds

# mu becomes this share of the mean of distance * dual: the first after a whole step.
FAST, SLOW = 0.05, 0.3
# A blocked step raises mu, fourfold at most, until the gap is this share of the gain.
RISE = 0.1
# The least step after which it falls.
MIN_STEP = 0.3
# The share of a negligible gain below which the duality gap need not fall.
FINAL_GAP = 0.25
# The iterations without progress after which the solve has stalled.
PATIENCE = 6
# So many steps in a row that are shorter than this are jammed against the limits.
MAX_SHORT, SHORT = 10, 0.01
# The last step uses a distance up, or leaves it, to within this share.
DECIDED = 0.01
# Restarts of any kind. Each restoration gains a digit more than the last.
MAX_RESTARTS = 16


def _next_mu(own: InteriorState, t: Array, negligible: Array) -> InteriorState:
    """After a step of length t: lower if it was centred, and higher if blocked."""
    old = own.barrier
    aim = jnp.maximum(jnp.clip(1 - t, FAST, SLOW) * old.gap, FINAL_GAP * negligible)
    lower = own.step.centred & (t >= MIN_STEP) & (aim / old.terms < old.mu)
    mu = jnp.where(lower, aim / old.terms, old.mu)
    higher = jnp.clip(RISE * own.step.gain / old.terms, old.mu, 4 * old.mu)
    mu = jnp.where(own.step.blocked & (t > 0), higher, mu)
    # A stronger barrier must not pull back what f has moved away from a limit.
    tether = jnp.where(
        mu > old.mu, jnp.maximum(old.tether, 2 * old.distance), old.tether
    )
    idle = jnp.where(mu < old.mu / 2, 0, own.progress.idle)
    return own._replace(
        barrier=old._replace(mu=mu, tether=tether),
        progress=own.progress._replace(idle=idle),
    )


def _take_stock(
    own: InteriorState, found: step.Found, infeasibility: Array, t: Array, anew: Array
) -> InteriorState:
    """Progress is a fall in the barrier function, the infeasibility or the gain."""
    old = own.progress
    fell = anew | (old.fall > found.step.noise)
    mends, gains = (
        infeasibility < 0.9 * old.infeasibility,
        found.step.gain < old.gain / 2,
    )
    progress = old._replace(
        fall=jnp.where(fell, 0, old.fall),
        infeasibility=jnp.where(fell | mends, infeasibility, old.infeasibility),
        gain=jnp.where(fell | gains, found.step.gain, old.gain),
        idle=jnp.where(fell | mends | gains, 0, old.idle + 1),
        short=jnp.where(anew | (t >= SHORT), 0, old.short + 1),
    )
    return own._replace(progress=progress)


def _landing(state: State, model: Model, found: step.Found) -> tuple[Array, Array]:
    """The last move and the multipliers, with no barrier between them and their limits.

    The step for mu = 0 uses up the distance to an active limit, and leaves that to an
    inactive one as it is (Tapia's indicator).
    """
    barrier, x, (d, multipliers) = state.search.barrier, state.point.x, found.last
    used, (lower, upper) = -barrier.growth(d), model.limits[:, : x.size]
    on_lower, on_upper = used[:, : x.size] > 1 - DECIDED
    # Clipping d would take it off the constraints, and x + (bound - x) can round short.
    free = d[: x.size] * barrier.longest(d, share=1)
    to_bound = (jnp.where(on_lower, lower, upper) - x) * (1 + 4 * epsilon(x))
    at_limit = used[:, x.size :] > DECIDED
    active = jnp.where(multipliers > 0, at_limit[0], at_limit[1])
    active |= (model.limits[0] == model.limits[1])[x.size :]
    return (
        jnp.where(on_lower | on_upper, to_bound, free),
        jnp.where(active & ~model.flat, multipliers, 0),
    )


def _sizes(loop: Any, state: State, model: Model) -> Sizes:
    x, dual = state.point.x, state.search.barrier.dual
    pull = loop.system.transposed(model.jacobian, state.point.local.multipliers)
    rest = model.g - pull - (dual[0] - dual[1])[: x.size]
    return Sizes(
        max_abs(x), max_abs(jnp.where(model.frozen, 0, rest)), model.sensitivity
    )


class _Verdict(NamedTuple):
    """What the iterate is. Each is a boolean scalar."""

    feasible: Array
    stalled: Array
    minimum: Array  # of whatever is being minimized


def _judge(
    loop: Any, state: State, model: Model, gain: Array
) -> tuple[State, _Verdict]:
    own, eps, gtol = state.search, loop.problem.eps, loop.limits.gtol
    stalled = (own.progress.idle > PATIENCE) | ~jnp.isfinite(gain)
    # What resists, though a negligible step across the reach would mend it, is noise.
    spans = loop.system.times(abs(model.jacobian), own.reach)
    sensitivity = jnp.where(stalled, jnp.fmax(spans, own.sensitivity), own.sensitivity)
    violation = loop.constraints.violation(state.point.local.values)
    feasible = jnp.all(optimality.is_met(violation, sensitivity, eps))

    allowed = optimality.negligible_gain(model.sensitivity, eps)
    allowed = jnp.where(stalled, step.NOISY * allowed, allowed)
    undamped = own.damping <= jnp.where(stalled, search.MIN_DAMPING, 0)
    minimum, sizes = (gain <= allowed) & undamped, _sizes(loop, state, model)
    if gtol is not None:
        met = (sizes.g <= gtol) | (minimum & stalled)
        minimum = jnp.where(own.restoring, minimum, met)
    minimum &= own.barrier.gap <= allowed
    # Then zero multipliers meet the conditions, and nothing gives the gap a scale.
    minimum |= model.flat
    state = state._replace(sizes=sizes, search=own._replace(sensitivity=sensitivity))
    return state, _Verdict(feasible, stalled, minimum & (feasible != own.restoring))


def _restart(
    state: State, model: Model, verdict: _Verdict, concave: Array, first: Array
) -> tuple[InteriorState, Array, Array]:
    """What a restart changes, if there is one; whether there is; and its move."""
    own, x, (feasible, stalled, minimum) = state.search, state.point.x, verdict
    progress, restoring, eps = own.progress, own.restoring, epsilon(x)
    infeasibility = search.infeasibility(own, model.residual)
    squares = jnp.sum((own.weights * model.residual) ** 2) / 2
    value = jnp.where(restoring, squares, state.point.f.astype(x.dtype))
    noise = step.NOISY * optimality.negligible_gain(model.sensitivity, eps)
    lower = minimum & (value < progress.saddle - noise)
    perturbs = lower & concave

    def inside(x: Array, margin: Any) -> Array:
        pushed = barrier.pushed(x, model.limits[:, : x.size], own.reach, margin)
        return jnp.where(model.frozen, state.point.x, pushed)

    # The start, and a variable that has only now come into play, may lie on a bound.
    pushes = first & jnp.any(inside(x, MARGIN) != x)
    pushes |= jnp.any(own.barrier.distance <= 0)
    jammed = (stalled | (progress.short >= MAX_SHORT)) & ~minimum & ~pushes
    restores = jammed & ~feasible & ~restoring
    restored = restoring & (feasible | (infeasibility <= own.goal))
    setback = (pushes & ~first) | perturbs | jammed
    # A wider margin would undo the restoration.
    margin = jnp.where(restored, jnp.clip(infeasibility, eps**0.5, MARGIN), MARGIN)
    aside = jnp.where(perturbs, MARGIN * own.reach * random_like(x), 0)

    saddle = jnp.where(perturbs, value, progress.saddle)
    progress = progress._replace(
        restarts=progress.restarts + setback.astype(jnp.int32),
        saddle=jnp.where(restores | restored, jnp.inf, saddle),
        left_saddle=progress.left_saddle
        | (lower & ~restoring & (progress.saddle < jnp.inf)),
    )
    goal = infeasibility * 0.1 ** progress.restarts.astype(x.dtype)
    own = own._replace(
        margin=margin,
        restoring=(restoring | restores) & ~restored,
        goal=jnp.where(restores, goal, own.goal),
        progress=progress,
    )
    restarts = pushes | setback | restored | model.outgrown
    return own, restarts, inside(x + aside, margin) - x


def replan(
    loop: Any, state: State, first: Array, anew: Array
) -> tuple[State, Evidence]:
    """The state with its next trip, and what would end the solve.

    Args:
        first: The iterate is the start.
        anew: Slacks, multipliers and barrier start afresh.
    """
    t, restoring = jnp.where(anew, 0, state.t), state.search.restoring
    state, model = derive(loop, state, first, anew)
    negligible = optimality.negligible_gain(model.sensitivity, loop.problem.eps)
    state = state._replace(search=_next_mu(state.search, t, negligible))
    found = step.find(loop, state, model)
    infeasibility = search.infeasibility(state.search, model.residual)
    own = _take_stock(state.search, found, infeasibility, t, anew)
    state, verdict = _judge(loop, state._replace(search=own), model, found.step.gain)
    own, restarts, jump = _restart(state, model, verdict, found.concave, first)
    ends = verdict.minimum & ~restarts
    lands, searches = ends & ~restoring, ~restarts & ~ends
    last, multipliers = _landing(state, model, found)

    # With no multipliers yet the model lacks the constraints' curvature, so the first
    # step only estimates them.
    moves = searches & (restoring | ~anew)
    still = zeros_like(found.step)._replace(multipliers=found.step.multipliers)
    planned = select(moves, found.step, still)
    x, f, _, _, local = state.point
    d = planned.d[: x.size]
    y = loop.system.curve(model.hessian, d)
    pair = loop.method.pair(d, y, y, valid=~restoring)  # It serves `hess_inv` alone.
    local = local._replace(multipliers=jnp.where(lands, multipliers, local.multipliers))
    damping = search.more_damping(own.damping)
    state = state._replace(
        point=state.point._replace(local=local),
        direction=jnp.where(restarts, jump, jnp.where(lands, last, d)),
        t=jnp.where(moves, found.t, 1),
        slope=jnp.where(moves, found.slope, 0),
        phase=first_that_holds((restarts, RESTART), (lands, LAND), otherwise=SEARCH),
        metric=loop.method.step(state.metric, pair)[0],
        search=own._replace(
            step=planned,
            damping=jnp.where(found.truncated, damping, own.damping),
            shift=jnp.where(jnp.isfinite(found.step.gain), found.shift, 0),
            products=own.products + found.products,
        ),
    )
    fallen = f.astype(x.dtype) < jnp.minimum(2 * own.progress.first_f, 0)
    return state, Evidence(
        falls=optimality.is_vast(state.sizes.x) & fallen & verdict.feasible,
        refuted=own.wrong_pattern,
        infeasible=ends & restoring,
        not_finite=~jnp.isfinite(model.sensitivity + f)
        & ~(first & jnp.any(abs(jump) > 0)),
        stuck=own.progress.restarts > MAX_RESTARTS,
    )
