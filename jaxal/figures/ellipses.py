"""The learned sets of a scalar plant, which are ellipses in the (A, B) plane."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from jaxal.figures import panels
from jaxal.figures.panels import Row
from jaxal.figures.sheet import Sheet
from jaxal.figures.style import INK, SMALL, line_style, say_empty
from jaxal.study.results import Results

_POINTS = 160
_MOST_PANELS = 6


def outline(centre: Sequence[float], E: Sequence[float], G: float) -> NDArray[np.float64]:
    """Points Δ = (A, B), one to a row, with (Δ − centre) E (Δ − centre)ᵀ = G."""
    values, vectors = np.linalg.eigh(np.reshape(E, (2, 2)))
    angles = np.linspace(0, 2 * np.pi, _POINTS + 1)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    with np.errstate(all="ignore"):
        return np.asarray(centre + (circle * np.sqrt(max(G, 0) / values)) @ vectors.T)


def draw_ellipses(axes: Axes, sets: Sequence[Row], truth: tuple[float, float]) -> None:
    """Each of `sets` is a cell's keys with one trial's centre, E and G."""
    both_sets = bool(panels.swept(sets, ["ellipsoid"]))
    bounded = [row for row in sets if row["centre"] is not None]
    outlines = [outline(row["centre"], row["E"], row["G"][0]) for row in bounded]
    for row, (A, B) in zip(bounded, (points.T for points in outlines), strict=True):
        style = line_style(row["method"], row["ellipsoid"])
        style.update(markevery=0.15, markersize=4.5, linewidth=1.2)
        axes.fill(A, B, color=style["color"], alpha=0.07, linewidth=0)
        axes.plot(A, B, label=panels.curve_label(row, both_sets), **style)
    if bounded:
        axes.plot(*truth, "*", color=INK, markersize=10, label="true plant")
        _zoom(axes, outlines)
    else:
        say_empty(axes, "no bounded set")
    axes.set(xlabel="A", ylabel="B")
    axes.locator_params(nbins=5)


def _zoom(axes: Axes, outlines: Sequence[NDArray[np.float64]]) -> None:
    """Frame the smaller half of the sets, which one huge set would shrink to dots."""
    by_size = sorted(outlines, key=lambda points: np.ptp(points, axis=0).prod())
    smaller = np.concatenate(by_size[: len(by_size) // 2 + 1])
    margin = 0.5 * np.ptp(smaller, axis=0)
    widest = np.array([axes.get_xlim(), axes.get_ylim()]).T
    low = np.maximum(smaller.min(axis=0) - margin, widest[0])
    high = np.minimum(smaller.max(axis=0) + margin, widest[1])
    if np.all(low < high):
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))


def ellipse_sheet(title: str, results: Results, cells: Sequence[int]) -> Sheet:
    trials = results.trials(["cell", "trial", "centre", "E", "G"], first=1).to_pylist()
    sets = [results.summary[cell] | trials[cell] for cell in cells]
    keys = panels.swept(sets, ("noise_radius", "steps"))
    groups = sorted(panels.grouped(sets, keys), key=lambda group: [group[0][k] for k in keys])
    groups, left_out = panels.capped(groups, _MOST_PANELS, "panels")
    note = f"The plants that fit the data of trial {sets[0]['trial']}; a large set may be cut off."
    if len(groups) > 1:
        note += " Each panel has its own scale."
    sheet = Sheet(title, note + left_out, len(groups), columns=2 if len(groups) == 4 else 3)
    plant = results.study["plant"]
    for axes, group in zip(sheet.axes, groups, strict=True):
        draw_ellipses(axes, group, (plant["A"][0][0], plant["B"][0][0]))
        axes.set_title(panels.describe(group[0], keys), size=SMALL + 1, y=1)
    sheet.add_legend()
    return sheet
