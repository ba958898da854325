"""The axes that plots are drawn on."""

import math
from dataclasses import dataclass
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure


@dataclass(frozen=True)
class PanelLayout:
    """The user's own axes, or the shape of a new figure."""

    ax: Any
    ncols: int | None
    figsize: tuple[float, float] | None

    def axes(self, count: int) -> tuple[Figure, list[Any]]:
        if self.ax is not None:
            axes = list(np.ravel(self.ax))
            if len(axes) < count:
                raise ValueError(
                    f"The plot has {count} panels, but ax has {len(axes)}: pass one Axes per panel."
                )
            return axes[0].figure.figure, axes[:count]
        if self.ncols is not None and not (
            isinstance(self.ncols, int) and self.ncols > 0
        ):
            raise ValueError(
                f"ncols must be a positive whole number, got {self.ncols!r}."
            )
        ncols = self.ncols or (
            count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4
        )
        nrows = math.ceil(count / ncols)
        size = (5.5, 4.0) if count == 1 else (3.3 * ncols, 2.6 * nrows + 0.5)
        figure = plt.figure(figsize=self.figsize or size, layout="constrained")
        return figure, [figure.add_subplot(nrows, ncols, k + 1) for k in range(count)]


def literal(text: str) -> str:
    """A label that matplotlib shows as it is, not as mathematics."""
    return text.replace("$", r"\$")


def finish(axes: Any, xlabel: str, ylabel: str) -> None:
    axes.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    axes.spines[["top", "right"]].set_visible(False)


def scatter(axes: Any, x: Any, y: Any) -> None:
    """Points that stay legible whether there are thirty or thousands."""
    crowding = np.sqrt(max(len(x), 100) / 100)
    axes.scatter(
        x,
        y,
        s=3 + 9 / crowding,
        color="0.35",
        alpha=0.15 + 0.45 / crowding,
        linewidths=0,
        rasterized=len(x) > 1000,
    )
