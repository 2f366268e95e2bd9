"""Split a block of text into rows and cells, without a Python object per cell."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxal.logs.spelling import PADDING

# As a separator, a space stands for any run of spaces and tabs.
SPACES = " "
_NEWLINE, _QUOTE, _SPACE, _TAB = b'\n" \t'


class Grid:
    """The rows of some whole lines of text. A line with nothing on it is not a row."""

    def __init__(self, text: str, separator: str, first_line: int = 1) -> None:
        raw = text.encode() + (b"" if text.endswith("\n") else b"\n")
        data = np.frombuffer(raw, np.uint8).copy()
        newlines = np.flatnonzero(data == _NEWLINE)
        ends = _cell_ends(data, separator)
        if _QUOTE in raw:
            ends = ends[np.searchsorted(_enclosing_quotes(raw, separator), ends) % 2 == 0]
        last_cells = np.flatnonzero(data[ends] == _NEWLINE)
        data[ends] = _SPACE
        offsets = np.concatenate([[0], ends + 1]).astype(np.int32)
        cells = pa.StringArray.from_buffers(len(ends), pa.py_buffer(offsets), pa.py_buffer(data))
        self._cells = pc.utf8_trim(cells, PADDING)
        self._filled = pc.binary_length(self._cells).to_numpy() > 0

        first_cells = np.concatenate([[0], last_cells[:-1] + 1])
        is_row = (last_cells > first_cells) | self._filled[first_cells]
        self._first = first_cells[is_row]
        self.lengths: NDArray[np.int64] = (last_cells - first_cells + 1)[is_row]
        self.lines: NDArray[np.int64] = first_line + np.searchsorted(newlines, offsets[self._first])
        self.last_lines = first_line + np.searchsorted(newlines, ends[last_cells[is_row]])
        self.next_line = first_line + len(newlines)

    def column(self, index: int, skipped: NDArray[np.bool_]) -> pa.Array:
        """A column's cells: empty in the skipped rows, and in those that end before it."""
        positions = pa.array(self._first + index, mask=skipped | (self.lengths <= index))
        return self._cells.take(positions).fill_null("")

    def filled_from(self, index: int) -> NDArray[np.bool_]:
        """Which rows hold something in this column or a later one."""
        counts = np.concatenate([[0], np.cumsum(self._filled)])
        starts = self._first + np.minimum(index, self.lengths)
        return np.asarray(counts[self._first + self.lengths] > counts[starts])

    def row(self, index: int | np.intp) -> list[str]:
        cells = self._cells.slice(self._first[index], self.lengths[index])
        return [cell.replace('""', '"') for cell in cells.to_pylist()]


def _cell_ends(data: NDArray[np.uint8], separator: str) -> NDArray[np.intp]:
    ends = data == _NEWLINE
    if separator == SPACES:
        blank = (data == _SPACE) | (data == _TAB)
        ends[1:] |= blank[1:] & ~(blank | ends)[:-1]
    else:
        ends |= data == ord(separator)
    return np.flatnonzero(ends)


def _enclosing_quotes(raw: bytes, separator: str) -> NDArray[np.intp]:
    """Where quoted cells open and close. The quote in `5" pipe` is only a character."""
    data = np.frombuffer(raw, np.uint8)
    quotes = np.flatnonzero(data == _QUOTE)
    neighbours = np.concatenate([data[quotes[::2] - 1], data[quotes[1::2] + 1]])
    edges = [_NEWLINE, _QUOTE, _SPACE, ord(separator)]
    if len(quotes) % 2 == 0 and np.isin(neighbours, edges).all():
        return quotes
    edge = re.escape(separator).encode() + b"\n"
    quoted = re.compile(rb'(?<![^%b]) *+("(?:[^"]++|"")*+") *(?=[%b])' % (edge, edge))
    spans = [(match.start(1), match.end(1) - 1) for match in quoted.finditer(raw)]
    return np.array(spans, dtype=np.intp).ravel()
