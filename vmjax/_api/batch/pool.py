"""Working through a batch on one device.

In the *pool* every lane makes one trip of the shared loop. Those that finish write
their result and take the next problem at once, so none waits until the queue is
empty. A solve that is one CPU kernel (see `_jax/kernel`) never waits for another
in any case, and such problems are taken *in turn*, a chunk at a time.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from vmjax._api.batch.problems import Problems, row_shapes
from vmjax._api.constrained import with_derivatives
from vmjax._api.ends import begin, differentiated, finish, notify
from vmjax._api.result import History, Result
from vmjax._api.watch import bars, monitor
from vmjax._api.watch.bars import Tally
from vmjax._constraints.common import ConstrainedLoop
from vmjax._core.settings import array_field, settings
from vmjax._core.status import RUNNING
from vmjax._jax.kernel import could_fit, is_one_kernel
from vmjax._linalg.vectors import each, read_row, select
from vmjax._loop.driver import advance
from vmjax._loop.state import Run
from vmjax._problem.layout import Layout
from vmjax._problem.problem import Point

# The most lanes, and the most bytes of state in them. A CPU is fastest while the
# pool fits its cache; an accelerator needs many lanes to fill it.
_CPU_POOL = 256, 2**21
_ACCELERATOR_POOL = 2**14, 2**28


class _Carry(NamedTuple):
    problem: Array  # each lane's problem; past the last one if the lane is idle
    runs: Run
    tally: Tally
    results: Result
    history: History | None


def _fetch(rows: list[Array], index: Array) -> list[Array]:
    return jax.vmap(read_row, (None, 0))(rows, index)


def _blank(room: int, shapes: Any) -> Any:
    return each(lambda leaf: jnp.zeros((room, *leaf.shape), leaf.dtype), shapes)


@settings
class Pool:
    """The problems, what to keep of each solve, and who is watching."""

    layout: Layout
    lanes: int | None
    keep_state: bool
    history_length: monitor.Room | None
    problems: Problems = array_field()
    listener: Any = array_field()
    bar: Any = array_field()

    def _begin(self, row: list[Array]) -> Run:
        loop, leaves, state = self.problems(row)
        x = self.layout.join(self.layout.only_free(leaves))
        return begin(loop, self.layout, x, state)

    def _finish(self, row: list[Array], run: Run) -> Result:
        loop, _, state = self.problems(row)
        result = finish(loop, run, self.layout)
        if state is not None:
            nhev = result.nhev - loop.method.hessian_products(state.metric)
            result = dataclasses.replace(result, nhev=nhev)
        if self.keep_state:
            return result
        return dataclasses.replace(result, _method=None, state=None)

    def _trip(self, row: list[Array], before: Run) -> Run:
        loop, leaves, _ = self.problems(row)
        run = loop.trip(before)
        if self.listener is None:
            return run
        return notify(self.listener, self.layout, leaves, before, run)

    def _whole(self, row: list[Array]) -> tuple[Result, Array]:
        """One solve from start to end, and its last max|g|."""
        run, _ = advance(self.problems(row)[0], self._begin(row))
        return self._finish(row, run), run.state.sizes.g

    def _widths(self, rows: list[Array], run: Run) -> tuple[int, int]:
        """The number of lanes on a CPU, and on an accelerator."""
        count = len(rows[0])
        if self.lanes is not None:
            return (min(self.lanes, count),) * 2
        arrays = jax.tree.leaves((run, row_shapes(rows)))
        each_lane = sum(math.prod(a.shape) * a.dtype.itemsize for a in arrays)
        cpu, accelerator = (
            min(count, lanes, max(budget // each_lane, 1))
            for lanes, budget in (_CPU_POOL, _ACCELERATOR_POOL)
        )
        # The last hard problem holds the whole pool. On a CPU idle lanes cost time.
        return min(cpu, max(count // 16, 16)), accelerator

    def _with_derivatives(self, row: list[Array], solved: Result) -> Result:
        """The identity, but for its derivatives with respect to the problem."""
        layout, (loop, leaves, _) = self.layout, self.problems(row)
        if isinstance(loop, ConstrainedLoop):
            return with_derivatives(loop, layout, leaves, solved)
        x, g = layout.join(solved.x), layout.pack(solved.jac, gradient=True)
        point = Point(x, solved.fun, g, solved.aux, loop.problem.evaluate(x).local)
        run = self._begin(row)
        state = run.state._replace(point=lax.stop_gradient(point), best=None)
        run = run._replace(state=state, status=solved.status)
        new = differentiated(loop, run, layout, leaves)
        return dataclasses.replace(
            solved, x=new.x, fun=new.fun, jac=new.jac, aux=new.aux
        )

    def solve(self, rows: list[Array], count: Any, total: int) -> Result:
        """Solve the first `count` problems in `rows`, of `total` on all devices."""
        pool, fixed = lax.stop_gradient((self, rows))
        return jax.vmap(self._with_derivatives)(rows, pool._solve(fixed, count, total))

    def _solve(self, rows: list[Array], count: Any, total: int) -> Result:
        room, row = len(rows[0]), row_shapes(rows)
        run = jax.eval_shape(self._begin, row)
        results = _blank(room, jax.eval_shape(self._finish, row, run))
        history = None
        if self.history_length:
            blank = monitor.empty_history(self.history_length, run)
            history = each(lambda leaf: lax.broadcast(leaf, (room,)), blank)
        if room == 0:
            return dataclasses.replace(results, history=history)

        def report(before: Tally, after: Tally) -> None:
            if self.bar is not None:
                bars.report(self.bar, before, after, count, total)

        (lanes, wide), tally = self._widths(rows, run), bars.empty_tally(run)
        unwatched = history is None and self.listener is None
        if unwatched and jax.sharding.get_abstract_mesh().empty and could_fit(run):
            whole = jax.jit(self._whole)  # Which keeps the trace for its second use.
            if is_one_kernel(whole, row):
                return self._in_turn(whole, rows, lanes, (results, tally), report)

        def step(carry: _Carry) -> _Carry:
            after = self._step(rows, count, carry)
            report(carry.tally, after.tally)
            return after

        def pooled(lanes: int) -> Result:
            index = jnp.arange(lanes, dtype=jnp.int32)
            runs = jax.vmap(self._begin)(_fetch(rows, index))
            first = _Carry(index, runs, tally, results, history)
            last = lax.while_loop(lambda c: c.tally.finished < count, step, first)
            return dataclasses.replace(last.results, history=last.history)

        if lanes == wide:
            return pooled(lanes)
        return lax.platform_dependent(
            cpu=lambda: pooled(lanes), default=lambda: pooled(wide)
        )

    def _in_turn(
        self, whole: Any, rows: list[Array], lanes: int, first: Any, report: Any
    ) -> Result:
        count = len(rows[0])
        chunks = -(-count // lanes)
        size = -(-count // chunks)

        def chunk(i: Array, carry: tuple[Result, Tally]) -> tuple[Result, Tally]:
            results, before = carry
            start = jnp.minimum(i * size, count - size)  # The last may overlap.
            some = [lax.dynamic_slice_in_dim(a, start, size) for a in rows]
            new, grad_norm = jax.vmap(whole)(some)
            unseen = start + jnp.arange(size, dtype=jnp.int32) >= before.finished
            after = before.plus(unseen, new.fun, grad_norm)
            report(before, after)
            results = each(
                lambda a, v: lax.dynamic_update_slice_in_dim(a, v, start, 0),
                results,
                new,
            )
            return results, after

        return lax.fori_loop(jnp.int32(0), jnp.int32(chunks), chunk, first)[0]

    def _step(self, rows: list[Array], count: Any, carry: _Carry) -> _Carry:
        """One trip in each lane of the pool."""
        index, before, tally, results, history = carry
        own, nowhere = _fetch(rows, index), len(rows[0])
        runs = jax.vmap(self._trip)(own, before)
        idle = index >= count
        done = (runs.status != RUNNING) & ~idle
        new, slot = jax.vmap(self._finish)(own, runs), jnp.where(done, index, nowhere)
        results = each(lambda a, v: a.at[slot].set(v, mode="drop"), results, new)
        if history is not None:
            due = (before.starting | (runs.nit > before.nit)) & ~idle
            where = jnp.where(due, index, nowhere), runs.nit
            history = each(
                lambda a, v: a.at[where].set(v[:, 0], mode="drop"),
                history,
                jax.vmap(_entry)(before, runs),
            )
        taken = jnp.cumsum(done, dtype=jnp.int32)
        index = jnp.where(done, len(index) + tally.finished + taken - 1, index)
        tally = tally.plus(done, new.fun, runs.state.sizes.g)
        fresh = jax.vmap(self._begin)(_fetch(rows, index))
        runs = jax.vmap(select)(done | idle, fresh, runs)
        return _Carry(index, runs, tally, results, history)


def _entry(before: Run, after: Run) -> History:
    """A history with room for one entry, where the latest therefore lands."""
    return monitor.record(monitor.empty_history(monitor.Room(1), after), before, after)
