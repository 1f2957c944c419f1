"""Calibrate a simulator that JAX cannot trace, and stop when it is close enough."""

import numpy as np
from scipy.integrate import solve_ivp

import vmjax

TIMES = np.linspace(0, 8, 25)
NOISE = 0.01


def simulate(rate, capacity):
    """Logistic growth, and its derivatives with respect to the two parameters."""

    def slopes(_, values):
        y, by_rate, by_capacity = values
        room, feedback = 1 - y / capacity, rate * (1 - 2 * y / capacity)
        return (
            rate * y * room,
            feedback * by_rate + y * room,
            feedback * by_capacity + rate * (y / capacity) ** 2,
        )

    path = solve_ivp(slopes, TIMES[[0, -1]], [0.1, 0, 0], t_eval=TIMES, rtol=1e-8).y
    return path[0], path[1:]


data = simulate(1.2, 3.0)[0] + np.random.default_rng(0).normal(0, NOISE, TIMES.size)

solver = vmjax.Solver(None, bounds=vmjax.Bounds(0.1, 10))
state = solver.init({"rate": 0.5, "capacity": 1.0})
while not solver.done(state):
    path, derivatives = simulate(**{k: float(v) for k, v in solver.ask(state).items()})
    errors = path - data
    rate, capacity = 2 * derivatives @ errors / errors.size
    state = solver.tell(state, np.mean(errors**2), {"rate": rate, "capacity": capacity})
    if state.fun < (1.5 * NOISE) ** 2:  # Each run is dear, and this is near the noise.
        break

print(f"After {state.nfev} runs:", {k: round(float(v), 2) for k, v in state.x.items()})
