"""How small the learned set is: the scalar plant, and the tight set as data grow."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

import jaxal
from paper.bench import METHODS, Bench, new_figure
from reporting import estimates
from reporting.estimates import Cell
from reporting.tables import Entry

Sample = tuple[Cell, NDArray[np.float64]]

_STATISTICS = {"mean": estimates.mean, "median": estimates.median}


def scalar(bench: Bench) -> Iterator[Entry]:
    quick = {"trials": 8, "explore.method": "id-pe", "explore.steps": [2, 16]}
    volumes = [(c, np.exp(logs)) for c, logs in _log_volumes(bench.run("scalar", {}, quick=quick))]
    bench.save(_volume_figure(volumes), "scalar_volume")
    sets = {"trials": 1, "save": ["sets"], "explore.steps": [2, 4, 8, 16]}
    bench.run("scalar", {"ellipses": "scalar_sets"}, variant="sets", overrides=sets, quick=quick)
    for name, statistic in _STATISTICS.items():
        for cell, sample in volumes:
            if cell["steps"] in (2, 4, 16):
                row, column = f"{name}, `{cell['method']}`", f"{cell['steps']} steps"
                yield Entry("scalar", row, column, statistic(sample), "#.3g")


def tight_against_ase(bench: Bench) -> Iterator[Entry]:
    quick = {"trials": 8, "explore.method": "active", "explore.steps": [8, 16]}
    results = bench.run("tight_against_ase", {"volume": "tight_against_ase"}, quick=quick)
    for cell, logs in _log_volumes(results):
        if cell["steps"] in (8, 32, 128, 512):
            row = f"`{cell['method']}`, `{cell['ellipsoid']}`"
            yield Entry("tight", row, f"{cell['steps']} steps", estimates.mean(logs), ".1f")


def _log_volumes(results: jaxal.Results) -> list[Sample]:
    """Each cell, with the log volumes of its bounded sets."""
    logs = results.trials(["log_volume"])["log_volume"].to_numpy().reshape(len(results.summary), -1)
    return [(cell, row[~np.isnan(row)]) for cell, row in zip(results.summary, logs, strict=True)]


def _volume_figure(volumes: list[Sample]) -> Figure:
    """The paper plots the mean of the volume itself; a run's figure has the mean of its log."""
    trials = volumes[0][0]["trials"]
    figure, panels = new_figure(f"scalar: {trials} trials a cell, 95% intervals", 2, sharey=True)
    for axes, (name, statistic) in zip(panels, _STATISTICS.items(), strict=True):
        for method in dict.fromkeys(cell["method"] for cell, _ in volumes):
            curve = [(c["steps"], *statistic(v)) for c, v in volumes if c["method"] == method]
            steps, middle, low, high = np.array(curve, dtype=float).T
            colour, marker = METHODS[method]
            axes.fill_between(steps, low, high, color=colour, alpha=0.16, linewidth=0)
            axes.plot(steps, middle, color=colour, marker=marker, markersize=5.5, label=method)
        axes.set(xlabel="Exploring steps", ylabel=rf"{name.title()} volume $\mu_b$", yscale="log")
    panels[-1].legend(frameon=False)
    return figure
