"""Read a log saved as an Excel workbook."""

import re
import zipfile
from collections.abc import Iterator, Sequence
from datetime import timedelta
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pyarrow as pa
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook

from jaxal.errors import InputError
from jaxal.files.arrays import check_unpacked_size
from jaxal.logs.builder import TableBuilder
from jaxal.logs.columns import Request
from jaxal.logs.layout import SAMPLE_ROWS, find_layout
from jaxal.logs.spelling import COMMENT_MARK, PADDING
from jaxal.logs.table import LIMIT_BYTES, Table

LIMIT_CELLS = 10_000_000
_BLOCK_ROWS = 20_000
_COMMENT = re.compile(COMMENT_MARK)


def read_sheet_table(request: Request) -> Table:
    """The first sheet that has the columns."""
    path = request.path
    try:
        _check_size(path)
        with path.open("rb") as stream, CalamineWorkbook.from_filelike(stream) as workbook:
            refusals = []
            for name in workbook.sheet_names:
                rows = _rows(workbook.get_sheet_by_name(name))
                sample = list(islice(rows, SAMPLE_ROWS))
                try:
                    layout = find_layout(request, [list(map(_spelled, row)) for row in sample])
                    builder = TableBuilder(request, layout, "row")
                except InputError as refusal:
                    refusals.append((len(sample), refusal))
                    continue
                if len(workbook.sheet_names) > 1:
                    builder.warn_once("sheet", f'Of several sheets, only "{name}" is read.')
                _add_rows(builder, chain(sample[layout.start :], rows), layout.start + 1)
                return builder.table()
    except (CalamineError, zipfile.BadZipFile, OSError) as error:
        raise InputError(
            f"{path} is damaged, has a password, or is not an .xlsx file. Save it again, or as CSV."
        ) from error
    # The longest sheet is the likeliest to be the log.
    nothing = (0, InputError(f"{path} has no sheets."))
    raise max(refusals, key=lambda refusal: refusal[0], default=nothing)[1]


def _check_size(path: Path) -> None:
    """A sheet is loaded whole, with every empty cell up to its furthest corner."""
    with zipfile.ZipFile(path) as archive:
        check_unpacked_size(path, sum(part.file_size for part in archive.infolist()), LIMIT_BYTES)
        for name in archive.namelist():
            if not name.startswith("xl/worksheets/"):
                continue
            with archive.open(name) as stream:
                corner = re.search(rb'dimension ref="\w+:([A-Z]+)(\d+)"', stream.read(4096))
            if corner is None:
                continue
            columns = sum(26**i * (letter - 64) for i, letter in enumerate(reversed(corner[1])))
            if columns * int(corner[2]) > LIMIT_CELLS:
                raise InputError(
                    f"{path} has a sheet that reaches {corner[1].decode()}{int(corner[2])}, "
                    f"past the limit of {LIMIT_CELLS:,} cells. Save the log as CSV."
                )


def _rows(sheet: CalamineSheet) -> Iterator[Sequence[object]]:
    """Rows from cell A1, so that numbers in options and messages are those that Excel shows."""
    if sheet.end is not None:
        for row in sheet.iter_rows():
            yield [*[""] * (sheet.end[1] + 1 - len(row)), *row]


def _add_rows(builder: TableBuilder, rows: Iterator[Sequence[object]], first_row: int) -> None:
    numbered = enumerate(rows, first_row)
    while block := list(islice(numbered, _BLOCK_ROWS)):
        cells, stored = {}, {}
        comments = [isinstance(row[0], str) and _COMMENT.match(row[0]) for _, row in block]
        for index in builder.columns:
            column = [
                "" if comment else row[index]
                for (_, row), comment in zip(block, comments, strict=True)
            ]
            numbers = [_stored_number(cell) for cell in column]
            stored[index] = np.array(numbers, dtype=np.float64)
            texts = [_spelled(c) if n is None else "" for c, n in zip(column, numbers, strict=True)]
            cells[index] = pa.array(texts, pa.string())
        builder.add(cells, np.array([number for number, _ in block]), stored)


def _stored_number(cell: object) -> float | None:
    if isinstance(cell, timedelta):
        return cell.total_seconds()
    return float(cell) if isinstance(cell, int | float) else None


def _spelled(cell: object) -> str:
    number = _stored_number(cell)
    return str(cell if number is None else number).strip(PADDING)
