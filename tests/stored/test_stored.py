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
@pytest.mark.slow(cases=6)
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
    if stepped.nfev == 2:  # A trust region turns after a trial that it rejects.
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
    stored = [unpickle(RELEASES[-1], name) for name in (*SOLVES, *TRAININGS, "solver")]
    record = json.loads((uses.FOLDER.parent / "surface.json").read_text())
    assert set(record["classes"]) <= classes(jax.tree.structure(stored))


def from_flax(release, target, _):
    return flax.serialization.from_bytes(
        target, (release / "flax.msgpack").read_bytes()
    )


def from_orbax(release, target, scratch):
    import orbax.checkpoint

    shutil.unpack_archive(release / "orbax.zip", scratch / "orbax")
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(scratch / "orbax", target)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
@pytest.mark.slow(cases=1)
def test_checkpoints_open(release, tmp_path):
    target = uses.checkpoint(steps=0)
    for restore in (from_flax, from_orbax):
        for name, pair in restore(release, target, tmp_path).items():
            x, state = pair["x"], pair["state"]
            assert_whole(release, name, x, state)
            if name in SOLVES:
                end = SOLVES[name](x, state, maxiter=500).x
            else:
                end = TRAININGS[name](x, state, 60)[0]
            np.testing.assert_allclose(ravel_pytree(end)[0], 1, atol=1e-6)
