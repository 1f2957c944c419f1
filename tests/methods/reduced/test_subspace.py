"""The subspace methods against n x n matrices, and against what their papers prove."""

import numpy as np
import pytest
import scipy.linalg
from numpy.linalg import norm, pinv

from tests.methods.walk import assert_close, begin, broyden_update, exact_searches
from vmjax import Subspace

N, M = 12, 4


def projector(vectors):
    q = np.linalg.qr(np.transpose(vectors))[0]
    return q @ q.T


def reflection(v):
    return np.eye(N) - 2 * np.outer(v, v) / (v @ v)


class Naive:
    """Keeps the stored vectors, oldest first, and the part of H on their span."""

    def __init__(self, method, g):
        self.rules, self.events = method._rules(), set()
        self.restart(g, 0.1)

    def restart(self, g, tau):
        self.vectors, self.tau, self.logs, self.pending = [g], tau, [], True
        self.h = tau * projector([g])

    def own_part(self, i):
        """The unit vector that only stored vector i adds to the span."""
        others = self.vectors[:i] + self.vectors[i + 1 :]
        z = self.vectors[i] - projector(others) @ self.vectors[i]
        return z / norm(z)

    def drop(self, i):
        del self.vectors[i]
        p = projector(self.vectors)
        if self.rules.discard == "hessian":
            self.h = pinv(p @ pinv(self.h, 1e-10) @ p, 1e-10)
        else:
            self.h = p @ self.h @ p

    def add(self, v):
        before = projector(self.vectors)
        self.vectors.append(v)
        self.h = self.h + self.tau * (projector(self.vectors) - before)

    def turn(self, q):
        self.h, self.vectors = q @ self.h @ q.T, [q @ v for v in self.vectors]

    def step(self, s, y, g):
        rules, b = self.rules, s @ y
        self.logs.append(np.log(s @ s / b))
        tau = {
            "first": np.exp(self.logs[0]),
            "geometric": np.exp(np.mean(self.logs)),
            "latest": b / (y @ y),
        }[rules.scaling]
        self.h, self.tau = self.h * (tau / self.tau if len(self.logs) == 1 else 1), tau
        if self.pending and rules.basis == "steps":
            self.vectors[-1] = s
        inside = projector(self.vectors) @ g
        new = norm(g - inside) > rules.tolerance * norm(g)
        full, self.pending = len(self.vectors) == rules.memory, new
        self.events |= {"full" if full else "room", "new" if new else "dependent"}

        if not new and rules.dependent == "restart" and len(self.logs) >= rules.memory:
            self.events.add("restart")
            return self.restart(g, s @ s / b)
        if new and full and rules.discard == "restart":
            return self.restart(g, tau)
        if not new and rules.dependent == "exchange":
            gains = [(self.own_part(i) @ g) ** 2 for i in range(len(self.vectors) - 1)]
            if (
                max(gains, default=0) + norm(g - inside) ** 2
                > rules.tolerance**2 * g @ g
            ):
                self.events.add("exchange")
                self.drop(np.argmax(gains))
                self.add(g)
                self.pending = True
        elif not new and rules.dependent == "tilt":
            z = inside / norm(inside)
            self.turn(reflection(z - g / norm(g)))
        elif new and full and rules.discard == "reflect-oldest":
            z, outside = self.own_part(0), g - projector(self.vectors[1:]) @ g
            q = reflection(z * np.sign(z @ outside) - outside / norm(outside))
            self.h, self.vectors = q @ self.h @ q.T, [*self.vectors[1:], g]
        elif new and full and rules.discard == "reflect-least":  # Lemma 2.3
            w, outside = inside - (g @ s) / (s @ s) * s, norm(g - inside)
            theta = outside**2 / (w @ w + norm(w) * np.hypot(norm(w), outside))
            self.turn(reflection(g - inside - theta * w))
            self.pending = False
        elif new:
            self.add(g)

        p = projector(self.vectors)
        self.h = broyden_update(self.h, p @ s, p @ y, rules.eta)
        if len(self.vectors) > rules.memory:
            rows = np.array([v / norm(v) for v in self.vectors])
            rows[-2:] *= 1e3
            pivots = scipy.linalg.qr(rows.T, pivoting=True)[2]
            self.drop(pivots[-1] if rules.discard == "qr" else 0)


GCG, GCG_RESTART = Subspace("gcg", M), Subspace("gcg-restart", M, tolerance=0.6)
SCALED, REDUCED = (
    Subspace("gcg-scaled", M),
    Subspace("reduced-hessian", M, tolerance=1e-4),
)


@pytest.mark.parametrize(
    ("method", "events"),
    [
        (GCG, set()),
        (GCG_RESTART, {"restart"}),
        (SCALED, set()),
        (REDUCED, set()),
        (Subspace("gcg", M, basis="gradients", tolerance=0.5, eta=0.5), {"dependent"}),
        (Subspace("subspace-bfgs", M), set()),
        (Subspace(memory=M, dependent="exchange", tolerance=0.6), {"exchange"}),
        (Subspace(memory=M, dependent="tilt", tolerance=0.6), {"dependent"}),
        (Subspace(memory=M, discard="qr"), set()),
        (Subspace(memory=M, discard="reflect-oldest"), set()),
        (Subspace(memory=M, discard="reflect-least"), set()),
    ],
)
@pytest.mark.slow(cases=2)
def test_equals_the_method_on_explicit_matrices(method, events):
    driver, steps = begin(method, steps=16)
    naive = Naive(method, driver.g)
    for s, y in steps:
        naive.step(s, y, driver.g)
        assert_close(driver.d, -naive.h @ driver.g, 1e-7)
        held = np.asarray(driver.state.frame.order) > 0
        assert held.sum() == len(naive.vectors)
        assert (
            np.linalg.eigvalsh(np.asarray(driver.state.frame.h)[held][:, held])[0] > 0
        )
    assert naive.events >= events | {"full", "room", "new"}


@pytest.mark.parametrize(
    ("basis", "eta", "own"),
    [
        ("orthonormal", 1.0, True),
        ("gradients", 0.5, True),
        ("steps", 0.0, True),
        ("gradients", 1.0, False),
    ],
)
@pytest.mark.slow(cases=2)
def test_algorithms_2_to_4_equal_the_dense_method(basis, eta, own):
    options = {"basis": basis, "scaling": "first", "tolerance": 0.0, "eta": eta}
    driver, steps = begin(Subspace("subspace-bfgs", **options), n=6, own=own)
    h = None
    for s, y in steps:
        h = broyden_update(np.eye(6) * (s @ s) / (s @ y) if h is None else h, s, y, eta)
        assert_close(driver.d, -h @ driver.g, 1e-6)
    assert driver.state.frame.size == 6


@pytest.mark.parametrize("method", [GCG, GCG_RESTART, SCALED, REDUCED])
@pytest.mark.slow(cases=1)
def test_theorem_1_quadratic_termination(method):
    assert exact_searches(method, 8, 7) > 1e-4
    assert exact_searches(method, 8, 8) < 1e-9


def test_steps_not_known_to_be_ours_give_the_same_method():
    ours, steps = begin(REDUCED, steps=16)
    other, _ = begin(REDUCED, own=False)
    for s, y in steps:
        assert_close(other.step(s, y, ours.g), ours.d, 1e-8)


def test_bent_steps_meet_the_projected_secant_condition():
    driver, steps = begin(REDUCED, own=False, steps=16)
    for s, y in steps:
        frame = driver.state.frame
        basis = np.asarray(frame.duals).T @ np.asarray(driver.state.rows)
        assert_close(basis @ basis.T, np.diag(np.asarray(frame.order) > 0), 1e-8)
        assert_close(basis.T @ (basis @ s), s, 1e-8)
        h = driver.matrix()
        assert_close(h, h.T, 1e-8)
        assert_close(np.linalg.solve(h, s), basis.T @ (basis @ y), 1e-7)


@pytest.mark.parametrize(
    "options", [{"variant": "cg"}, {"memory": 1}, {"tolerance": 1}, {"discard": "old"}]
)
def test_bad_settings_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        Subspace(**options)
