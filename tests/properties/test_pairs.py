"""What any pair does to a metric, whether or not a function could have made it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vmjax
from tests.properties.draws import N, examples, generators
from tests.support import Driver

DEFINITE = {
    "bfgs": "bfgs",
    "dfp": "dfp",
    "ssbroyden": "ssbroyden",
    "hoshino": "hoshino",
    "lbfgs": vmjax.LBFGS(memory=3),
    "omega": "omega",
    "sr1-bfgs": "sr1-bfgs",
    "product": vmjax.Broyden(form="product"),
    "shifted-bfgs": "shifted-bfgs",
    "two-loop": "lbfgs-two-loop",
    "bns-subsequent": "bns-subsequent",
    "shifted-sbc": "shifted-sbc",
}


def pair(rng, cosine, length, curvature):
    """s and y at this angle, with |s| = length and |y| / |s| = curvature."""
    along, across = np.linalg.qr(rng.normal(size=(N, 2)))[0].T
    y = cosine * along + np.sqrt(1 - cosine**2) * across
    return length * along, length * curvature * y


# The cosine, and powers of ten for the length and the curvature.
shapes = st.tuples(st.floats(0.1, 1), st.floats(-3, 3), st.floats(-1, 1))


@pytest.mark.parametrize("name", DEFINITE)
@pytest.mark.slow(cases=1, also=("lbfgs",))
@examples(30)
@given(generators, st.lists(shapes, min_size=1, max_size=5), st.floats(-12, 12))
def test_the_secant_condition_and_definiteness(name, rng, drawn, power):
    unit = 10.0**power
    g = unit * rng.normal(size=N)
    driver = Driver(DEFINITE[name], g, own=False, scale=1 / unit)
    for cosine, length, curvature in drawn:
        s, y = pair(rng, cosine, 10**length, unit * 10**curvature)
        d = driver.step(s, y, g)
    h = driver.matrix()
    rounding = 1e-11 * np.linalg.norm(h)
    assert np.linalg.norm(h @ y - s) <= rounding * np.linalg.norm(y)
    assert np.linalg.norm(h @ g + d) <= rounding * np.linalg.norm(g)
    assert np.linalg.norm(h - h.T) <= rounding
    assert np.linalg.eigvalsh(h)[0] > 0

    # A pair of negative curvature teaches nothing.
    driver.step(s, -y, g)
    assert np.linalg.norm(driver.matrix() - h) <= rounding
