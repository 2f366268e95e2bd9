"""Read a log saved as text, a block of lines at a time."""

import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import TextIO

import numpy as np
from numpy.typing import NDArray

from jaxal.errors import InputError
from jaxal.files.text import open_text
from jaxal.logs.builder import TableBuilder
from jaxal.logs.columns import LogRequest
from jaxal.logs.grid import SPACES, Grid
from jaxal.logs.layout import SAMPLE_ROWS, Layout, find_layout, heading
from jaxal.logs.numbers import matches
from jaxal.logs.spelling import COMMENT_MARK, is_number, is_value, starts_as_value
from jaxal.logs.table import LIMIT_BYTES, LogTable

BLOCK_CHARACTERS = 1 << 21
_LONGEST_LINE = 1_000_000
_MOST_LINES_IN_A_CELL = 50
# Where two explain a file equally well, the earlier wins.
_SEPARATORS = (";", "|", ",", "\t", SPACES)
_SEPARATOR_LINE = re.compile(r'"?sep=([!-~\t ])"?[,;\t]*$', re.IGNORECASE | re.MULTILINE)
_COMMENT_LINE = re.compile(rf'\n *"?{COMMENT_MARK}(.*)')


def read_text_table(request: LogRequest) -> LogTable:
    with open_text(request.path, LIMIT_BYTES) as stream:
        blocks = _blocks(request.path, stream)
        head = next(blocks, "")
        if not head.strip():
            raise InputError(f"{request.path} is empty. Check that the export worked.")
        lines = head.split("\n", 2 * SAMPLE_ROWS)
        sample_text = "\n".join(lines[: 2 * SAMPLE_ROWS])
        declared = _SEPARATOR_LINE.match(head)
        separator = declared[1] if declared else _find_separator(sample_text)
        sample = Grid(sample_text, separator)
        rows = [sample.row(index) for index in range(len(sample.lines))[:SAMPLE_ROWS]]
        layout = find_layout(request, rows, spaced=separator == SPACES)
        builder = TableBuilder(request, layout, "line", commas_likely=separator == ";")

        same, labels = heading(rows, layout)
        texts = ("\n".join(lines[sample.lines[i] - 1 : sample.last_lines[i]]).strip() for i in same)
        details = [rf'"?{re.escape(label)}"?[\t{re.escape(separator)}].*' for label in labels]
        repeats = "|".join([*map(re.escape, texts), *details]) or "(?!)"
        again = re.compile(rf"\n[ \t]*(?:{repeats})[ \t]*(?=\n|$)")

        line = int(sample.lines[layout.start])
        for text in chain(["\n".join(lines[line - 1 :])], blocks):
            block = _without_headings(text, again, line, builder.headings)
            grid = Grid(_without_comments(block, separator, layout), separator, line)
            _refuse_swallowed_rows(request.path, grid, separator, layout)
            notes = _note_rows(request.path, grid, layout)
            if notes.any():
                builder.warn_once(
                    "notes", f"Line {grid.lines[notes][0]} is text, not a row of the table."
                )
            builder.add({index: grid.column(index, notes) for index in builder.columns}, grid.lines)
            line = grid.next_line
    return builder.table()


def _blocks(path: Path, stream: TextIO) -> Iterator[str]:
    """Pieces of the text that end where a row ends."""
    while block := stream.read(BLOCK_CHARACTERS):
        pieces, quotes = [block], block.count('"')
        for _ in range(_MOST_LINES_IN_A_CELL):
            pieces.append(stream.readline(_LONGEST_LINE))
            if len(pieces[-1]) == _LONGEST_LINE:
                raise InputError(
                    f"{path} has a line of over {_LONGEST_LINE:,} characters. "
                    "Save it with one sample per line."
                )
            quotes += pieces[-1].count('"')
            if quotes % 2 == 0:
                break
        block = "".join(pieces)
        if "\0" in block:
            raise InputError(
                f"{path} holds NUL bytes, as a crash while writing leaves. Delete those lines."
            )
        yield block.replace("\ufeff", "")  # files joined end to end keep their byte-order marks


def _find_separator(text: str) -> str:
    """The separator that leaves the most characters in cells that are numbers or times."""

    def score(separator: str) -> float:
        grid = Grid(text, separator)
        split_rows = np.flatnonzero(grid.lengths > 1)[-100:]
        cells = chain.from_iterable(grid.row(index)[:200] for index in split_rows)
        share = len(split_rows) and np.count_nonzero(grid.lengths > 1) / len(split_rows)
        total = share * sum(len(cell) for cell in cells if starts_as_value(cell))
        # Spaces also split notes such as "step 2", so they must win clearly.
        return float(0.75 * total if separator == SPACES else total)

    return max(_SEPARATORS, key=score)


def _without_headings(block: str, again: re.Pattern[str], line: int, found: list[int]) -> str:
    """Blank the lines that repeat the heading, and add their numbers to `found`."""
    counted = 0

    def blank(match: re.Match[str]) -> str:
        nonlocal line, counted
        line, counted = line + block.count("\n", counted, match.start()), match.start()
        found.append(line)
        return "\n" * match[0].count("\n")

    return again.sub(blank, "\n" + block)[1:]


def _without_comments(block: str, separator: str, layout: Layout) -> str:
    def replacement(comment: re.Match[str]) -> str:
        cells = comment[1].split(None if separator == SPACES else separator)
        # A row that was commented out is a missing sample: its neighbours must not be joined.
        was_row = len(cells) >= layout.least_cells and (
            2 * sum(is_value(cell.strip()) for cell in cells) > len(cells)
        )
        return "\n" + (separator.join(["NaN"] * layout.least_cells) if was_row else "")

    if not any(character in block for character in "#%/`"):
        return block
    block = _COMMENT_LINE.sub(replacement, "\n" + block)[1:]
    if separator == SPACES:
        block = re.sub(r"[ \t]# .*", "", block)
    return block if block.endswith("\n") else block + "\n"


def _refuse_swallowed_rows(path: Path, grid: Grid, separator: str, layout: Layout) -> None:
    """Two stray quotes would make one cell of all the rows between them."""
    for index in np.flatnonzero(grid.last_lines > grid.lines):
        for line in (line for cell in grid.row(index) for line in cell.split("\n")[1:]):
            cells = line.split(separator)
            numbers = sum(is_number(cell.strip()) for cell in cells)
            if len(cells) >= layout.least_cells and 2 * numbers >= layout.least_cells:
                raise InputError(
                    f"{path}, line {grid.lines[index]}: a quote opens and takes in the rows "
                    "below it. Close it or delete it."
                )


def _note_rows(path: Path, grid: Grid, layout: Layout) -> NDArray[np.bool_]:
    """Which rows are remarks, such as "End of log". Other misshapen rows are errors."""
    width = len(layout.names)
    short = grid.lengths < layout.least_cells
    if not short.any() and not (grid.lengths > width).any():
        return short
    # A remark after the last number may hold separators: it moves no number.
    remarks = matches(grid.column(layout.least_cells, short), r"^\pL")
    misshapen = (short & grid.filled_from(0)) | (grid.filled_from(width) & ~remarks)
    notes = short & matches(grid.column(0, ~misshapen), r"^(\pL|[*=<\[]|---)")
    for index in np.flatnonzero(misshapen & ~notes)[:1]:
        cure = (
            "It looks cut short: complete it or delete it."
            if short[index]
            else "Put quotes around any cell that holds the separator."
        )
        raise InputError(
            f"{path}, line {grid.lines[index]}: the table has {width} columns, "
            f"but this row has {grid.lengths[index]}. {cure}"
        )
    return notes
