"""The share of trials with a gain, over noise and steps at once."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh

from jaxal.figures import panels
from jaxal.figures.curves import FEASIBILITY
from jaxal.figures.panels import Row
from jaxal.figures.sheet import Sheet
from jaxal.figures.style import SMALL

_CONTOURS = {0.5: "--", 0.95: "-"}


def draw_map(axes: Axes, rows: Sequence[Row]) -> QuadMesh:
    """A tile for each cell, evenly spaced whatever the swept values are."""
    radii, steps = (sorted(panels.values_of(rows, key)) for key in ("noise_radius", "steps"))
    shares = np.full((len(radii), len(steps)), np.nan)
    for row in rows:
        place = radii.index(row["noise_radius"]), steps.index(row["steps"])
        shares[place] = FEASIBILITY.estimate(row)[0]
    x, y = np.arange(len(steps)), np.arange(len(radii))
    axes.grid(False)
    mesh = axes.pcolormesh(x, y, shares, cmap="cividis", vmin=0, vmax=1, shading="nearest")
    for level, dashes in _CONTOURS.items():
        if np.any(shares < level) and np.any(shares > level):
            axes.contour(x, y, shares, [level], colors="black", linestyles=dashes, linewidths=1.2)
    for axis, values in ((axes.xaxis, steps), (axes.yaxis, radii)):
        ticks = range(0, len(values), -(-len(values) // 8))
        axis.set_ticks(ticks, [f"{values[tick]:.4g}" for tick in ticks])
    axes.set(xlabel=panels.AXIS_LABELS["steps"], ylabel=panels.AXIS_LABELS["noise_radius"])
    return mesh


def map_sheet(title: str, rows: Sequence[Row]) -> Sheet:
    keys = panels.swept(rows, ("method", "ellipsoid"))
    groups = panels.grouped(rows, keys)
    note = (
        f"{panels.describe_fixed(rows, panels.EXPLORING_KEYS)} "
        "Solid line: 95% have a gain. Dashed line: half. White: no verdict."
    )
    columns = 3 if len(groups) in (3, 6) else 2
    sheet = Sheet(title, note, len(groups), columns=columns, gap=(0.85, 0.8), right=1.1)
    for axes, group in zip(sheet.axes, groups, strict=True):
        mesh = draw_map(axes, group)
        axes.set_title(panels.describe(group[0], keys), size=SMALL + 1, y=1)
    bar = sheet.figure.colorbar(mesh, cax=sheet.margin_axes(), label=FEASIBILITY.label)
    bar.ax.tick_params(labelsize=SMALL)
    return sheet
