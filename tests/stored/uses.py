"""Solves that between them hold every class of state, and how a release stores them.

`python -m tests.stored.uses VERSION` adds the files of a release. Old files stay.
"""

import functools
import gzip
import pickle
import shutil
import sys
import tempfile
from pathlib import Path

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax

import vmjax

CHECKPOINTED = ("small", "lbfgs", "bounded", "fit")
FOLDER = Path(__file__).parent
N, STEPS = 6, 4


def fun(x):
    """Its minimum is at 1 in each variable."""
    curvature = jnp.linspace(1, 30, x.size, dtype=x.dtype)
    return curvature @ jnp.cosh(x - 1) + jnp.sum(jnp.diff(x) ** 2)


def residuals(x):
    """Far from linear, so that a fit is still under way after a few steps."""
    u = 1 - x
    return jnp.append(jnp.linspace(1, 5, N) * u + 20 * u**5, jnp.diff(x**3))


def element(u, weight):
    return weight * jnp.sum(jnp.cosh(u - 1)) + (u[0] - u[1]) ** 2


def of_dict(p):
    return fun(jnp.append(p["value"], p["rest"]))


def solve(objective=fun, n=N, door=vmjax.minimize, start=0.0, **options):
    def advance(x=None, state=None, maxiter=STEPS):
        x = np.full(n, start) if x is None else x
        return door(objective, x, state=state, maxiter=maxiter, **options)

    return advance


def on_mesh(fun, x, **options):
    mesh = jax.sharding.Mesh(jax.devices()[:2], "a")
    split = jax.NamedSharding(mesh, jax.P("a"))
    return vmjax.minimize(fun, jax.device_put(x, split), **options)


def train(optimizer, objective=fun, x0=None):
    @functools.partial(jax.jit, static_argnames="steps")
    def advance(x=None, state=None, steps=STEPS):
        def step(_, carry):
            x, state = carry
            f, g = jax.value_and_grad(objective)(x)
            extra = {"value": f, "grad": g, "value_fn": objective}
            update, state = optimizer.update(g, state, x, **extra)
            return optax.apply_updates(x, update), state

        if x is None:
            x = jnp.zeros(N) if x0 is None else x0
        state = optimizer.init(x) if state is None else state
        return jax.lax.fori_loop(0, steps, step, (x, state))

    return advance


def solves():
    links = np.arange(N - 1)[:, None] + np.arange(2)
    chain = vmjax.Separable(element, links, np.linspace(1, 30, N - 1))
    fit = functools.partial(solve, residuals, door=vmjax.least_squares)
    rows = np.vstack([np.eye(N), np.eye(N - 1, N) + np.eye(N - 1, N, 1)])
    ball = vmjax.Constraint(lambda x: x @ x, upper=2 * N)
    box, region = vmjax.Bounds(-1, 2), vmjax.TrustRegion()
    names = "lbfgs lbfgs-two-loop bns-subsequent sr1 newton-cg".split()  # noqa: SIM905
    return {
        "small": solve(),
        "large": solve(n=201),
        **{name: solve(method=name) for name in names},
        "sharded": solve(door=on_mesh),
        "product": solve(method=vmjax.Broyden(form="product")),
        "two-step": solve(method=vmjax.Broyden(secant="two-step")),
        "conjugate": solve(method=vmjax.NonlinearCG()),
        "shifted": solve(method=vmjax.ShiftedBroyden()),
        "limited-shifted": solve(method=vmjax.LimitedShifted()),
        "subspace": solve(method=vmjax.Subspace()),
        "backtracking": solve(search=vmjax.Backtracking()),
        "bounded": solve(bounds=box),
        "bounded-lbfgs": solve(bounds=box, method="lbfgs"),
        "region": solve(search=region),
        "region-product": solve(method=vmjax.Broyden(form="product"), search=region),
        "region-lbfgs": solve(method="lbfgs", search=region),
        "partitioned": solve(chain, method="partitioned"),
        "sparse": solve(chain, method=vmjax.SparseHessian("toint")),
        "fit": fit(),
        "fit-robust": fit(loss="soft_l1", bounds=box),
        "fit-matrix-free": fit(method="matrix-free"),
        "fit-sparse": fit(method=vmjax.SparseGaussNewton("sr1", pattern=rows)),
        # From release 0.2.0 on.
        "narrow": solve(method=vmjax.DiagonalLBFGS(storage="float32")),
        "differences": solve(method=vmjax.NewtonCG(differences=True)),
        "sparse-differences": solve(
            chain, start=-9.0, method=vmjax.SparseHessian("newton", differences=True)
        ),
        "fit-newton": fit(method=vmjax.SparseGaussNewton("newton", pattern=rows)),
        "constrained": solve(constraints=ball),
        "constrained-lbfgs": solve(constraints=ball, method="lbfgs"),
        # From release 0.3.0 on.
        "constrained-interior": solve(
            n=201, constraints=vmjax.Constraint(lambda x: x @ x, upper=402)
        ),
        "l1": solve(l1=0.0),
    }


def solver_state():
    solver = vmjax.Solver(fun)
    state = solver.init(np.zeros(N))
    for _ in range(STEPS):
        state = solver.step(state)
    return state


def trainings():
    named = {"value": np.zeros(2), "rest": np.zeros(N - 2)}
    return {
        "optax": train(vmjax.as_optax()),
        "optax-value": train(vmjax.as_optax(), of_dict, named),
        "metric": train(optax.chain(vmjax.scale_by_metric(), optax.scale(-0.5))),
    }


def checkpoint(steps=STEPS):
    """A tree for the checkpoint libraries. With no steps, a target to restore into."""
    results = {name: solves()[name](maxiter=steps) for name in CHECKPOINTED}
    pairs = {name: (result.x, result.state) for name, result in results.items()}
    pairs |= {name: advance(steps=steps) for name, advance in trainings().items()}
    return {name: {"x": x, "state": state} for name, (x, state) in pairs.items()}


def by_path(name, tree):
    leaves = jax.tree.leaves_with_path(tree)
    return {name + jax.tree_util.keystr(path): leaf for path, leaf in leaves}


def store_checkpoints(tree, flax_file, orbax_archive):
    import orbax.checkpoint

    flax_file.write_bytes(flax.serialization.to_bytes(tree))
    with tempfile.TemporaryDirectory() as scratch:
        saved = Path(scratch) / "orbax"
        with orbax.checkpoint.StandardCheckpointer() as checkpointer:
            checkpointer.save(saved, tree)
        (saved / "commit_success.txt").write_text("")  # It names the scratch folder.
        shutil.make_archive(orbax_archive, "zip", saved)


def store(folder):
    folder.mkdir()
    arrays = {}
    for name, advance in (solves() | trainings()).items():
        stored = advance()
        (folder / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(stored)))
        pair = stored if isinstance(stored, tuple) else (stored.x, stored.state)
        arrays |= by_path(name, pair)
    (folder / "solver.pickle.gz").write_bytes(
        gzip.compress(pickle.dumps(solver_state()))
    )
    np.savez_compressed(folder / "arrays.npz", **arrays)
    store_checkpoints(checkpoint(), folder / "flax.msgpack", folder / "orbax")
    store_checkpoints(
        solver_state(), folder / "solver.msgpack", folder / "solver-orbax"
    )
    both = jax.jit(lambda: (solve()(), solver_state()))
    jax.config.update("jax_traceback_in_locations_limit", 0)  # They name files.
    exported = jax.export.export(both)().serialize()
    (folder / "exported.gz").write_bytes(gzip.compress(exported))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    store(FOLDER / sys.argv[1])
