"""Closed-loop cost across cells, beside the share of trials that it is taken over."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator
from numpy.typing import NDArray

from jaxal.figures import panels
from jaxal.figures.panels import Row
from jaxal.figures.sheet import Sheet
from jaxal.figures.style import LARGEST, METHODS, MUTED, SMALL, line_style
from jaxal.study.results import Results

_MOST_CELLS = 24
_MOST_ROWS = 200_000


def draw_costs(axes: Axes, rows: Sequence[Row], costs: Sequence[NDArray[np.float64]]) -> None:
    """Each cell's median, on a line between the quartiles of its `costs`."""
    across = axes.get_yaxis_transform()
    for place, (row, sample) in enumerate(zip(rows, costs, strict=True)):
        if row["cost_median"] is None or row["cost_median"] > LARGEST:
            why = "none started" if row["cost_median"] is None else "ran away"
            axes.text(0.02, place, why, transform=across, va="center", color=MUTED)
            continue
        style = line_style(row["method"], row["ellipsoid"])
        if len(started := sample[~np.isnan(sample)]):
            quartiles = np.quantile(started.clip(max=LARGEST), [0.25, 0.75])
            axes.plot(quartiles, [place] * 2, color=style["color"], marker="|")
        axes.plot([row["cost_median"]], [place], **style)
        axes.annotate(
            f"{row['cost_median']:.4g}",
            (row["cost_median"], place),
            (0, 5),
            textcoords="offset points",
            ha="center",
            size=SMALL - 1,
        )
    least, most = axes.dataLim.intervalx
    if 0 < 20 * least < most:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if most < 300 * least else (1,)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    else:
        axes.set_xlim(0, 1.1 * most if most > 0 else 1)
    axes.set_xlabel("Cost of the trials that started")


def draw_started(axes: Axes, rows: Sequence[Row]) -> None:
    shares = [row["started_ratio"] for row in rows]
    colours = [METHODS[row["method"]][0] for row in rows]
    bars = axes.barh(range(len(rows)), shares, height=0.5, color=colours)
    axes.bar_label(bars, [f"{share:.3g}" for share in shares], padding=3, fontsize=SMALL)
    axes.set(xlabel="Share of trials that started", xlim=(0, 1))


def cost_sheet(title: str, results: Results) -> Sheet:
    summary = results.summary
    cells, left_out = panels.capped(range(len(summary)), _MOST_CELLS, "cells")
    rows = [summary[cell] for cell in cells]
    first = min(results.trials_done, _MOST_ROWS // len(summary))
    costs = results.trials(["cost"], first=first)["cost"].to_numpy().reshape(len(summary), -1)
    sample = f" of the first {first:,} trials" if first < results.trials_done else ""
    note = f"{panels.describe_fixed(summary)} Points: medians. Lines: quartiles{sample}.{left_out}"
    labels = [panels.describe(row, panels.swept(summary) or ["method"]) for row in rows]
    sheet = Sheet(
        title,
        note,
        2,
        size=(3.0, 0.38 * len(rows) + 0.4),
        gap=(0.35, 0),
        left=0.4 + 0.07 * max(map(len, labels)),
        right=0.6,
        headed=False,
    )
    draw_costs(sheet.axes[0], rows, [costs[cell] for cell in cells])
    draw_started(sheet.axes[1], rows)
    for axes, shown in zip(sheet.axes, (labels, [""] * len(rows)), strict=True):
        axes.set_yticks(range(len(rows)), shown)
        axes.set_ylim(len(rows) - 0.4, -0.8)
    return sheet
