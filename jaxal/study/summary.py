"""A row per cell, streamed over the parts."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxal.maths.status import Status
from jaxal.spec.cells import Cell, cells_of
from jaxal.spec.schema import Study
from jaxal.study.parts import Part

_Z95 = 1.959963984540054
_TOTALS = ("violations", "set_misses", "fallbacks")


def wilson(successes: int, trials: int) -> tuple[float, float]:
    """The 95% Wilson interval of a ratio."""
    centre = successes + _Z95**2 / 2
    half = _Z95 * math.sqrt(successes * (trials - successes) / trials + _Z95**2 / 4)
    low, high = ((centre + sign * half) / (trials + _Z95**2) for sign in (-1, 1))
    return (low if successes else 0.0), (high if successes < trials else 1.0)


class _Tally:
    def __init__(self) -> None:
        self.statuses = np.zeros(len(Status), dtype=int)
        self.sets = 0
        # Extended precision keeps the printed digits free of how trials were chunked.
        self.moments = np.zeros(3, dtype=np.longdouble)
        self.totals = dict.fromkeys(_TOTALS, 0)
        self.costs: list[NDArray[np.float64]] = []

    def add(self, columns: dict[str, NDArray[Any]]) -> None:
        self.statuses += np.bincount(columns["status"], minlength=len(Status))
        logs = columns["log_volume"][~np.isnan(columns["log_volume"])]
        self.sets += len(logs)
        with np.errstate(over="ignore"):
            self.moments += [v.sum(dtype=np.longdouble) for v in (np.exp(logs), logs, logs**2)]
        if "cost" in columns:
            self.costs.append(columns["cost"][~np.isnan(columns["cost"])])
            for name in _TOTALS:
                self.totals[name] += int(np.nansum(columns[name]))

    def row(self, cell: Cell, has_verdicts: bool) -> dict[str, Any]:
        count = {status: int(self.statuses[status]) for status in Status}
        trials = sum(count.values())
        decided = (trials - count[Status.DIVERGED] - count[Status.UNDECIDED]) * has_verdicts
        feasible = decided - count[Status.RANK_DEFICIENT] - count[Status.NO_GAIN]
        low, high = wilson(feasible, decided) if decided else (None, None)
        volume, mean, square = self.moments / self.sets if self.sets else (None, None, None)
        spread = None
        if self.sets > 1 and square is not None and mean is not None:
            spread = np.sqrt(max(square - mean * mean, 0) * self.sets / (self.sets - 1))
        row = {
            "trials": trials,
            "feasible_ratio": feasible / decided if decided else None,
            "feasible_low": low,
            "feasible_high": high,
            "undecided": count[Status.UNDECIDED],
            "volume_mean": volume,
            "log_volume_mean": mean,
            "log_volume_std": spread,
        }
        if cell.tube is not None:
            costs = np.concatenate([np.empty(0), *self.costs])
            row["started_ratio"] = len(costs) / trials if trials else None
            row["cost_median"] = np.median(costs) if len(costs) else None
            row |= self.totals
        row |= {status.label: number for status, number in count.items()}
        return cell.columns() | {name: _rounded(value) for name, value in row.items()}


def summarise(study: Study, parts: list[Part]) -> list[dict[str, Any]]:
    cells = cells_of(study)
    tallies = [_Tally() for _ in cells]
    names = ["log_volume", *(["cost", *_TOTALS] if study.control else [])]
    for part in parts:
        table = part.read(["status", *names], read_dictionary=["status"])
        columns = {name: table[name].to_numpy() for name in names}
        columns["status"] = np.concatenate([_codes(piece) for piece in table["status"].chunks])
        # A part holds its cells in order, each with every trial of its range.
        for index, tally in enumerate(tallies):
            rows = slice(index * len(part.trials), (index + 1) * len(part.trials))
            tally.add({name: values[rows] for name, values in columns.items()})
    return [t.row(cell, study.gain.lmi != "off") for cell, t in zip(cells, tallies, strict=True)]


def _codes(labels: Any) -> NDArray[np.intp]:
    codes = np.array([Status[label.upper()] for label in labels.dictionary.to_pylist()])
    return np.asarray(codes[labels.indices.to_numpy()])


def _rounded(value: Any) -> Any:
    return value if value is None or isinstance(value, int) else float(f"{float(value):.12g}")
