"""Beyond the paper: the noise that `look-ahead` and `joint` stand, in short runs and long ones."""

import math
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxal
from paper.bench import METHODS, Bench, new_figure
from reporting.estimates import Cell, Estimate, share_with_gain
from reporting.tables import Entry

_EXAMPLES = Path(__file__).parents[1] / "examples"
_CURVES = {
    ("look-ahead", "joint"): "look-ahead, joint",
    ("look-ahead", "tight"): "look-ahead, tight",
    ("active", "joint"): "active, joint",
    ("prbs", "joint"): "prbs, joint",
    ("active", "ase"): "active, ase (the paper)",
    ("prbs", "ase"): "prbs, ase",
}
_DASHES = {"joint": "-", "tight": "--", "ase": ":"}
# With this many SDPs a default part holds a few trials, and screening it is mostly padding.
_CHUNK = 200
# These share their kernels with each other, and with the quick studies of the 747.
_QUICK = {"trials": 8, "explore.method": ["active", "look-ahead"], "explore.steps": 16}


def noise(bench: Bench) -> Iterator[Entry]:
    boeing = bench.run("reach", {}, quick=_QUICK | {"noise.radius": [0.2, 0.6]}, chunk=_CHUNK)
    figure, (axes,) = new_figure(
        "Boeing 747, 16 steps: a gain for every plant that fits the data", 1
    )
    for (method, ellipsoid), label in _CURVES.items():
        cells = _where(boeing, method=method, ellipsoid=ellipsoid)
        _curve(axes, cells, "noise_radius", label, _DASHES[ellipsoid])
    axes.set(xlabel="noise radius", ylabel="share of trials with a gain")
    _finish(bench, figure, "boeing747_reach")
    runs = {"747, 16 steps": boeing}

    integrator = {"A": [[1, 1], [0, 1]], "B": [[0.5], [1]]}
    others = {
        "quadruple_tank": (_example("quadruple_tank"), 18, 0.024),
        "batch_reactor": (_example("batch_reactor"), 18, 0.12),
        "double_integrator": (integrator, 9, 1.0),
    }
    for name, (plant, steps, least) in list(others.items())[: 1 if bench.quick else None]:
        radii = [round(least * 1.15**power, 4) for power in range(9)]
        runs[f"{name.replace('_', ' ')}, {steps} steps"] = bench.run(
            "reach",
            {},
            variant=name,
            overrides={"plant": plant, "explore.steps": steps, "noise.radius": radii},
            quick=_QUICK | {"noise.radius": radii[::8]},
            chunk=_CHUNK,
        )
    for name, results in runs.items():
        for found in results.threshold("noise_radius"):
            ends = (
                (found["low"], found["high"]) if math.isfinite(found["high"] - found["low"]) else ()
            )
            row, half = f"{name}, `{found['method']}`", Estimate(found["value"], *ends)
            yield Entry("reach", row, f"`{found['ellipsoid']}`", half, "#.3g")
        yield from _counts(name, results)


def long_runs(bench: Bench) -> Iterator[Entry]:
    results = bench.run("long_runs", {}, quick=_QUICK | {"explore.steps": [12, 16]})
    figure, (axes,) = new_figure("Boeing 747, noise radius 2.5, tight sets", 1)
    for method in reversed(results.study["explore"]["method"]):
        cells = _where(results, method=method)
        _curve(axes, cells, "steps", method, "-")
        for cell in cells:
            yield Entry("long-runs", f"`{method}`", f"{cell['steps']} steps", share_with_gain(cell))
    axes.set(xlabel="steps", ylabel="share of trials with a gain")
    axes.set_xticks(results.study["explore"]["steps"])
    _finish(bench, figure, "boeing747_long_runs")
    yield from _counts("747, long runs", results)


def _example(name: str) -> object:
    return tomllib.loads((_EXAMPLES / f"{name}.toml").read_text(encoding="utf-8"))["plant"]


def _where(results: jaxal.Results, **wanted: object) -> list[Cell]:
    return [cell for cell in results.summary if wanted.items() <= cell.items()]


def _counts(name: str, results: jaxal.Results) -> Iterator[Entry]:
    counts: Mapping[str, int] = {
        "sets": sum(cell["trials"] for cell in results.summary),
        "`undecided`": sum(cell["undecided"] for cell in results.summary),
        "without the true plant": results.trials(["holds_plant"])[0].to_pylist().count(False),
    }
    return (Entry("soundness", name, key, Estimate(count), ",d") for key, count in counts.items())


def _curve(axes: Axes, cells: Sequence[Cell], key: str, label: str, dashes: str) -> None:
    if not cells:
        return
    colour, marker = METHODS[cells[0]["method"]]
    x, share, low, high = zip(*((cell[key], *share_with_gain(cell)) for cell in cells), strict=True)
    fill = "full" if dashes == "-" else "none"
    axes.plot(x, share, color=colour, marker=marker, ls=dashes, fillstyle=fill, ms=5, label=label)
    axes.fill_between(x, low, high, color=colour, alpha=0.12, linewidth=0)


def _finish(bench: Bench, figure: Figure, name: str) -> None:
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside right center", frameon=False, handlelength=3)
    bench.save(figure, name)
