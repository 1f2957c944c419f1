"""Convergence plots, drawn by Matplotlib."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np

from vmjax._api.result import Result
from vmjax._core.settings import check_choice
from vmjax._core.types import Scalar

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABELS = {
    "fun": "f",
    "grad_norm": "max|g|",
    "step_length": "step length",
    "nfev": "evaluations",
    "nit": "iterations",
}


def _lanes(name: str, result: Any, x: str, y: str) -> list[tuple[Any, Any]]:
    """The recorded part of each solve in a result."""
    if not isinstance(result, Result):
        raise TypeError(
            "plot_history takes a result, or a list or dict of them; got "
            f"{type(result).__name__}."
        )
    if result.history is None:
        raise ValueError(f"{name or 'The result'} has no history: pass history=True.")
    rows = jax.tree.map(lambda v: np.reshape(v, (-1, v.shape[-1])), result.history)
    lanes = []
    for i, nit in enumerate(np.ravel(result.nit)):
        across = rows.nfev[i, : nit + 1] if x == "nfev" else np.arange(nit + 1)
        lanes.append((across, np.asarray(getattr(rows, y)[i, : nit + 1], float)))
    return lanes


def plot_history(
    results: Result | Sequence[Result] | Mapping[Any, Result],
    *,
    x: Literal["nfev", "nit"] | str = "nfev",
    y: Literal["fun", "grad_norm", "step_length"] | str = "fun",
    best: Scalar | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Compare how solves converged, on a log scale. It needs Matplotlib.

    Args:
        results: A result with `history=True`, a list of them, or a dict from label
            to result. A batch gives a line for each lane, in one colour.
        x: "nfev" or "nit".
        y: "fun", "grad_norm" or "step_length".
        best: For "fun", the value to subtract; by default the lowest in `results`.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    check_choice("x", x, ("nfev", "nit"))
    check_choice("y", y, ("fun", "grad_norm", "step_length"))
    if isinstance(results, list | tuple):
        results = {f"solve {i + 1}": result for i, result in enumerate(results)}
    elif not isinstance(results, Mapping):
        results = {"": results}  # type: ignore[dict-item]  # `_lanes` checks it.
    if not results:
        raise ValueError("plot_history was given no results.")
    curves = {name: _lanes(name, result, x, y) for name, result in results.items()}
    if ax is None:
        try:
            import matplotlib.pyplot as plt
        except ImportError as error:
            raise ImportError(
                "plot_history needs Matplotlib: install vmjax with its 'plot' extra."
            ) from error
        ax = plt.subplots(layout="constrained")[1]

    label, base = _LABELS[y], 0.0
    if y == "fun":
        values = np.concatenate([v for lanes in curves.values() for _, v in lanes])
        lowest = values[np.isfinite(values)].min(initial=np.inf)
        base = lowest if best is None else float(best)
        label = "f - lowest f" if best is None else f"f - {base:g}" if base else "f"
    for name, lanes in curves.items():
        style: dict[str, Any] = {"label": name}
        for across, values in lanes:
            shown = np.where(values > base, values - base, np.nan)
            (line,) = ax.plot(across, shown, **style)
            style = {"color": line.get_color()}
    ax.set(xlabel=_LABELS[x], ylabel=label, yscale="log")
    ax.grid(alpha=0.3)
    if any(curves):
        ax.legend()
    return ax
