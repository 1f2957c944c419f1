"""What each release stored opens whole, and goes on with what it had learnt.

Later iterates are not pinned, so that a better rule is free to change them.
"""

import functools
import gzip
import json
import pickle
import shutil

import chex
import flax.serialization
import jax
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import vmjax
from tests.stored import uses
from tests.support import classes
from vmjax._loop import migration

RELEASES = sorted(path.parent for path in uses.FOLDER.glob("*/arrays.npz"))
SOLVES, TRAININGS = uses.solves(), uses.trainings()


def releases(*names):
    """Each release with each of these things that it stored."""
    return pytest.mark.parametrize(
        ("release", "name"),
        [
            pytest.param(release, name, id=f"{release.name}-{name}")
            for release in RELEASES
            for name in names
            if any(release.glob(f"{name}.*"))
        ],
    )


def unpickle(release, name):
    return pickle.loads(gzip.decompress((release / f"{name}.pickle.gz").read_bytes()))


def assert_whole(release, name, x, state):
    """Every array that was stored is there, under its name, and no other."""
    if release.name in ("0.1.0", "0.2.0"):  # They stored only what is now `descent`.
        state = getattr(state, "descent", state)
    found = uses.by_path(name, (x, state))
    with np.load(release / "arrays.npz") as arrays:
        assert set(found) == {key for key in arrays if key.startswith(f"{name}[")}
        for key, leaf in found.items():
            np.testing.assert_array_equal(np.asarray(leaf), arrays[key], strict=True)


def assert_along(step, direction):
    direction = ravel_pytree(direction)[0]
    cosine = step @ direction / np.linalg.norm(step) / np.linalg.norm(direction)
    assert cosine == pytest.approx(1, abs=1e-9)


@releases(*SOLVES)
@pytest.mark.slow(cases=3)
def test_a_pickled_result_goes_on(release, name):
    stored = unpickle(release, name)
    assert_whole(release, name, stored.x, stored.state)
    assert "MAXITER" in repr(stored)
    assert stored.nit == uses.STEPS

    result = SOLVES[name](stored.x, stored.state, maxiter=500)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
    # Going on keeps the curvature, and the first step goes where that pointed.
    begun, stepped = (SOLVES[name](stored.x, stored.state, count) for count in (0, 1))
    chex.assert_trees_all_equal(begun.state.metric, stored.state.metric)
    # Differences store the direction of a product, and the first stage of a fit none.
    if name.endswith("differences") or not np.any(stored.state.direction):
        assert stepped.state.point.f < stored.state.point.f
    # Only a trust region, or SQP, turns after a trial that it rejects.
    elif stepped.nfev == 2 or not name.startswith(("region", "fit", "constrained")):
        assert_along(np.subtract(stepped.x, stored.x), stored.state.direction)


@releases("small")
def test_a_pickled_result_still_answers(release, name):
    small, fit = unpickle(release, name), unpickle(release, "fit")
    np.testing.assert_allclose(small.hess_inv.todense(), small.state.metric.h)
    jacobian, freedom = np.asarray(fit.jacobian), uses.N - 1
    covariance = np.linalg.inv(jacobian.T @ jacobian) * 2 * fit.cost / freedom
    np.testing.assert_allclose(fit.stderr, np.sqrt(np.diag(covariance)))
    large = unpickle(release, "large")
    np.testing.assert_allclose(large.hess_inv @ -large.jac, large.state.direction)


@releases(*TRAININGS)
@pytest.mark.slow(cases=1)
def test_a_pickled_optax_state_goes_on(release, name):
    x, state = unpickle(release, name)
    assert_whole(release, name, x, state)
    advance = functools.partial(TRAININGS[name], x)
    np.testing.assert_allclose(ravel_pytree(advance(state, 60)[0])[0], 1, atol=1e-6)
    # The next update adds one pair to those that were stored.
    before, after = (optax.tree.get(s, "metric") for s in (state, advance(state, 1)[1]))
    assert after.updates == before.updates + 1 > 1
    kept = np.arange(before.updates)
    np.testing.assert_array_equal(after.ring[kept], before.ring[kept])


@releases("solver")
def test_a_pickled_solver_state_goes_on(release, name):
    state, solver = unpickle(release, name), vmjax.Solver(uses.fun)
    assert state.nit == uses.STEPS
    while not solver.done(state):
        state = solver.step(state)
    assert solver.result(state).success
    np.testing.assert_allclose(state.x, 1, atol=1e-6)


def test_every_class_of_state_is_stored():
    paths = RELEASES[-1].glob("*.pickle.gz")
    stored = [unpickle(RELEASES[-1], path.name.partition(".")[0]) for path in paths]
    record = json.loads((uses.FOLDER.parent / "surface.json").read_text())
    assert set(record["classes"]) <= classes(jax.tree.structure(stored))


@functools.cache
def target():
    """Only its shapes matter, so nothing is compiled."""
    shapes = jax.eval_shape(lambda: uses.checkpoint(steps=0))
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


def raw_flax(path, _):
    return flax.serialization.msgpack_restore(path.read_bytes())


def raw_orbax(path, scratch, target=None):
    import orbax.checkpoint

    shutil.unpack_archive(path, scratch / path.stem)
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(scratch / path.stem, target)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_checkpoints_open(release, tmp_path):
    for restore, file in ((raw_flax, "flax.msgpack"), (raw_orbax, "orbax.zip")):
        tree = vmjax.migrate(restore(release / file, tmp_path), target())
        assert jax.tree.structure(tree) == jax.tree.structure(target())
        for name, pair in tree.items():
            assert_whole(release, name, pair["x"], pair["state"])


@pytest.mark.parametrize("name", [*uses.CHECKPOINTED, *TRAININGS])
@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
@pytest.mark.slow(cases=0, also=["0.2.0-small"])
def test_a_checkpoint_goes_on(release, name, tmp_path):
    for restore, file in ((raw_flax, "flax.msgpack"), (raw_orbax, "orbax.zip")):
        pair = vmjax.migrate(restore(release / file, tmp_path), target())[name]
        if name in SOLVES:
            end = SOLVES[name](pair["x"], pair["state"], maxiter=500).x
        else:
            end = TRAININGS[name](pair["x"], pair["state"], 60)[0]
        np.testing.assert_allclose(ravel_pytree(end)[0], 1, atol=1e-6)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_optax_checkpoints_need_no_migration(release):
    x, state = TRAININGS["optax"](steps=0)
    stored = raw_flax(release / "flax.msgpack", None)["optax"]
    pair = flax.serialization.from_state_dict({"x": x, "state": state}, stored)
    assert_whole(release, "optax", pair["x"], pair["state"])


@releases("solver")
def test_a_solvers_state_opens_by_every_means(release, name, tmp_path):
    solver = vmjax.Solver(uses.fun)
    pickled, like = unpickle(release, name), solver.init(np.zeros(uses.N))
    for stored in (
        pickled,
        raw_flax(release / "solver.msgpack", None),
        raw_orbax(release / "solver-orbax.zip", tmp_path),
    ):
        state = vmjax.migrate(stored, like)
        assert jax.tree.structure(state) == jax.tree.structure(like)
        chex.assert_trees_all_close(state.run.state, pickled.run.state, rtol=1e-9)
        assert solver.step(state).nit == uses.STEPS + 1


@releases("exported")
def test_an_exported_function_gives_states_that_go_on(release, name):
    """0.2.0 is the first release that `jax.export` could serialize."""
    packed = (release / f"{name}.gz").read_bytes()
    result, state = jax.export.deserialize(bytearray(gzip.decompress(packed))).call()
    assert "MAXITER" in repr(result)
    assert SOLVES["small"](result.x, result.state, maxiter=500).success
    assert vmjax.Solver(uses.fun).step(state).nit == uses.STEPS + 1


def test_the_present_format_needs_no_migration(tmp_path):
    import orbax.checkpoint

    state, like = (SOLVES["small"](maxiter=k).state for k in (uses.STEPS, 0))
    assert state.version == migration.VERSION
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "saved", state)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "saved", like)
    packed = flax.serialization.to_bytes(state)
    raw = flax.serialization.msgpack_restore(packed)
    for back in (
        restored,
        flax.serialization.from_bytes(like, packed),
        vmjax.migrate(raw, like),
    ):
        chex.assert_trees_all_equal(back, state)


def test_the_old_mark_of_a_saddle_is_carried_over():
    stored = unpickle(uses.FOLDER / "0.2.0", "small")
    trend = stored.state.trend
    marked = stored.state._replace(trend=trend._replace(restarts=np.int32(2**30 + 1)))
    result = SOLVES["small"](stored.x, marked, maxiter=0)
    assert "saddle" in result.message and result.state.trend.restarts == 1


def test_what_cannot_be_migrated_is_named():
    result = SOLVES["small"]()
    raw = flax.serialization.to_state_dict(result.state)
    with pytest.raises(ValueError, match="format 99, from a later vmjax"):
        SOLVES["small"](result.x, result.state._replace(version=np.int32(99)))
    later = jax.tree.map(lambda v: v[None], result.state._replace(version=np.int32(99)))
    with pytest.raises(ValueError, match="format 99, from a later vmjax"):
        vmjax.minimize_batch(np.sum, result.x[None], state=later)
    with pytest.raises(TypeError, match=r"vmjax\.migrate"):
        SOLVES["small"](result.x, raw)
    with pytest.raises(ValueError, match=r"stored\.descent\.t has shape \(2,\)"):
        vmjax.migrate({**raw, "descent": {**raw["descent"], "t": [1, 2]}}, result.state)
    with pytest.raises(ValueError, match=r"stored\.check is missing"):
        vmjax.migrate({**raw, "check": None}, result.state)
