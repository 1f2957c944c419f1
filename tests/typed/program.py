"""A user's program. mypy must flag each marked line of `wrong`, and no other."""
# mypy: disallow-any-generics

import dataclasses
from typing import Any, NamedTuple, assert_type

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax import Array

import vmjax


class Line(NamedTuple):
    slope: Array
    offset: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Model:
    weights: Array


def loss(x: Any) -> Array:
    return jnp.sum(jnp.cosh(residuals(x)))


def residuals(x: Any) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) - 1 for leaf in jax.tree.leaves(x)])


def decay(t: Array, height: Array, rate: Array) -> Array:
    return height * jnp.exp(-rate * t)


def report(result: vmjax.Result) -> str:
    return result.message


def arrays() -> None:
    x = jnp.zeros(2)
    assert_type(vmjax.minimize(loss, x).x, Array)
    assert_type(vmjax.minimize(loss, np.zeros(2)).x, Array)
    assert_type(vmjax.minimize(loss, [0, 0.5]).x, Array)
    assert_type(vmjax.minimize(loss, 0).x, Array)


def pytrees() -> None:
    x = jnp.zeros(2)
    assert_type(vmjax.minimize(loss, {"w": x}).x, dict[str, Array])
    assert_type(vmjax.minimize(loss, Line(x, x)).x, Line)
    assert_type(vmjax.minimize(loss, Model(x)).x, Model)
    assert_type(vmjax.minimize_batch(loss, Line(x, x), lanes=np.int64(2)).x, Line)
    assert_type(vmjax.least_squares(residuals, Line(x, x)).x, Line)
    # These come back with arrays in place of the numbers.
    vmjax.minimize(loss, {"w": x, "b": 1.0}).x["b"].round()
    vmjax.minimize(loss, {"b": 1.0}).x["b"].round()
    vmjax.minimize(loss, (0.0, 1.0)).x.round()


def settings(name: str = "bfgs") -> None:
    x = jnp.zeros(2)
    options: dict[str, Any] = {"method": name}
    result = vmjax.minimize(loss, x, method=name, gtol=np.float32(1e-3), maxiter=1e4)
    report(vmjax.minimize(loss, result.x, state=result.state, **options))
    vmjax.minimize(loss, x, method="L-BFGS-B", jac=jax.grad(loss), xtol=x[0])
    vmjax.minimize(loss, x, method=vmjax.LBFGS(scaling="none"), search=vmjax.Wolfe())
    vmjax.minimize(loss, x, callback=lambda now: now.nit > 3, fixed=[True, False])


def bounds_and_constraints() -> None:
    x = jnp.zeros(2)
    vmjax.minimize(loss, x, bounds=vmjax.Bounds(0, None))
    vmjax.minimize(loss, x, bounds=[(0, None), (None, 2.5)])
    vmjax.minimize(loss, x, bounds=zip(x, x + 1, strict=True))
    vmjax.minimize(loss, x, bounds=jnp.array([[0, 1], [0, 1]]))
    vmjax.minimize(loss, x, bounds=scipy.optimize.Bounds(0, 1))
    disc = vmjax.Constraint(jnp.linalg.norm, upper=1)
    vmjax.minimize(loss, x, constraints=[disc, {"type": "ineq", "fun": jnp.sum}])


def fits() -> None:
    x = jnp.zeros(2)
    report(vmjax.least_squares(residuals, x, bounds=(0, np.inf), loss=jnp.log1p))
    _, covariance = vmjax.curve_fit(decay, [0, 1, 2], [4, 2, 1.1], sigma=0.1)
    vmjax.curve_fit(decay, x, x, {"height": 1, "rate": x[0]}, max_nfev=9, method="trf")
    print(covariance.diagonal())


def other_loops() -> None:
    x = jnp.zeros(2)
    solver = vmjax.Solver(None, method="bfgs")
    state = solver.init(x)
    state = solver.tell(state, *jax.value_and_grad(loss)(solver.ask(state)))
    report(solver.result(state))
    vmjax.as_optax(learning_rate=optax.constant_schedule(1.0), linesearch=None)
    optax.chain(vmjax.scale_by_metric("bfgs", damping=0.1), optax.scale(-1.0))
    scipy.optimize.minimize(loss, x, method=vmjax.as_scipy(vmjax.Broyden("sr1")))


RIGHT = arrays, pytrees, settings, bounds_and_constraints, fits, other_loops


def wrong() -> None:
    x = jnp.zeros(2)
    vmjax.minimize(x, loss)  # flagged
    vmjax.minimize(loss, x, tol=1e-6)  # flagged
    vmjax.minimize(loss, x, gtol="1e-6")  # flagged
    vmjax.minimize(loss, x, method=vmjax.LBFGS)  # flagged
    vmjax.minimize(loss, x, method=vmjax.Wolfe())  # flagged
    vmjax.minimize(loss, x, search="wolfe")  # flagged
    vmjax.minimize(loss, x, bounds=(0, 1))  # flagged
    vmjax.minimize(loss, x, constraints=jnp.sum)  # flagged
    vmjax.minimize(loss, x, state=vmjax.minimize(loss, x))  # flagged
    vmjax.minimize(loss, x, callback=lambda: None)  # flagged
    print(vmjax.minimize(loss, Line(x, x)).x.slop)  # flagged
    print(vmjax.minimize(loss, x).cost)  # flagged
    vmjax.minimize_batch(loss, x, lanes=2.5)  # flagged
    vmjax.least_squares(residuals, x, loss=2)  # flagged
    vmjax.curve_fit(decay, x, x, maxiters=5)  # flagged
    vmjax.Solver(loss, maxiter=[10])  # flagged
    vmjax.Solver(loss).step(x)  # flagged
    vmjax.as_optax(0.1)  # flagged
    vmjax.as_scipy(vmjax.TrustRegion())  # flagged
    vmjax.LBFGS(memory="10")  # flagged
    vmjax.plot_history(x)  # flagged
