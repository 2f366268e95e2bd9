"""A finished or partial run, read from its folder."""

import csv
import io
import os
from pathlib import Path
from typing import Any

import pyarrow as pa

from jaxal.errors import InputError
from jaxal.spec.study_file import as_dict, load_study
from jaxal.study.folder import read_manifest
from jaxal.study.parts import scan_parts
from jaxal.study.summary import summarise
from jaxal.study.table import summary_text


class Results:
    """The results in a run's folder. Printing them gives the table that `jaxal run` shows.

    Attributes:
        folder: Where they are.
        study: The study, with every default filled in.
        manifest: Versions, device, times and counts of solver calls.
        summary: A dict per cell, with the columns of summary.csv.
        trials_done: How many trials each cell has; fewer than the study's if the run is partial.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self.manifest: dict[str, Any] = read_manifest(self.folder)
        study = load_study(self.folder / "study.toml")
        self.study: dict[str, Any] = as_dict(study)
        self._parts, _ = scan_parts(self.folder / "trials")
        self.summary: list[dict[str, Any]] = summarise(study, self._parts)
        self.trials_done: int = sum(len(part.trials) for part in self._parts)

    @property
    def partial(self) -> bool:
        return bool(self.trials_done < self.study["trials"])

    def trials(self, columns: list[str] | None = None, *, first: int | None = None) -> Any:
        """A pyarrow table with a row per cell and trial, ordered by cell and then trial.

        The column `cell` indexes `summary`. `first` keeps only that many trials of each cell.
        """
        tables, left = [], self.trials_done if first is None else first
        for part in self._parts:
            if left <= 0:
                break
            table = part.read(columns and list(dict.fromkeys([*columns, "cell", "trial"])))
            if missing := set(columns or []) - set(table.column_names):
                raise InputError(f"the run has no column {min(missing)}; see the study's `save`")
            tables.append(table.filter(table["trial"].to_numpy() < part.trials.start + left))
            left -= len(part.trials)
        if not tables:
            return pa.table({name: [] for name in columns or []})
        table = pa.concat_tables(tables).sort_by([("cell", "ascending"), ("trial", "ascending")])
        return table.select(columns) if columns else table

    def __repr__(self) -> str:
        return summary_text(self.study, self.summary)


def summary_csv(summary: list[dict[str, Any]]) -> str:
    """No cell holds a user's text, so none can be taken for a spreadsheet formula."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(summary[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(summary)
    return text.getvalue()
