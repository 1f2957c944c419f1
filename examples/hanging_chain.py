"""A chain of rigid links hangs over a round stone, for several lengths at once.

Each link keeps its length (equalities), and each joint stays outside the stone
(inequalities). The multipliers of the links give the tension in them.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import vmjax

jax.config.update("jax_enable_x64", True)

LINKS = 24
LEFT, RIGHT = jnp.array([0.0, 1.0]), jnp.array([2.0, 1.0])
STONE, RADIUS = jnp.array([1.25, 0.1]), 0.4


def whole(joints):
    return jnp.vstack([LEFT, joints, RIGHT])


def link_lengths(joints):
    return jnp.linalg.norm(jnp.diff(whole(joints), axis=0), axis=1)


def clearance(joints):
    return jnp.linalg.norm(joints - STONE, axis=1)


def hang(length):
    along = jnp.linspace(0, 1, LINKS + 1)[1:-1]
    return vmjax.minimize(
        lambda joints: joints[:, 1].sum(),  # The energy, if each joint weighs 1.
        jnp.column_stack([2 * along, 1 - along * (1 - along)]),
        constraints=[
            vmjax.Constraint(link_lengths, length / LINKS, length / LINKS),
            vmjax.Constraint(clearance, lower=RADIUS),
        ],
    )


lengths = jnp.array([2.1, 2.5, 3.0])
results = jax.vmap(hang)(lengths)
assert results.success.all(), results.message
tensions = -results.multipliers[:, :LINKS]

figure, (shape, pull) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
shape.add_patch(plt.Circle(STONE, RADIUS, color="0.8"))
for length, joints, tension in zip(lengths, results.x, tensions, strict=True):
    print(f"length {length:.1f}: greatest tension {tension.max():.2f}")
    shape.plot(*np.array(whole(joints)).T, ".-")
    pull.plot(np.arange(1, LINKS + 1), tension, ".-", label=f"length {length:.1f}")
shape.set(aspect="equal", title="The chain")
pull.set(xlabel="link", ylabel="weights of a joint", title="Its tension")
pull.legend()
figure.savefig("hanging_chain.png", dpi=80)
