"""The share of trials with a gain, and the set's volume, against a swept key."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jaxal.figures import panels
from jaxal.figures.panels import Row
from jaxal.figures.sheet import Sheet, share_y
from jaxal.figures.style import SMALL, line_style, say_empty, whole_steps

_MOST_PANELS = 6
_NOTHING = (math.nan,) * 3


class Measure(NamedTuple):
    """A quantity of a cell; `estimate` gives it with the ends of its 95% interval."""

    label: str
    estimate: Callable[[Row], tuple[float, float, float]]
    interval: str
    limits: tuple[float, float] | None = None

    def known(self, rows: Sequence[Row]) -> bool:
        return any(math.isfinite(self.estimate(row)[0]) for row in rows)


def _feasibility(row: Row) -> tuple[float, float, float]:
    if row["feasible_ratio"] is None:
        return _NOTHING
    return row["feasible_ratio"], row["feasible_low"], row["feasible_high"]


def _log_volume(row: Row) -> tuple[float, float, float]:
    mean = row["log_volume_mean"]
    if mean is None or not math.isfinite(mean):
        return _NOTHING
    sets = max(row["trials"] - row["rank_deficient"] - row["diverged"], 1)
    half = 1.96 * (row["log_volume_std"] or 0.0) / math.sqrt(sets)
    return mean, mean - half, mean + half


FEASIBILITY = Measure(
    "Share of trials with a gain", _feasibility, "95% Wilson intervals", (-0.03, 1.03)
)
VOLUME = Measure("Mean log volume of the set", _log_volume, "95% intervals of the mean")


def draw_curves(axes: Axes, rows: Sequence[Row], measure: Measure, along: str) -> None:
    """A curve with its band for each method and kind of set."""
    both_sets = bool(panels.swept(rows, ["ellipsoid"]))
    for curve in panels.grouped(rows, ("method", "ellipsoid")):
        curve.sort(key=lambda row: row[along])
        x = [row[along] for row in curve]
        middle, low, high = np.array([measure.estimate(row) for row in curve]).T
        style = line_style(curve[0]["method"], curve[0]["ellipsoid"], len(x))
        axes.fill_between(x, low, high, color=style["color"], alpha=0.16, linewidth=0)
        axes.plot(x, middle, label=panels.curve_label(curve[0], both_sets), **style)
    values = sorted(panels.values_of(rows, along))
    if _spans_decades(values):
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    elif along == "steps":
        whole_steps(axes)


def draw_points(axes: Axes, rows: Sequence[Row], measure: Measure) -> None:
    """A point with its interval for each method and kind of set."""
    methods, kinds = panels.values_of(rows, "method"), panels.values_of(rows, "ellipsoid")
    for row in rows:
        shift = 0.2 * (kinds.index(row["ellipsoid"]) - (len(kinds) - 1) / 2)
        x = methods.index(row["method"]) + shift
        middle, low, high = measure.estimate(row)
        style = line_style(row["method"], row["ellipsoid"])
        style.update(linestyle="none")
        axes.plot([x, x], [low, high], color=style["color"], marker="_", markersize=10)
        axes.plot([x], [middle], label=panels.curve_label(row, len(kinds) > 1), **style)
    axes.set_xticks(range(len(methods)), methods)
    axes.set_xlim(-0.6, len(methods) - 0.4)


def curve_sheet(title: str, rows: Sequence[Row], measure: Measure, along: str) -> Sheet:
    """`along` is "noise_radius", "steps", or "method" if neither is swept."""
    keys = panels.swept(rows, [key for key in ("noise_radius", "steps") if key != along])
    groups = sorted(panels.grouped(rows, keys), key=lambda group: [group[0][k] for k in keys])
    groups, left_out = panels.capped(groups, _MOST_PANELS, "panels")
    marks = "Bars" if along == "method" else "Bands"
    note = f"{panels.describe_fixed(rows, panels.EXPLORING_KEYS)} {marks}: {measure.interval}."
    sheet = Sheet(title, note + left_out, len(groups), columns=2 if len(groups) == 4 else 3)
    for axes, group in zip(sheet.axes, groups, strict=True):
        if along == "method":
            draw_points(axes, group, measure)
        else:
            draw_curves(axes, group, measure, along)
        if not measure.known(group):
            say_empty(axes, "no trial gave a value")
        axes.set(xlabel=panels.AXIS_LABELS[along], ylabel=measure.label)
        axes.set_title(panels.describe(group[0], keys), size=SMALL + 1, y=1)
        if measure.limits:
            axes.set_ylim(measure.limits)
    share_y(sheet.axes)
    sheet.add_legend()
    return sheet


def _spans_decades(ascending: Sequence[float]) -> bool:
    """Whether a linear axis would crowd most of the points into its first fifth."""
    least, middle, most = ascending[0], ascending[(len(ascending) - 1) // 2], ascending[-1]
    return least > 0 and most >= 30 * least and middle < most / 5
