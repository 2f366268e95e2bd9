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
from jaxal.logs.columns import LogRequest
from jaxal.logs.layout import SAMPLE_ROWS, find_layout, heading
from jaxal.logs.spelling import COMMENT_MARK, PADDING
from jaxal.logs.table import LIMIT_BYTES, LogTable

SheetRow = Sequence[object]
LIMIT_CELLS = 10_000_000
_BLOCK_ROWS = 20_000
_FILLED_CELL = re.compile(rb"""\sr=["']([A-Z]{1,9})(\d{1,9})["'][^>/]*>\s*<(?:\w+:)?(?:v|is|f)\b""")
_COMMENT = re.compile(COMMENT_MARK)


def read_sheet_table(request: LogRequest) -> LogTable:
    """The first sheet that has the columns."""
    path = request.path
    try:
        _check_size(path)
        with path.open("rb") as stream, CalamineWorkbook.from_filelike(stream) as workbook:
            refusals = []
            for name in workbook.sheet_names:
                rows = _rows(workbook.get_sheet_by_name(name))
                sample = list(islice(rows, SAMPLE_ROWS))
                texts = [list(map(_spelled, row)) for row in sample]
                try:
                    layout = find_layout(request, texts)
                    builder = TableBuilder(request, layout, "row")
                except InputError as refusal:
                    refusals.append((len(sample), refusal))
                    continue
                if len(workbook.sheet_names) > 1:
                    builder.warn_once("sheet", f'Of several sheets, only "{name}" is read.')
                same, labels = heading(texts, layout)
                body = enumerate(chain(sample[layout.start :], rows), layout.start + 1)
                _add_rows(builder, body, [sample[index] for index in same], labels)
                return builder.table()
    except (CalamineError, zipfile.BadZipFile, OSError) as error:
        raise InputError(
            f"{path} is damaged, has a password, or is not an .xlsx file. Save it again, or as CSV."
        ) from error
    # The longest sheet is the likeliest to be the log.
    nothing = (0, InputError(f"{path} has no sheets."))
    raise max(refusals, key=lambda refusal: refusal[0], default=nothing)[1]


def _check_size(path: Path) -> None:
    """A sheet is loaded whole, up to its furthest value. Its stated size may be far off."""
    with zipfile.ZipFile(path) as archive:
        check_unpacked_size(path, sum(part.file_size for part in archive.infolist()), LIMIT_BYTES)
        for name in archive.namelist():
            if not name.startswith("xl/worksheets/"):
                continue
            column, row, text = b"A", 1, b""
            with archive.open(name) as stream:
                while block := stream.read(1 << 22):
                    text = text[-500:] + block
                    letters, numbers = zip((column, row), *_FILLED_CELL.findall(text), strict=True)
                    column = max(set(letters), key=lambda name: (len(name), name))
                    row = max(map(int, set(numbers)))
            if row * sum(26**i * (c - 64) for i, c in enumerate(reversed(column))) > LIMIT_CELLS:
                raise InputError(
                    f"{path} has values out to {column.decode()}{row}, past the limit of "
                    f"{LIMIT_CELLS:,} cells. Clear any stray cell, or save the log as CSV."
                )


def _rows(sheet: CalamineSheet) -> Iterator[SheetRow]:
    """Rows from cell A1, so that numbers in options and messages are those that Excel shows."""
    if sheet.end is not None:
        for row in sheet.iter_rows():
            yield [*[""] * (sheet.end[1] + 1 - len(row)), *row]


def _add_rows(
    builder: TableBuilder,
    rows: Iterator[tuple[int, SheetRow]],
    headings: list[SheetRow],
    labels: set[str],
) -> None:
    while block := list(islice(rows, _BLOCK_ROWS)):
        cells, stored = {}, {}
        repeats = {number for number, row in block if row in headings or row[0] in labels}
        builder.headings += repeats
        block = [(number, row) for number, row in block if number not in repeats]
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
        builder.add(cells, np.array([number for number, _ in block], dtype=np.int64), stored)


def _stored_number(cell: object) -> float | None:
    if isinstance(cell, timedelta):
        return cell.total_seconds()
    return float(cell) if isinstance(cell, int | float) else None


def _spelled(cell: object) -> str:
    number = _stored_number(cell)
    return str(cell if number is None else number).strip(PADDING)
