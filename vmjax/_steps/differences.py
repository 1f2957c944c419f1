"""Probes beside the iterate, from whose gradients a Newton method gets its Hessian.

This control wraps the user's. To the loop a probe is a trial that is rejected, after
which a new plan is wanted. The pair of the last real trial is held meanwhile, and the
inner control gets it once the method wants no more probes.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from vmjax._core.settings import settings
from vmjax._linalg.vectors import Vector, dot, each, max_abs, select, zeros_like
from vmjax._methods.newton.protocol import HELD, HELD_FLAGS, Probing, by_differences
from vmjax._methods.protocol import Method, Pair
from vmjax._problem.problem import Point
from vmjax._steps.protocol import Plan, StepControl, Trial, Verdict
from vmjax._steps.trust_region import TrustRegion

# A start this small beside the others is zero but for rounding, as sin(pi) is. The
# rounding of float32 would be too coarse a test: it takes small units for zeros.
ZERO = 1e-15


class DifferencesState(NamedTuple):
    search: Any  # the inner control's state
    probing: Array  # the planned trial is a probe
    t: Array  # else the next trial along the same line


@settings
class Differences(StepControl):
    """A step control, for a method whose `differences` is set."""

    search: StepControl

    own: ClassVar[bool] = False
    replans: ClassVar[bool] = True

    @property
    def monotone(self) -> bool:  # type: ignore[override]
        return self.search.monotone

    def init(self, dtype: Any) -> DifferencesState:
        no, zero = jnp.zeros((), bool), jnp.zeros((), dtype)
        return DifferencesState(self.search.init(dtype), no, zero)

    def plan(
        self, state: DifferencesState, method: Any, metric: Any, pair: Pair
    ) -> tuple[DifferencesState, Any, Plan]:
        assert pair.problem is not None
        stayed = ~(pair.moved | pair.reset)
        probed = stayed & state.probing
        again = stayed & ~state.probing & (not self.search.replans)

        def begin() -> Any:
            begun = metric._replace(probing=_hold(metric.probing, pair))
            return method.before_probes(begun, pair)

        def take_in() -> Any:
            held, radius = _held(metric.probing, pair), None
            if isinstance(self.search, TrustRegion):
                radius = self.search.next_radius(state.search, held)
            after = method.after_probe(metric, held, pair.trial, radius)
            probing = metric.probing._replace(probes=metric.probing.probes + 1)
            return after._replace(probing=probing)

        metric = _first_of((again, lambda: metric), (probed, take_in), otherwise=begin)
        held, share = _held(metric.probing, pair), method.share(pair.problem.eps)
        v, wanted = method.probe(metric, held, _reach(metric.probing, pair, share))

        def retry() -> tuple[Any, Any, Plan]:
            d = metric.probing.direction
            return state.search, metric, Plan(d, state.t, dot(pair.g, d))

        def probe() -> tuple[Any, Any, Plan]:
            # The loop makes no trial that is not downhill, and a probe may be level.
            slope = jnp.minimum(dot(pair.g, v), -(jnp.finfo(state.t.dtype).tiny ** 0.5))
            return state.search, metric, Plan(v, jnp.full_like(slope, share), slope)

        def step() -> tuple[Any, Any, Plan]:
            search, after, plan = self.search.plan(state.search, method, metric, held)
            probing = metric.probing._replace(direction=plan.direction)
            return search, after._replace(probing=probing), plan

        search, after, plan = _first_of((again, retry), (wanted, probe), otherwise=step)
        return DifferencesState(search, wanted & ~again, state.t), after, plan

    def judge(
        self, state: DifferencesState, trial: Trial
    ) -> tuple[DifferencesState, Verdict]:
        search, verdict = self.search.judge(state.search, trial)
        no = jnp.zeros((), bool)
        unjudged = state.search, Verdict(no, no, trial.t)
        search, verdict = select(state.probing, unjudged, (search, verdict))
        return state._replace(search=search, t=verdict.t), verdict


def with_probes(search: StepControl, method: Method) -> StepControl:
    """`search`, wrapped if the method needs that."""
    return Differences(search) if by_differences(method) else search


def _first_of(first: tuple[Any, Any], second: tuple[Any, Any], otherwise: Any) -> Any:
    case = jnp.where(first[0], 0, jnp.where(second[0], 1, 2))
    return lax.switch(case, [first[1], second[1], otherwise])


def _hold(probing: Probing, pair: Pair) -> Probing:
    held = {name: getattr(pair, name) for name in HELD}
    held["diagonal"] = zeros_like(pair.g) + pair.first
    held |= {name: jnp.asarray(getattr(pair, name)) for name in HELD_FLAGS}
    peaks = _peaks(probing.peaks, pair)
    return Probing(jnp.zeros_like(probing.probes), peaks, held, probing.direction)


def _held(probing: Probing, pair: Pair) -> Pair:
    point, held = pair.point, probing.held
    assert point is not None
    f = point.f + held["decrease"].astype(point.f.dtype)
    previous = Point(point.x - held["s"], f, point.g - held["y"])
    return dataclasses.replace(pair, **held, trial=None, previous=previous)


def _peaks(peaks: Vector, pair: Pair) -> Vector:
    """The largest size of each variable so far, which stands for its unit.

    One that starts at zero takes the size of the largest, or of the first step. A
    restart forgets sizes beyond those of the present.
    """
    assert pair.point is not None
    x = abs(pair.point.x)
    largest = max_abs(x)
    usual = jnp.where(largest > 0, largest, pair.scale * max_abs(pair.g))
    usual = jnp.where(usual > 0, usual, 1)

    def peak(old: Array, x: Array) -> Array:
        old = jnp.where(pair.reset, jnp.minimum(old, usual), old)
        unknown = (old == 0) & (x <= ZERO * usual)
        return jnp.where(unknown, usual, jnp.maximum(old, x))

    return each(peak, peaks, x)


def _reach(probing: Probing, pair: Pair, share: float) -> Vector:
    """The size of each variable, with the sign that leads downhill or off a bound.

    A difference over the share sqrt(eps) of it has that relative error too. Where a
    variable nears zero its peak sets a floor, which leaves half of those digits.
    """
    assert pair.point is not None and pair.problem is not None

    def downhill(x: Array, g: Array, peak: Array) -> Array:
        size = jnp.maximum(jnp.abs(x), share**0.5 * peak)
        return jnp.where(g > 0, -size, size)

    def inside(reach: Array, x: Array, lower: Array, upper: Array) -> Array:
        ahead = jnp.where(reach > 0, upper - x, x - lower)
        behind = jnp.where(reach > 0, x - lower, upper - x)
        return jnp.where(ahead < jnp.minimum(share * abs(reach), behind), -reach, reach)

    x, box = pair.point.x, pair.problem.box
    reach = each(downhill, x, pair.g, probing.peaks)
    return reach if box is None else each(inside, reach, x, *box)
