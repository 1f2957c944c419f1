"""The peers, each behind one call: `solve(x0) -> (x, evaluations)`.

All stop at max|g| <= gtol or at the evaluation budget and on nothing else, and
keep 10 pairs unless told otherwise.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax import lax

import vmjax
from harness.runner import gradient_norm

MEMORY = 10


def ours(fun, gtol, maxfev=None, maxiter=None, method=None):
    """`vmjax.minimize` as a user calls it, in the same form."""

    def solve(x0):
        result = vmjax.minimize(
            fun, x0, method=method, gtol=gtol, maxfev=maxfev, maxiter=maxiter
        )
        return result.x, result.nfev

    return jax.jit(solve)


def optax_lbfgs(fun, gtol, maxfev, maxiter=10**9):
    optimizer = optax.lbfgs(memory_size=MEMORY)
    value_and_grad = optax.value_and_grad_from_state(fun)

    def step(carry):
        x, state, nit, nfev = carry
        f, g = value_and_grad(x, state=state)
        update, state = optimizer.update(g, state, x, value=f, grad=g, value_fn=fun)
        trials = state[-1].info.num_linesearch_steps
        return optax.apply_updates(x, update), state, nit + 1, nfev + trials

    def unfinished(carry):
        _, state, nit, nfev = carry
        steep = jnp.max(jnp.abs(state[-1].grad)) > gtol
        return (nit == 0) | (steep & (nfev < maxfev) & (nit < maxiter))

    def solve(x0):
        x, _, _, nfev = lax.while_loop(unfinished, step, (x0, optimizer.init(x0), 0, 1))
        return x, nfev

    return jax.jit(solve)


def optimistix(fun, gtol, maxfev, dense=False):
    """Optimistix has no gradient test, so a subclass puts one in place of its own."""
    import optimistix as optx

    base = optx.BFGS if dense else optx.LBFGS

    class Solver(base):
        def terminate(self, fn, y, args, options, state, tags):
            flat = jnp.max(jnp.abs(state.f_info.grad)) <= gtol
            return flat & ~state.first_step, optx.RESULTS.successful

    solver = Solver(rtol=0.0, atol=0.0)

    def solve(x0):
        solution = optx.minimise(
            lambda x, _: fun(x), solver, x0, max_steps=maxfev, throw=False
        )
        return solution.value, solution.stats["num_steps"]

    return jax.jit(solve)


def jaxopt(fun, gtol, maxfev, maxiter=10**9, dense=False):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import jaxopt

    solver = jaxopt.BFGS(fun) if dense else jaxopt.LBFGS(fun, history_size=MEMORY)

    def evaluations(state):
        # Each search counts a call for aux at the iterate, which XLA drops as unused.
        return state.num_fun_eval - state.iter_num

    def unfinished(step):
        state = step.state
        steep = jnp.max(jnp.abs(state.grad)) > gtol
        return steep & (evaluations(state) < maxfev) & (state.iter_num < maxiter)

    def solve(x0):
        first = jaxopt.OptStep(x0, solver.init_state(x0))
        x, state = lax.while_loop(unfinished, lambda step: solver.update(*step), first)
        return x, evaluations(state)

    return jax.jit(solve)


class _Finished(Exception):
    pass


def _on_host(run, value_and_grad, gtol, maxfev, box=None):
    """Drive a NumPy optimizer, stopping it at the first point that passes."""

    def solve(x0):
        seen = {"count": 0, "f": np.inf, "x": np.array(x0), "finished": False}

        def evaluate(x):
            if seen["finished"]:  # NLopt ends its line search before it stops.
                raise _Finished
            f, g = value_and_grad(x)
            f, g = float(f), np.asarray(g)
            seen["count"] += 1
            # A flat point above the best one is a plateau that a search will leave.
            lowest = f <= seen["f"] + 1e-6 * abs(f)
            solved = lowest and gradient_norm(x, g, box) <= gtol
            if solved or f < seen["f"]:
                seen.update(f=f, x=x.copy())
            if solved or seen["count"] >= maxfev:
                seen["finished"] = True
                raise _Finished
            return f, g

        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                run(evaluate, np.array(x0))
        except _Finished:
            pass
        return seen["x"], seen["count"]

    return solve


def scipy_minimize(fun, gtol, maxfev, dense=False, box=None):
    options = {"gtol": 0.0, "maxiter": 10**9}
    if not dense:
        options.update(ftol=0.0, maxcor=MEMORY, maxfun=10**9)
    method = "BFGS" if dense else "L-BFGS-B"
    bounds = box and scipy.optimize.Bounds(*box)

    def run(evaluate, x0):
        scipy.optimize.minimize(
            evaluate, x0, jac=True, method=method, bounds=bounds, options=options
        )

    return _on_host(run, jax.jit(jax.value_and_grad(fun)), gtol, maxfev, box)


def nlopt(fun, gtol, maxfev, algorithm="LD_LBFGS", storage=MEMORY):
    import nlopt

    def run(evaluate, x0):
        def objective(x, gradient):
            try:
                f, gradient[:] = evaluate(x)
            except _Finished:
                optimizer.force_stop()
                return 0.0
            return f

        optimizer = nlopt.opt(getattr(nlopt, algorithm), x0.size)
        optimizer.set_min_objective(objective)
        optimizer.set_vector_storage(storage)
        optimizer.set_ftol_rel(1e-300)  # Zero would select its defaults.
        optimizer.set_xtol_rel(1e-300)
        optimizer.set_maxeval(maxfev)
        optimizer.set_exceptions_enabled(False)
        optimizer.optimize(x0)

    return _on_host(run, jax.jit(jax.value_and_grad(fun)), gtol, maxfev)
