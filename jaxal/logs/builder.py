"""Collect the chosen columns of a text file or a sheet, block by block."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from jaxal.errors import InputError
from jaxal.logs.clock import ClockReader
from jaxal.logs.columns import (
    LogRequest,
    find_column,
    find_time_column,
    matching,
    may_be_temperature,
    refuse_repeats,
)
from jaxal.logs.layout import Layout
from jaxal.logs.numbers import evident_mark, parse_numbers, reads_both_ways
from jaxal.logs.options import option
from jaxal.logs.spelling import is_number
from jaxal.logs.table import LogTable, TimeColumn, check_row_count

_MARK_NAMES = {".": "point", ",": "comma"}


class TableBuilder:
    def __init__(
        self, request: LogRequest, layout: Layout, row_word: str, *, commas_likely: bool = False
    ) -> None:
        """`commas_likely` makes 1.234 as ambiguous as 1,234, as it is between semicolons."""
        self._request = request
        self._row_word = row_word
        self._names = layout.names
        self._doubtful_marks = ",." if commas_likely else ","
        self._mark = request.decimal
        self._warnings = {message: message for message in layout.warnings}
        self._blocks: list[NDArray[np.float64]] = []
        self._times: list[NDArray[np.float64]] = []
        self._row_numbers: list[NDArray[np.int64]] = []

        chosen = [find_column(request.path, layout.names, name) for name in request.columns]
        refuse_repeats(request.path, chosen, [self._label(index) for index in chosen])
        self._measured = chosen[: sum(map(len, request.groups))]
        self._time = chosen[-1] if request.time is not None else _guess_time(layout, chosen)
        self._clock = ClockReader() if self._time in layout.clock_columns else None
        self.headings: list[int] = []
        # The columns whose cells `add` needs.
        self.columns = self._measured + ([] if self._time is None else [self._time])

    def add(
        self,
        cells: Mapping[int, pa.Array],
        row_numbers: NDArray[np.int64],
        stored: Mapping[int, NDArray[np.float64]] | None = None,
    ) -> None:
        """Take a block of rows. `stored` has the numbers that a sheet holds as numbers."""
        self._row_numbers.append(row_numbers)
        check_row_count(self._request.path, sum(map(len, self._row_numbers)))
        self._settle_mark(cells)
        parsed = {}
        for index in self.columns:
            if index == self._time and self._clock:
                unreadable = self._clock.add(cells[index])
            else:
                values, unreadable = parse_numbers(cells[index], self._mark or ".")
                parsed[index] = values if stored is None else np.fmin(values, stored[index])
            if unreadable.any():
                self._report(index, cells[index], unreadable)
        self._blocks.append(np.column_stack([parsed[index] for index in self._measured]))
        if self._time in parsed:
            self._times.append(parsed[self._time])

    def warn_once(self, topic: str, message: str) -> None:
        self._warnings.setdefault(topic, message)

    def table(self) -> LogTable:
        time = None
        if self._time is not None:
            name = self._label(self._time)
            clock = self._clock
            time = clock.column(name) if clock else TimeColumn(name, np.concatenate(self._times))
        return LogTable(
            values=np.concatenate(self._blocks),
            names=self._request.grouped([self._label(index) for index in self._measured]),
            time=time,
            row_word=self._row_word,
            row_numbers=np.concatenate(self._row_numbers),
            warnings=tuple(self._warnings.values()),
            headings=tuple(self.headings),
        )

    def _settle_mark(self, cells: Mapping[int, pa.Array]) -> None:
        if self._request.decimal is not None:
            return
        self._mark = self._mark or evident_mark(list(cells.values()))
        doubtful = {".": ",", ",": ".", None: self._doubtful_marks}[self._mark]
        for character in doubtful:
            for index in self.columns:
                if not (either := reads_both_ways(cells[index], character)).any():
                    continue
                place = self._place(index, cells[index], either)
                if self._mark is None:
                    raise InputError(
                        f"{self._request.path}, {place} is ambiguous: the "
                        f"{_MARK_NAMES[character]} may mark decimals or thousands. "
                        f"Give {option('decimal', 'comma')} or {option('decimal', 'point')}."
                    )
                self.warn_once(
                    "thousands",
                    f"In {place} is read as thousands, since other cells have a decimal "
                    f"{_MARK_NAMES[self._mark]}. Confirm or change that with {option('decimal')}.",
                )

    def _report(self, index: int, cells: pa.Array, unreadable: NDArray[np.bool_]) -> None:
        place = self._place(index, cells, unreadable)
        if index == self._time and self._request.time is None:
            # Nobody asked for this column, so it must not stop the fit.
            if not may_be_temperature(self._label(index)):
                self.warn_once("time", f"In {place} is not a time, so a gap there may go unseen.")
            return
        cell = cells[int(unreadable.argmax())].as_py()
        if matching(self._names, cell):
            problem = "is in a header unlike the first. Make them alike, or save each run apart."
        elif index == self._time and self._clock:
            problem = "is not a time. Write it like 13:45:00 or 2024-01-31 13:45:00."
        elif _has_other_mark(cell, self._mark or "."):
            problem = (
                f"does not fit the decimal {_MARK_NAMES[self._mark or '.']} that the file is "
                f"read with. Use one decimal mark throughout, and give it with {option('decimal')}."
            )
        else:
            problem = "is not a finite number. Correct it, or empty the cell to skip it."
        raise InputError(f"{self._request.path}, {place} {problem}")

    def _place(self, index: int, cells: pa.Array, flagged: NDArray[np.bool_]) -> str:
        row = int(flagged.argmax())
        name = f" ({self._names[index]})" if self._names[index] else ""
        cell = " ".join(cells[row].as_py()[:40].split())
        return f'{self._row_word} {self._row_numbers[-1][row]}, column {index + 1}{name}: "{cell}"'

    def _label(self, index: int) -> str:
        name = self._names[index]
        return name if name and self._names.count(name) == 1 else f"column {index + 1}"


def _guess_time(layout: Layout, taken: list[int]) -> int | None:
    named = find_time_column(layout.names, taken)
    clocks = [index for index in layout.clock_columns if index not in taken]
    if not clocks or (named is not None and not may_be_temperature(layout.names[named])):
        return named
    return clocks[-1]  # Where date and time have a column each, the time comes second.


def _has_other_mark(cell: str, mark: str) -> bool:
    return is_number(cell) and ("," if mark == "." else ".") in cell
