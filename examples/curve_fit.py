"""Fit a damped oscillation to data with outliers, and draw the result.

The plain sum of squares is pulled off by the outliers; a robust loss is not. The
band is two standard deviations of the fitted curve, from `result.covariance`.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.flatten_util import ravel_pytree

import vmjax


def model(t, amplitude, decay, frequency):
    return amplitude * jnp.exp(-decay * t) * jnp.cos(frequency * t)


rng = np.random.default_rng(0)
truth = {"amplitude": 2.0, "decay": 0.3, "frequency": 2.5}
t = np.linspace(0, 8, 60)
y = np.asarray(model(t, **truth)) + 0.15 * rng.normal(size=t.size)
y[[2, 9, 10, 29]] += [-3, 3.5, 3, 2.5]

start = {"amplitude": 1.0, "decay": 0.1, "frequency": 2.3}
plain = vmjax.curve_fit(model, t, y, start)
robust = vmjax.curve_fit(model, t, y, start, loss="cauchy", f_scale=0.3)
print(f"True: {truth}", plain, robust, sep="\n\n")

fine = np.linspace(0, 8, 400)
flat, unravel = ravel_pytree(robust.x)
slopes = jax.jit(jax.jacfwd(lambda p: model(fine, **unravel(p))))(flat)
band = 2 * np.sqrt(np.einsum("ti,ij,tj->t", slopes, robust.covariance, slopes))
curve = model(fine, **robust.x)

figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
axes.plot(t, y, "k.", label="data")
axes.plot(fine, model(fine, **truth), "k:", linewidth=1, label="truth")
axes.plot(fine, model(fine, **plain.x), "C1", label="sum of squares")
axes.plot(fine, curve, "C0", label="Cauchy loss")
axes.fill_between(fine, curve - band, curve + band, color="C0", alpha=0.25)
axes.set(xlabel="t", ylabel="y")
axes.legend()
figure.savefig("curve_fit.png", dpi=120)
