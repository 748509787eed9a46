"""What the plots share: the palette, a grid of axes, and a band."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from lti_core._results.posterior import Posterior

# From Okabe and Ito's colour-blind-safe palette.
BLUE, ORANGE, GREY = "#0072B2", "#E69F00", "#7F7F7F"
# Where a legend goes.
ABOVE = {"loc": "lower left", "bbox_to_anchor": (0, 1), "frameon": False}
_MOST_DRAWS, _FEWEST_DRAWS, _MOST_VALUES = 1000, 40, 10_000_000


def check_posterior(posterior: Any) -> None:
    """Refuse anything else as the first argument of a plot."""
    if not isinstance(posterior, Posterior):
        raise TypeError(f"posterior must be a Posterior, not {type(posterior).__name__}.")


def for_drawing(posterior: Posterior, points: int = 1) -> Posterior:
    """Draws enough for a band of so many points, and few enough to fit in memory."""
    values = points * posterior.systems.inputs * posterior.systems.outputs
    return posterior._thinned(min(max(_MOST_VALUES // values, _FEWEST_DRAWS), _MOST_DRAWS))


def grid(ax: Any, rows: int, columns: int, size: tuple[float, float], **sharing: Any) -> np.ndarray:
    """The caller's axes as ``(rows, columns)``, or new ones in a figure of the given size."""
    if ax is None:
        options = {"figsize": size, "layout": "constrained", **sharing}
        return plt.subplots(rows, columns, squeeze=False, **options)[1]
    axes = np.asarray(ax, dtype=object)
    fits = axes.shape == (rows, columns) or (axes.ndim < 2 and axes.size == rows * columns)
    if not fits or not all(isinstance(panel, Axes) for panel in axes.flat):
        raise ValueError(
            f"ax must be Matplotlib axes in {rows} row(s) and {columns} column(s), such as "
            f"plt.subplots({rows}, {columns})[1]."
        )
    return axes.reshape(rows, columns)


def squeezed(axes: np.ndarray) -> Any:
    """The axes in the shape that ``plt.subplots`` gives."""
    return axes.item() if axes.size == 1 else axes.squeeze()


def band(panel: Axes, x: np.ndarray, draws: np.ndarray, **style: Any) -> None:
    """The median and the central 90 % of ``draws``, which is ``(draws, len(x))``."""
    low, middle, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=0)
    panel.plot(x, middle, color=BLUE, label="posterior median", **style)
    panel.fill_between(x, low, high, color=BLUE, alpha=0.25, linewidth=0, label="90 % band")


def name_channel(panel: Axes, posterior: Posterior, output: int, input: int) -> None:
    """Say which pair a panel shows, if there are several."""
    if posterior.systems.inputs * posterior.systems.outputs > 1:
        panel.set_title(f"input {input} to output {output}")


def plain_log_labels(panel: Axes) -> None:
    """On a vertical log axis of few decades, label 1, 2 and 5 as plain numbers."""
    low, high = panel.get_ylim()
    if high < 300 * low:
        panel.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        panel.yaxis.set_major_formatter("{x:g}")
        panel.yaxis.set_minor_formatter(ticker.NullFormatter())


def time_label(posterior: Posterior) -> str:
    """Time is in the units of ``dt``."""
    return "time (samples)" if posterior.dt == 1 else "time"
