"""Packing a pytree into the solver's vector, and back."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tests.properties.draws import examples, generators
from vmjax._linalg.vectors import dot
from vmjax._problem.fixed import free_layout

FLOATING = [np.float64, np.float32, jnp.bfloat16, np.complex128, np.complex64]
kinds = st.builds(
    jax.ShapeDtypeStruct,
    st.sampled_from([(), (0,), (1,), (3,), (2, 3)]),
    st.sampled_from([*FLOATING, np.int32]),
)
trees = st.recursive(
    kinds | st.none(),
    lambda nodes: (
        st.lists(nodes, max_size=3)
        | st.tuples(nodes, nodes)
        | st.dictionaries(st.sampled_from("zab"), nodes)
    ),
    max_leaves=5,
)
forms = st.sampled_from([{}, {"packed": False}, {"packed": False, "pieces": 2}])


@examples(16)
@given(trees, generators, forms, st.booleans())
def test_unpack_undoes_pack(tree, rng, form, fixing):
    def filled(kind):
        real, imaginary = rng.integers(-9, 9, (2, *kind.shape))
        value = real + 1j * imaginary if kind.dtype.kind == "c" else real
        return np.asarray(value).astype(kind.dtype)

    x, g = ([np.ones(2, np.float32), jax.tree.map(filled, tree)] for _ in range(2))
    fixed = jax.tree.map(lambda v: np.asarray(fixing & (rng.random(v.shape) < 0.4)), x)
    fixed[0][:] = False  # Something must be free.
    layout = dataclasses.replace(free_layout(x, fixed), **form)

    @jax.jit
    def pack(x, g):
        return layout.pack(x), layout.pack(g, gradient=True)

    @jax.jit
    def unpack(v, slope):
        back = layout.unpack(v, x), layout.unpack(slope, g, gradient=True)
        return back, dot(v, slope)

    back, product = unpack(*pack(x, g))
    chex.assert_trees_all_equal(back, (x, g))
    chex.assert_trees_all_equal_shapes_and_dtypes(back, (x, g))

    # The vector holds the free reals and no others, and g'x is JAX's pairing.
    leaves = zip(*map(jax.tree.leaves, (x, g, fixed)), strict=True)
    free = [(a[~m], b[~m]) for a, b, m in leaves if a.dtype != np.int32]
    assert layout.size == sum(a.size * (1 + np.iscomplexobj(a)) for a, _ in free)
    assert (
        float(product)
        == sum(a.astype(complex) @ b.astype(complex) for a, b in free).real
    )
