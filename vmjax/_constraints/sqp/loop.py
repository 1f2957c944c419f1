"""One trip of SQP: judge the evaluation, learn from it, and choose the next point.

A step minimizes a quadratic model of the Lagrangian under the linearized constraints
(`step.py`), and a line search on a merit function takes it (`merit.py`). Once steps
stop mattering or stop working, the point is *suspect*:

- on its active constraints, `survey.py` decides whether it is a minimum;
- close to them, it first settles onto them;
- infeasible, f is set aside while the violation is minimized. So it is if the
  linearized constraints contradict each other. A minimum of that is INFEASIBLE.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from vmjax._constraints import common
from vmjax._constraints.common import ConstrainedLoop, Local, Scales
from vmjax._constraints.sqp import scales, step, survey
from vmjax._constraints.sqp import state as phases
from vmjax._constraints.sqp.scales import Sample
from vmjax._constraints.sqp.state import (
    ENDED,
    PROBE,
    RESTART,
    SEARCH,
    SETTLE,
    UNSTARTED,
    SQPState,
)
from vmjax._core.checks import unchecked
from vmjax._core.settings import array_field, settings, updated
from vmjax._core.status import RUNNING
from vmjax._linalg.factorizations import gram, row_norms
from vmjax._linalg.vectors import dot, matmul, max_abs, select, zeros_like
from vmjax._loop import stopping
from vmjax._loop.floor import Sizes
from vmjax._loop.loop import Loop
from vmjax._loop.state import Run, State
from vmjax._loop.stopping import Evidence, first_that_holds
from vmjax._methods.broyden.family import Family
from vmjax._methods.initial import as_matrix
from vmjax._problem.problem import Point
from vmjax._steps.protocol import Trial

RADIUS = 2.0
FIRST = 1.0
MOST_SETBACKS, MOST_SETTLES, MOST_CRAMPED, MOST_RESTORATIONS = 3, 4, 4, 40


class _Outcome(NamedTuple):
    """What a trip's evaluation calls for. Each is a boolean scalar."""

    move: Any = False  # the new point becomes the iterate
    learn: Any = False  # the pair is one for the metric
    reset: Any = False  # the metric starts afresh
    rebuild: Any = False  # from the survey's directions
    replan: Any = False
    suspect: Any = False
    minimum: Any = False  # of whatever is being minimized
    leap: Any = False


def _sample(point: Point) -> Sample:
    c, _, jacobian = point.local
    values = jnp.concatenate([point.f.astype(c.dtype)[None], c])
    return Sample(point.x, values, jnp.vstack([point.g, jacobian]))


def _count(holds: Array) -> Array:
    return holds.astype(jnp.int32)


@settings
class SQP(ConstrainedLoop):
    """For a dense method of the Broyden class, and a backtracking search."""

    method: Family = array_field()

    @property
    def _plain(self) -> Loop:
        """It makes the parts of a run that every solve has."""
        return Loop(self.problem, self.method, self.search, self.limits)

    def init(self, like: Point) -> State:
        c = jnp.zeros(len(self.constraints.lower), like.x.dtype)
        local = Local(c, c, jnp.zeros((c.size, like.x.size), c.dtype))
        state = self._plain.init(like._replace(local=local), keep_best=False)
        x, values, _ = _sample(state.point)
        return state._replace(search=phases.fresh(state.search, x, values, x, RADIUS))

    def start(self, state: State, x: Array, unmoved: Any = False) -> Run:
        return self._plain.start(state, x, unmoved)._replace(examination=None)

    def scales(self, state: State) -> Scales:
        return Scales(state.search.reach, state.search.merit.weights)

    def ask(self, run: Run) -> Array:
        state = run.state
        s = state.t * (state.direction + state.t * state.search.bend)
        x = self.problem.clip(state.point.x + s)
        return select(run.starting, state.point.x, x)

    def trip(self, run: Run) -> Run:
        x = self.ask(run)
        return self.tell(run, self.problem.evaluate(x), *self.constraints.linearize(x))

    @unchecked
    def tell(self, run: Run, new: Point, values: Array, jacobian: Array) -> Run:
        before, limits = run.state, self.limits
        new = new._replace(
            local=Local(values, before.point.local.multipliers, jacobian)
        )
        old, trial = _sample(before.point), _sample(new)
        finite = jnp.isfinite(trial.rows).all()
        finite &= jnp.isfinite(trial.values).all()
        finite &= jnp.isfinite(self.constraints.violation(values)).all()
        s = trial.x - old.x
        y = self._gradient(before, trial) - self._gradient(before, old)

        branch = first_that_holds(
            (run.starting, 0),
            (before.phase == SEARCH, 1),
            (before.phase == PROBE, 2),
            otherwise=3,
        )
        state, outcome = lax.switch(
            branch,
            [
                lambda: self._after_start(run, trial, finite),
                lambda: self._after_trial(before, old, trial, finite, y),
                lambda: self._after_probe(before, old, s, y),
                lambda: self._after_jump(before, finite),
            ],
        )
        state = state._replace(point=select(outcome.move, new, before.point))
        counts = outcome.move & ~run.starting & jnp.any(s != 0)
        state, outcome, feasible = self._take_stock(state, outcome, old)
        state, on_face = lax.cond(
            outcome.replan,
            lambda: self._plan(state, outcome, s, y, before.t, run.starting),
            lambda: (state, jnp.bool_(False)),
        )
        state, minimum = self._after_survey(state, outcome)

        at, own = _sample(state.point), state.search
        site, restoring = self._site(state, at), own.merit.restoring
        steepest = self.problem.gradient_norm(state.point._replace(g=site.gradient))
        sizes = Sizes(max_abs(at.x), steepest, dot(site.terms, abs(at.x)))
        bad_start = run.starting & ~finite
        stuck = own.progress.setbacks > MOST_SETBACKS
        stuck |= own.restoration.count > MOST_RESTORATIONS
        # Multipliers that cancel to rounding would explain any gradient.
        largest = max_abs(at.rows[0] * own.reach)
        lost = scales.least_step(site.eps) * max_abs(site.terms * own.reach) > largest
        stuck |= minimum & lost & ~restoring
        met = on_face & (False if limits.gtol is None else steepest <= limits.gtol)
        met |= outcome.learn & feasible & self._small_step(old, trial)
        far = common.is_vast(sizes.x) | (stuck & (sizes.x > run.horizon))
        falls = far & (at.values[0] < jnp.minimum(2 * own.progress.first_f, 0))
        nit, nfev = run.nit + _count(counts), run.nfev + 1
        evidence = Evidence(
            falls=falls & feasible,
            met=met & ~restoring & ~bad_start,
            floor=minimum & ~restoring & ~lost,
            infeasible=minimum & restoring,
            not_finite=bad_start | (stuck & ~finite),
            stuck=stuck,
        )
        ended = stopping.status(evidence, limits.gtol) != RUNNING
        evidence = evidence._replace(
            no_iterations=nit >= limits.maxiter, no_evaluations=nfev >= limits.maxfev
        )
        return run._replace(
            state=state._replace(
                sizes=sizes, phase=jnp.where(ended, ENDED, state.phase)
            ),
            starting=jnp.bool_(False),
            nit=nit,
            nfev=nfev,
            status=stopping.status(evidence, limits.gtol),
        )

    def _forces(self, state: State, at: Sample) -> Array:
        multipliers = state.point.local.multipliers
        return state.search.merit.forces(self.constraints, at.values, multipliers)

    def _gradient(self, state: State, at: Sample) -> Array:
        return matmul(self._forces(state, at), at.rows)

    def _site(self, state: State, at: Sample) -> survey.Site:
        terms = matmul(abs(self._forces(state, at)), abs(at.rows))
        gradient, reach = self._gradient(state, at), state.search.reach
        return survey.Site(at.x, gradient, terms, reach, self.problem.eps)

    def _rounding(self, own: SQPState, at: Sample) -> Array:
        eps = self.value_eps or self.problem.eps
        return scales.rounding(at, own.reach, own.scatter, eps)

    def _noise(self, own: SQPState, at: Sample) -> Array:
        return own.merit.noise(self.constraints, at.values, self._rounding(own, at))

    def _reach(self, at: Sample) -> Array:
        violation = self.constraints.violation(at.values[1:])
        return scales.first_reach(at, violation, self.problem.box)

    def _small_step(self, old: Sample, new: Sample) -> Array:
        small, (_, ftol, xtol, _, _) = jnp.bool_(False), self.limits
        if ftol is not None:
            before, after = old.values[0], new.values[0]
            small |= abs(after - before) <= ftol * jnp.maximum(abs(before), abs(after))
        if xtol is not None:
            small |= max_abs(new.x - old.x) <= xtol * max_abs(new.x)
        return small

    def _after_start(self, run: Run, new: Sample, finite: Array) -> tuple[State, Any]:
        """Go on exactly if nothing has changed, else keep what was learnt."""
        state, own = run.state, run.state.search
        old, started = _sample(state.point), state.phase != UNSTARTED
        same = run.unmoved & started & (state.phase != ENDED)
        same &= jnp.all(abs(new.values - old.values) <= self._rounding(own, old))
        same &= jnp.all(
            abs(new.rows - old.rows) <= self.problem.eps**0.5 * abs(old.rows)
        )
        reach = jnp.maximum(self._reach(new), survey.FURTHEST * own.reach)
        fresh = phases.fresh(own.line, new.x, new.values, reach, RADIUS)
        outcome = _outcome(
            move=~same,
            reset=~same & (~started | own.merit.restoring),
            replan=~same & finite,
        )
        return state._replace(search=select(same, own, fresh)), outcome

    def _after_trial(
        self, state: State, old: Sample, new: Sample, finite: Array, y: Array
    ) -> tuple[State, Any]:
        own, limits, eps = state.search, self.constraints, self.problem.eps
        merit, d, t = own.merit, state.direction, state.t
        fallen = own.progress.first_f - old.values[0]
        scatter = scales.scatter(own.scatter, old, new, own.reach, fallen, eps)
        own = own._replace(scatter=jnp.where(finite, scatter, own.scatter))
        change = jnp.where(
            finite, merit.change(limits, old.values, new.values), jnp.inf
        )
        noise = self._noise(own, old)
        # Within noise the kinks of the merit function say nothing. The Lagrangian does.
        slope = jnp.where(
            abs(change) <= noise, state.slope + dot(y, d), merit.slope(limits, new, d)
        )
        resolution = eps / max_abs(d / scales.magnitude(old.x, own.reach, eps))
        trial = Trial(t, change, slope, state.slope, noise, resolution)
        # Along a curved constraint a good step can raise the merit function (the
        # Maratos effect). The search then goes on along an arc that follows the curve,
        # and this trial stands for what its end point would have given.
        back = step.correction(own.survey.basis, own.owner, old, new)
        mended = merit.change(limits, old.values, new.values + matmul(new.rows, back))
        bends = finite & (mended < change - noise) & jnp.all(own.bend == 0)
        bends &= max_abs(back / own.reach) <= t * max_abs(d / own.reach)
        bends &= ~self.search.judge(own.line, trial)[1].accept
        arc = trial._replace(change=mended, slope=state.slope + dot(y, d))
        line, verdict = self.search.judge(own.line, select(bends, arc, trial))
        accept, failed = verdict.accept & ~bends, verdict.failed
        own = own._replace(line=line, bend=jnp.where(bends, back / t / t, own.bend))
        state = state._replace(t=jnp.where(verdict.accept, t, verdict.t), search=own)
        return state, _outcome(
            move=accept, learn=accept, replan=accept | failed, suspect=failed
        )

    def _after_probe(
        self, state: State, at: Sample, s: Array, y: Array
    ) -> tuple[State, Any]:
        own, site = state.search, self._site(state, at)
        seen = survey.absorb(own.survey, site, s, y)
        done, progress = ~seen.todo.any(), own.progress
        fell = own.merit.change(self.constraints, progress.mark, at.values)
        fell = fell < -self._noise(own, at)
        leap = jnp.any(seen.leap != 0) & (fell | ~progress.leapt)
        # What is left above the least step is tried before it is put down to noise.
        gains = fell | (progress.gain < 0) | (seen.gain < 0.1 * progress.gain)
        noise = 2 * dot(abs(self._forces(state, at)), self._rounding(own, at))
        minimum = (seen.gain == 0) | (~gains & (seen.doubt <= noise))
        after = progress._replace(
            mark=at.values,
            gain=seen.gain,
            setbacks=jnp.where(gains, 0, progress.setbacks + 1),
            leapt=leap | (progress.leapt & ~fell),
        )
        own = own._replace(survey=seen, progress=select(done, after, progress))
        again = done & ~minimum & ~leap
        return state._replace(search=own), _outcome(
            minimum=done & minimum & ~leap,
            leap=done & leap,
            rebuild=again,
            replan=again,
        )

    def _after_jump(self, state: State, finite: Array) -> tuple[State, Any]:
        settling = state.phase == SETTLE
        return state, _outcome(
            move=finite, reset=~settling, suspect=settling, replan=True
        )

    def _take_stock(
        self, state: State, outcome: _Outcome, old: Sample
    ) -> tuple[State, _Outcome, Array]:
        """Account for a move, and end a restoration that has done enough."""
        own, at, limits = state.search, _sample(state.point), self.constraints
        merit, progress, restoration = own.merit, own.progress, own.restoration
        c, reach = at.values[1:], jnp.maximum(own.reach, abs(at.x))
        violation, eps = abs(limits.violation(c)), self.problem.eps
        # What resists, though a negligible step should mend it, is noise.
        level = matmul(abs(at.rows[1:]), scales.magnitude(at.x, reach, eps))
        slight = jnp.all(violation <= 4 * scales.least_step(eps) * level)
        noise = jnp.where(merit.restoring & slight, violation, 0)
        noise = jnp.concatenate([jnp.zeros(1, c.dtype), noise])
        own = own._replace(scatter=jnp.maximum(own.scatter, noise))
        feasible = jnp.all(violation <= self._rounding(own, at)[1:])

        slopes = row_norms(at.rows[1:] * reach[None])
        weights = common.weights(slopes, limits.distance(c), eps**0.5)
        merit = merit._replace(
            weights=jnp.where(merit.restoring, merit.weights, weights)
        )
        infeasibility = merit.infeasibility(limits, at.values)
        least = infeasibility <= merit.infeasibility(limits, restoration.values)
        here = restoration._replace(x=at.x, values=at.values)
        restoration = select(least | feasible, here, restoration)
        restored = merit.restoring & outcome.move
        restored &= feasible | (infeasibility <= restoration.goal)
        merit = merit._replace(restoring=merit.restoring & ~restored)
        reset = outcome.reset | restored

        fell = merit.change(limits, progress.mark, at.values) < -self._noise(own, at)
        fell &= outcome.learn & ~progress.leapt
        length = max_abs((at.x - old.x) / reach)
        lively = fell | (length < progress.shortest / 2)
        stepped = progress._replace(
            mark=select(fell, at.values, progress.mark),
            shortest=jnp.where(lively, length, progress.shortest),
            gain=jnp.where(fell, -1, progress.gain),
            idle=jnp.where(lively, 0, progress.idle + 1),
            age=progress.age + 1,
            cramped=jnp.where(own.line.trials > 2, progress.cramped + 1, 0),
            settles=jnp.int32(0),
            setbacks=jnp.where(fell, 0, progress.setbacks),
        )
        progress = select(outcome.learn, stepped, progress)
        stalled = outcome.learn & (progress.idle > 4 + progress.age // 8)
        own = own._replace(
            merit=merit,
            reach=reach,
            progress=progress,
            restoration=restoration,
        )
        outcome = outcome._replace(reset=reset, suspect=outcome.suspect | stalled)
        return state._replace(search=own), outcome, feasible

    def _metric(
        self,
        state: State,
        outcome: _Outcome,
        s: Array,
        y: Array,
        t: Array,
        first: Array,
    ) -> Any:
        """The method's state after the damped update or a reset."""
        own, at = state.search, _sample(state.point)
        g = matmul(
            own.merit.forces(self.constraints, at.values, 0 * at.values[1:]), at.rows
        )
        free = self.problem.free_gradient(state.point._replace(g=g))
        share = jnp.where(first, FIRST, 0.1).astype(s.dtype)
        initial = as_matrix(step.first_diagonal(free, own.reach, share))
        if (given := self.method.initial) is not None:
            given = given if given.ndim == 2 else as_matrix(given + zeros_like(s))
            initial = select(first, given, initial)
        initial = lax.cond(
            outcome.rebuild, lambda: gram(own.survey.basis.T), lambda: initial
        )
        y, reset = step.damped(s, y, t * own.bd), outcome.reset | outcome.rebuild
        pair = self.method.pair(s, y, y - own.bd, valid=outcome.learn, reset=reset, t=t)
        return updated(self.method, initial=initial).step(state.metric, pair)[0]

    def _plan(
        self,
        state: State,
        outcome: _Outcome,
        s: Array,
        y: Array,
        t: Array,
        first: Array,
    ) -> tuple[State, Array]:
        """Solve the subproblem, and choose what the next trip is."""
        own, at, limits = state.search, _sample(state.point), self.constraints
        nearer = jnp.maximum(self._reach(at), survey.FURTHEST * own.reach)
        nearer = jnp.maximum(nearer, own.least_reach)
        own = own._replace(reach=jnp.where(outcome.reset, nearer, own.reach))
        metric = self._metric(state._replace(search=own), outcome, s, y, t, first)
        rounding, box, eps = self._rounding(own, at), self.problem.box, self.problem.eps
        found = step.plan(
            metric.h, at, limits, box, own.merit, own.reach, rounding, eps
        )

        progress, restoring = own.progress, own.merit.restoring
        feasible = jnp.all(abs(limits.violation(at.values[1:])) <= rounding[1:])
        suspect = outcome.suspect | found.negligible | ~(found.slope < 0)
        now = scales.present(at.x, own.reach, eps)
        near = found.consistent & (max_abs(found.normal / now) <= eps**0.25)
        cramped = ~feasible & ~restoring & (progress.cramped >= MOST_CRAMPED)
        phase = first_that_holds(
            (suspect & found.on_face, PROBE),
            (suspect & near & (progress.settles < MOST_SETTLES), SETTLE),
            (suspect | ~found.consistent | cramped, RESTART),
            otherwise=SEARCH,
        )
        searching, settling, restarts = (phase == p for p in (SEARCH, SETTLE, RESTART))
        restores = restarts & ~feasible & ~restoring
        merit = select(restarts, own.merit, found.merit)
        merit = merit._replace(
            restoring=restoring | restores,
            penalties=jnp.where(restarts, 0, merit.penalties),
        )
        count = own.restoration.count + _count(restores)
        goal = merit.infeasibility(limits, at.values) * 0.1 ** count.astype(s.dtype)
        goal = jnp.where(restores, goal, own.restoration.goal)
        progress = progress._replace(
            mark=select(restores, at.values, progress.mark),
            idle=jnp.where(searching, progress.idle, 0),
            cramped=jnp.where(searching, progress.cramped, 0),
            settles=jnp.where(restarts, 0, progress.settles + _count(settling)),
            setbacks=jnp.where(restores, 0, progress.setbacks + _count(restarts)),
        )
        t = jnp.minimum(1, own.radius / max_abs(found.d / own.reach))
        own = own._replace(
            line=self.search.init(s.dtype),
            merit=merit,
            bd=found.bd,
            bend=jnp.zeros_like(s),
            owner=found.owner,
            progress=progress,
            restoration=own.restoration._replace(count=count, goal=goal),
            survey=survey.begin(found.basis, found.owner == -1),
        )
        multipliers = jnp.where(restarts, 0, found.multipliers)
        local = state.point.local._replace(multipliers=multipliers)
        return state._replace(
            point=state.point._replace(local=local),
            direction=jnp.where(
                searching, found.d, jnp.where(settling, found.normal, 0)
            ),
            t=jnp.where(searching, t, 1),
            slope=found.slope,
            phase=phase,
            metric=metric,
            search=own,
        ), found.on_face

    def _after_survey(self, state: State, outcome: _Outcome) -> tuple[State, Array]:
        """Plan the next probe, a leap off a saddle, or a return to a better point."""
        own, limits = state.search, self.constraints

        def surveying() -> tuple[Array, ...]:
            at, merit = _sample(state.point), own.merit
            s = survey.probe(own.survey, self._site(state, at))

            def blocked(s: Array) -> Array:
                cut = (self.problem.clip(at.x + s) - at.x - s) / own.reach
                moved = at.values + matmul(at.rows, s)
                return jnp.sum(abs(cut)) + merit.infeasibility(limits, moved)

            s = jnp.where(blocked(-s) < blocked(s), -s, s)
            minimum = outcome.minimum | (outcome.replan & ~own.survey.todo.any())
            best, here = (
                merit.infeasibility(limits, values)
                for values in (own.restoration.values, at.values)
            )
            returns = minimum & merit.restoring & (best < 0.9 * here)
            s = jnp.where(outcome.leap, own.survey.leap, s)
            s = jnp.where(returns, own.restoration.x - at.x, s)
            phase = jnp.where(outcome.leap | returns, RESTART, state.phase)
            return s, phase, minimum & ~returns, returns

        no = jnp.bool_(False)
        d, phase, minimum, returns = lax.cond(
            state.phase == PROBE,
            surveying,
            lambda: (state.direction, state.phase, no, no),
        )
        own = own._replace(radius=jnp.where(returns, own.radius / 10, own.radius))
        return state._replace(direction=d, phase=phase, search=own), minimum


def _outcome(**flags: Any) -> _Outcome:
    return _Outcome(*map(jnp.asarray, _Outcome(**flags)))
