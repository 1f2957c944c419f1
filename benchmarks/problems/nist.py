"""The NIST StRD nonlinear regression problems: their models, and a reader."""

import re
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.numpy import exp, pi


def _rise(b, x):
    return b[0] * (1 - exp(-b[1] * x))


def _chwirut(b, x):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _enso(b, x):
    def wave(period, cosine, sine):
        angle = 2 * pi * x / period
        return cosine * jnp.cos(angle) + sine * jnp.sin(angle)

    return b[0] + wave(12, b[1], b[2]) + wave(*b[3:6]) + wave(*b[6:9])


def _gauss(b, x):
    peaks = (b[i] * exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5))
    return b[0] * exp(-b[1] * x) + sum(peaks)


def _rational(b, x):
    k = len(b) // 2
    above = sum(b[i] * x**i for i in range(k + 1))
    return above / (1 + sum(b[k + i] * x**i for i in range(1, k + 1)))


def _lanczos(b, x):
    return sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4))


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _rise,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _rise,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan2(b[2], x - b[3]) / pi,
    "Thurber": _rational,
}


class Dataset(NamedTuple):
    name: str
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray

    def residuals(self, b):
        return MODELS[self.name](b, self.x) - self.y


def read(folder, name):
    text = (Path(folder) / f"{name}.dat").read_text()
    rows = re.findall(r"^\s*b\d+\s*=(.*)$", text, re.MULTILINE)
    *starts, certified, deviations = np.array([row.split() for row in rows], float).T
    y, *x = np.loadtxt(text.splitlines()[60:]).T
    x, y = (np.array(x), np.log(y)) if name == "Nelson" else (x[0], y)
    if name == "Roszman1":
        # Copies differ in the branch of arctan, which moves b1 by one.
        certified[0] = 1 + certified[0] % 1
    return Dataset(name, x, y, np.array(starts), certified, deviations)


def digits(found, certified):
    """The correct digits of the worst entry. NIST certifies 11."""
    error = np.max(np.abs(np.asarray(found) / certified - 1))
    return float(-np.log10(max(error, 1e-11))) if np.isfinite(error) else 0.0
