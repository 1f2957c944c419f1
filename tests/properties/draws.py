"""What the property tests share.

Each test compiles once, for fixed shapes, and Hypothesis draws only the numbers.
"""

import hypothesis
import jax.numpy as jnp
import numpy as np
from hypothesis import strategies as st

from tests.support import random_spd

N = 5


def examples(count):
    """The same examples on every run. The first compiles, so none has a deadline."""
    return hypothesis.settings(
        max_examples=count, derandomize=True, deadline=None, database=None
    )


generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)


def wavy(x, matrix, centre):
    """A bowl with ripples, on which searches backtrack and some pairs are concave."""
    u = x - centre
    return u @ matrix @ u / 2 + jnp.sum(u**4 / 4 + jnp.cos(3 * x))


@st.composite
def problems(draw):
    """A start, and the arguments of `wavy`."""
    rng, condition = draw(generators), 10 ** draw(st.floats(0, 4))
    matrix = random_spd(N, rng, condition)
    return 3 * rng.normal(size=N), (matrix, rng.normal(size=N))
