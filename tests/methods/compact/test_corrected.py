"""The compact methods against Vlcek and Luksan (2011) and dense BFGS."""

import functools

import jax
import numpy as np
import pytest
from numpy.linalg import inv

from tests.methods.walk import assert_close, begin
from tests.support import bfgs_update, convex_gradient, random_spd
from vmjax import LBFGS, CorrectedBNS
from vmjax._methods.compact import TwoLoopLBFGS
from vmjax._methods.compact.decompositions import by_previous, by_subsequent

M, N = 4, 12


def procedure_2_2(sy):
    sigma, complete = sy.copy(), True
    for n in range(len(sy) - 1, 0, -1):
        scale = np.sqrt(np.diag(sigma)[:n] * sigma[n, n])
        if np.max(np.abs(sigma[:n, n] - sigma[n, :n]) / scale) < 1e-7:
            sigma[: n + 1, : n + 1] = np.triu(sigma[: n + 1, : n + 1])
            complete = False
            break
        for i in range(n):
            product = sigma[i, n] * sigma[n, i]
            if (
                not 0 <= product <= 0.99999 * sigma[i, i] * sigma[n, n]
                or abs(sigma[i, n] - sigma[n, i]) > 0.02 * (sigma[i, i] + sigma[n, n])
                or sigma[i, i] < 0.01 * sy[i, i]
            ):
                sigma[n, i] = 0
        sigma[:n, :n] -= np.outer(sigma[:n, n], sigma[n, :n]) / sigma[n, n]
    return sigma, complete


def procedure_3_1(sigma, most=100):
    left, right = np.eye(len(sigma)), np.eye(len(sigma))
    for n in range(1, len(sigma)):
        for first in range(n):
            delta = 0
            for i in range(first, n):
                gap = abs(sigma[i, n] - sigma[n, i]) / np.sqrt(
                    sigma[i, i] * sigma[n, n]
                )
                delta += 4 ** (n - i - 1) * gap
                delta *= 1e4 if sigma[i, n] * sigma[n, i] < 0 else 1
            if (delta < 1e-7 and first < n - 1) or delta > most:
                continue
            run = slice(first, n)
            r = -np.linalg.solve(sigma[run, run], sigma[run, n])
            if sigma[n, n] + sigma[n, run] @ r >= 1e-5 * sigma[n, n]:
                left[n, run] = -np.linalg.solve(sigma[run, run].T, sigma[n, run])
                right[run, n] = r
                break
    return left, right


def bfgs(steps, changes, zeta):
    pairs = zip(steps.T, changes.T, strict=True)
    return functools.reduce(lambda h, p: bfgs_update(h, *p), pairs, zeta * np.eye(N))


def naive(update, s, y, zeta):
    sy = s.T @ y
    if update == "previous":
        left, right = procedure_3_1(sy, 0.01)
        return bfgs(s @ left.T, y @ right, zeta)
    sigma, complete = procedure_2_2(sy) if update == "subsequent" else (sy, True)
    root = np.sqrt(np.diag(sigma))
    r, lower = np.triu(sigma) / root, np.tril(sigma) / root[:, None]
    v = np.eye(N) - y @ inv(r @ lower) @ s.T
    return s @ inv(r @ r.T if complete else r @ lower) @ s.T + zeta * v.T @ v


def windows(steps):
    pairs = []
    for s, y in steps:
        pairs.append((s, y))
        yield *np.transpose(pairs[-M:], (1, 2, 0)), (s @ y) / (y @ y)


def quadratic(x):
    return random_spd(N) @ x


@pytest.mark.parametrize("own", [True, False])
@pytest.mark.parametrize("update", ["modified", "subsequent", "previous"])
@pytest.mark.slow(cases=3)
def test_equals_the_printed_algorithm(update, own):
    for gradient in (convex_gradient(N), quadratic):
        driver, steps = begin(CorrectedBNS(update, M), own=own, gradient=gradient)
        assert_close(driver.d, -0.1 * driver.g)
        for s, y, zeta in windows(steps):
            h = naive(update, s, y, zeta)
            assert_close(driver.d, -h @ driver.g)
            if update != "subsequent":
                assert np.linalg.eigvalsh(h)[0] > 0


def test_the_decompositions_take_every_branch_as_printed():
    rng, cases = np.random.default_rng(0), []
    for k in range(300):
        s = rng.normal(size=(rng.integers(6, 10), 6)) * rng.uniform(0.2, 5, 6)
        sy = s.T @ s * (1 + 10.0 ** rng.integers(-9, 1) * rng.uniform(-2, 2, (6, 6)))
        np.fill_diagonal(sy, np.diag(s.T @ s))
        sy[: k % 3], sy[:, : k % 3] = np.eye(6)[: k % 3], np.eye(6)[:, : k % 3]
        cases.append(sy)
    filled = np.int32(6 - np.arange(300) % 3)

    def both(sy, filled):
        return by_subsequent(sy, filled, True), by_previous(sy, filled, True, 100)

    results = jax.device_get(jax.jit(jax.vmap(both))(np.array(cases), filled))
    (sigmas, complete), (lefts, rights) = results
    for k, sy in enumerate(cases):
        real = (slice(k % 3, None),) * 2
        assert_close(sigmas[k][real], procedure_2_2(sy[real])[0])
        assert complete[k] == procedure_2_2(sy[real])[1]
        assert_close([lefts[k][real], rights[k][real]], procedure_3_1(sy[real]), 1e-7)
    assert 0 < complete.sum() < 300


@pytest.mark.parametrize("update", ["subsequent", "previous"])
@pytest.mark.slow
def test_theorems_2_1_and_3_1_every_secant_condition_holds_on_a_quadratic(update):
    method = CorrectedBNS(update, M, empirical=False)
    driver, steps = begin(method, own=False, gradient=quadratic)
    for s, y, _ in windows(steps):
        h = driver.matrix()
        assert_close(h @ y, s)
        assert_close(h, h.T)
        assert np.linalg.eigvalsh(h)[0] > 0


def test_the_unsymmetric_formula_never_leads_uphill():
    driver, _ = begin(CorrectedBNS("subsequent", M), own=False)
    eye = np.eye(N)
    # The last pair is orthogonal to the others, so Procedure 2.2 ends at once.
    s = eye[:, :3]
    y = np.c_[eye[0], eye[1] + 9 * eye[0], 1e3 * eye[2]]
    for k in range(3):
        driver.step(s[:, k], y[:, k], eye[0])
    g = eye[0] + eye[1]
    assert g @ naive("subsequent", s, y, 1e-3) @ g < 0
    assert_close(driver.times(g), bfgs(s, y, 1e-3) @ g)


@pytest.mark.parametrize("method", [TwoLoopLBFGS(M), LBFGS(M, scaling="geometric")])
def test_equals_dense_bfgs_on_the_stored_pairs(method):
    driver, steps = begin(method)
    logs = []
    for s, y, zeta in windows(steps):
        logs.append(np.log(s[:, -1] @ s[:, -1] / (s[:, -1] @ y[:, -1])))
        first = np.exp(np.mean(logs)) if isinstance(method, LBFGS) else zeta
        assert_close(driver.d, -bfgs(s, y, first) @ driver.g)


@pytest.mark.parametrize("options", [{"update": "next"}, {"memory": 0}])
def test_bad_settings_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        CorrectedBNS(**options)
