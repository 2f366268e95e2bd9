"""Closed-loop trials over time: states, inputs and the set's volume."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from jaxal.figures import panels
from jaxal.figures.panels import Row
from jaxal.figures.sheet import Sheet, share_y
from jaxal.figures.style import INK, LARGEST, SHADE, SMALL, line_style, whole_steps
from jaxal.study.results import Results

Floats = NDArray[np.float64]

_TRIALS = 20
_SIGNALS = ("x", "u", "triggered", "set_log_volume")
_MOST_CELLS, _MOST_COMPONENTS, _MOST_PANELS = 4, 6, 6
_SYMBOLS = {"state": "x", "input": "u"}


def load_examples(results: Results) -> list[Row]:
    """Those of each cell's first trials that started: the cell's row, `trial`, and the signals."""
    if not results.trials_done:
        return []
    prefix = "" if "trajectories" in results.study["save"] else "example_"
    table = results.trials(["cell", "trial", *(prefix + name for name in _SIGNALS)], first=_TRIALS)
    table = table.filter(table[prefix + "x"].is_valid())
    cells, trials = table["cell"].to_pylist(), table["trial"].to_pylist()
    examples = [
        results.summary[cell] | {"cell": cell, "trial": trial}
        for cell, trial in zip(cells, trials, strict=True)
    ]
    for name in _SIGNALS if examples else ():
        flat = table[prefix + name].combine_chunks().flatten().to_numpy(zero_copy_only=False)
        signals = flat.astype(float).reshape(
            len(examples), results.study["control"]["steps"] + 1, -1
        )
        for example, signal in zip(examples, signals, strict=True):
            example[name] = np.where(np.abs(signal) < LARGEST, signal, np.nan)
    return examples


def reference_of(control: dict[str, Any], states: int) -> Floats:
    reference = np.zeros((control["steps"] + 1, states))
    for segment in control["reference"]:
        reference[segment["from"] : segment["to"] + 1] = segment["x"]
    return reference


def draw_signal(
    axes: Axes,
    example: Row,
    values: Floats,
    *,
    limits: Sequence[float] = (),
    reference: Floats | None = None,
    held: bool = False,
) -> None:
    """One signal of a trial. A `held` value lasts until the next step, as an input does."""
    edges = np.flatnonzero(np.diff(example["triggered"][:-1, 0] > 0, prepend=False, append=False))
    spans = [(start, stop - start) for start, stop in edges.reshape(-1, 2)]
    if spans:
        across = axes.get_xaxis_transform()
        shading = axes.broken_barh(spans, (0, 1), transform=across, color=SHADE, linewidth=0)
        shading.set(label="learning triggered", zorder=0)
        axes.ignore_existing_data_limits = True
    style = line_style(example["method"], points=3 * len(values))
    style |= {"markersize": 4, "linewidth": 1.2, "drawstyle": "steps-post" if held else "default"}
    axes.plot(values, label=example["method"], zorder=3, **style)
    if reference is not None:
        axes.plot(reference, "--", color=INK, linewidth=1, drawstyle="steps-mid", label="reference")
    for limit in filter(np.isfinite, limits):
        axes.plot([0, len(values) - 1], [limit] * 2, ":", color=INK, linewidth=1.4, label="limit")
    axes.set_xlim(0, len(values) - 1)
    whole_steps(axes)


def signal_sheet(title: str, examples: Sequence[Row], control: dict[str, Any], kind: str) -> Sheet:
    """A column for each cell; a row for each "state" or "input", and for the norm if limited."""
    shown, cells_note = _one_trial_each(examples)
    symbol, size = _SYMBOLS[kind], shown[0][_SYMBOLS[kind]].shape[1]
    reference = reference_of(control, size) if kind == "state" else None
    # If some components must go, those with a reference stay.
    order = np.arange(size) if reference is None else np.argsort(~reference.any(0), kind="stable")
    components: list[int | None] = [*np.sort(order[:_MOST_COMPONENTS]).tolist()]
    note = f"One trial of each cell. {_shared(shown)}{cells_note}"
    if size > _MOST_COMPONENTS:
        note += f" Showing {_MOST_COMPONENTS} of {size} {kind}s."
    radius, box = control.get(f"{kind}_radius", np.inf), control.get(f"{kind}_box")
    if size == 1 and box is None:
        box = [[-radius, radius]]
    elif np.isfinite(radius):
        components.append(None)

    columns, keys = len(shown), panels.swept(shown)
    sheet = Sheet(
        title,
        note,
        len(components) * columns,
        columns=columns,
        size=(5.6 if columns == 1 else 3.0, 1.3),
        gap=(0.3, 0.18),
        headed=True,
    )
    for row, component in enumerate(components):
        strip = sheet.axes[row * columns : (row + 1) * columns]
        for axes, example in zip(strip, shown, strict=True):
            signal, target, limits = example[symbol], None, [radius]
            if component is None:
                values = np.linalg.norm(signal, axis=1)
            else:
                values, limits = signal[:, component], box[component] if box else []
                target = None if reference is None else reference[:, component]
            draw_signal(
                axes, example, values, limits=limits, reference=target, held=kind == "input"
            )
            axes.tick_params(labelleft=axes is strip[0], labelbottom=row == len(components) - 1)
        name = f"Norm of {symbol}" if component is None else f"{kind.title()} {component + 1}"
        strip[0].set_ylabel(name)
        share_y(strip)
    for top, bottom, example in zip(sheet.axes, sheet.axes[-columns:], shown, strict=False):
        heading = [panels.describe(example, keys[:3]), panels.describe(example, keys[3:])]
        heading[1] += f"{', ' if heading[1] else ''}trial {example['trial']}"
        top.set_title("\n".join(filter(None, heading)), size=SMALL, y=1)
        bottom.set_xlabel("Closed-loop step")
    sheet.add_legend()
    return sheet


def draw_set_volumes(axes: Axes, examples: Sequence[Row], both_sets: bool) -> None:
    for trials in panels.grouped(examples, ("cell",)):
        volumes = np.array([trial["set_log_volume"][:, 0] for trial in trials])
        low, median, high = np.quantile(volumes, [0.25, 0.5, 0.75], axis=0)
        style = line_style(trials[0]["method"], trials[0]["ellipsoid"], 2 * len(median))
        axes.fill_between(range(len(low)), low, high, color=style["color"], alpha=0.16, linewidth=0)
        axes.plot(median, label=panels.curve_label(trials[0], both_sets), **style)
    axes.set(xlabel="Closed-loop step", ylabel="Log volume of the set")
    whole_steps(axes)


def set_volume_sheet(title: str, examples: Sequence[Row]) -> Sheet:
    keys = panels.swept(examples, ("noise_radius", "steps", "tube"))
    both_sets = bool(panels.swept(examples, ["ellipsoid"]))
    # With update = "auto" the update follows from the kind of set, and needs no panel of its own.
    if any(panels.swept(group, ["update"]) for group in panels.grouped(examples, ["ellipsoid"])):
        keys.append("update")
    groups, left_out = panels.capped(panels.grouped(examples, keys), _MOST_PANELS, "panels")
    note = f"Median and quartiles of the trials that started, of the first {_TRIALS}. "
    sheet = Sheet(title, note + _shared(examples) + left_out, len(groups))
    for axes, group in zip(sheet.axes, groups, strict=True):
        draw_set_volumes(axes, group, both_sets)
        axes.set_title(panels.describe(group[0], keys), size=SMALL, y=1)
    share_y(sheet.axes)
    sheet.add_legend()
    return sheet


def _one_trial_each(examples: Sequence[Row]) -> tuple[list[Row], str]:
    """The same trial in as many cells as possible, so that they see the same noise."""
    cells, note = panels.capped(panels.grouped(examples, ["cell"]), _MOST_CELLS, "started cells")
    starts = Counter(example["trial"] for cell in cells for example in cell)
    return [min(cell, key=lambda e: (-starts[e["trial"]], e["trial"])) for cell in cells], note


def _shared(examples: Sequence[Row]) -> str:
    varying = panels.swept(examples)
    shared = panels.describe(examples[0], [k for k in panels.CELL_KEYS if k not in varying])
    return f"Throughout: {shared}." if shared else ""
