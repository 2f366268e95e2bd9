"""Find the header and the start of the data among a table's first rows."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from jaxal.errors import InputError
from jaxal.logs.columns import LogRequest, column_number, find_time_column, matching
from jaxal.logs.spelling import COMMENT_MARK, is_date_or_time, is_text, is_value, starts_as_value

SAMPLE_ROWS = 500
_COMMENT = re.compile(COMMENT_MARK + r"\s*")
_UNIT = re.compile(
    r"[(\[].*[)\]]|[°º%-].{0,2}|deg.*|sec.*|units?|percent|[mµμk]?(s|m|V|A|W|Pa|N|Hz)|K|C|bar|rpm"
)


@dataclass(frozen=True)
class Layout:
    # One per column; "" where the file gives none.
    names: tuple[str, ...]
    # The indices of the header, -1 if there is none, and of the first row of data.
    header: int
    start: int
    # A row with fewer cells than this has lost some.
    least_cells: int
    clock_columns: tuple[int, ...]
    warnings: tuple[str, ...]


def find_layout(request: LogRequest, rows: Sequence[list[str]], *, spaced: bool = False) -> Layout:
    """`spaced` says that spaces separate the cells, so a name may have been split."""
    value_counts = [0 if _is_comment(row) else sum(map(starts_as_value, row)) for row in rows]
    votes: Counter[int] = Counter()
    for row, count in zip(rows, value_counts, strict=True):
        votes[len(row)] += count
    if not votes.total():
        raise InputError(f"{request.path} has no rows of numbers. Check that it is the log.")
    if len(rows) < 2:
        raise InputError(
            f"{request.path} has too few rows: one line. A step needs two; record more."
        )
    length = votes.most_common(1)[0][0]
    body = [row for row, n in zip(rows, value_counts, strict=True) if n and len(row) == length]
    shares = [sum(map(starts_as_value, cells)) for cells in zip(*body, strict=True)]
    numeric = [index for index, share in enumerate(shares) if 2 * share >= max(shares)]
    clocks = [i for i in numeric if 2 * sum(is_date_or_time(row[i]) for row in body) > shares[i]]

    header, names = _find_header(request, rows, numeric, length, spaced)
    start = next(
        (i for i in range(header + 1, len(rows)) if _is_data(rows[i], numeric, header >= 0)), None
    )
    if start is None:
        raise InputError(f"{request.path} has no rows of numbers below its header.")
    width = max(len(_trimmed(row)) for row in body)
    if spaced and len(names) == width - 1 and len(clocks) == 2 and clocks[1] == clocks[0] + 1:
        names.insert(clocks[0], "")  # One name for a date and a time.
    fits = len(names) == width if spaced else len(names) > numeric[-1]

    warnings = []
    if header < 0 and start + 1 < len(rows) and _numbers_its_columns(*rows[start : start + 2]):
        warnings.append("The first row counts 0, 1, … and is taken for a header.")
        header, start = start, start + 1
    mismatch = f"The header has {len(_trimmed(names))} names, but the rows have {width} cells"
    if names and not fits:
        if any(column_number(wanted) is None for wanted in request.columns):
            raise InputError(
                f"{request.path}: {mismatch.lower()}. Put quotes around any name or number "
                "that holds the separator, or choose the columns by number."
            )
        warnings.append(f"{mismatch}, so the names are not used.")
        names = []
    names = _trimmed(names)
    if len(names) > max(map(len, rows[start:])):
        warnings.append(f"{mismatch}. The names are matched from the left.")
    names += [""] * (width - len(names))
    return Layout(tuple(names), header, start, numeric[-1] + 1, tuple(clocks), tuple(warnings))


def heading(rows: Sequence[list[str]], layout: Layout) -> tuple[list[int], set[str]]:
    """What shows that another run begins: the indices of rows that would come again as they are,
    and the first cells of export details, such as "Started", whose values would differ."""
    above = [i for i, row in enumerate(rows[: layout.start]) if not _is_comment(row)]
    same = [i for i in above if any(map(is_text, rows[i]))] + [layout.header] * (layout.header >= 0)
    labels = {rows[i][0] for i in above if i < layout.header and is_text(rows[i][0])}
    # A table whose own rows begin with words could begin one with such a label.
    return same, labels - {layout.names[0]} if is_value(rows[layout.start][0]) else set()


def _find_header(
    request: LogRequest, rows: Sequence[list[str]], numeric: list[int], length: int, spaced: bool
) -> tuple[int, list[str]]:
    """The likeliest row of names and its index, or -1 if there is none."""
    wanted = [column for column in request.columns if column_number(column) is None]
    candidates: list[tuple[tuple[int, ...], int, list[str]]] = []
    data_rows = 0
    for index, row in enumerate(rows):
        comment = _is_comment(row)
        names = _names_in(row, length, spaced)
        found = sum(bool(matching(names, column)) for column in wanted)
        texts = [names[i] for i in numeric if i < len(names) and is_text(names[i])]
        values = sum(starts_as_value(names[i]) for i in numeric if i < len(names))
        if _is_data(row, numeric, below_header=False) and not found:
            # Export details such as "Gains,2,3" can look like data, but only for a few rows.
            data_rows += 1
            if data_rows > 20 or not (wanted or texts):
                break
            continue
        whole = len(names) > numeric[-1] and len(_trimmed(names)) <= length
        if not found and (len(texts) <= max(values, len(numeric) // 2) or (comment and not whole)):
            continue
        rank = (
            found,
            whole,
            find_time_column(names, []) is not None,
            2 * sum(bool(_UNIT.fullmatch(name)) for name in texts) <= len(texts),
            not comment,
            len(set(texts)),
            # A repeated header further down must not hide the rows above it.
            -data_rows,
        )
        candidates.append((rank, index, names))
    _, index, names = max(candidates, default=((), -1, []))
    return index, names


def _names_in(row: list[str], length: int, spaced: bool) -> list[str]:
    names = [" ".join(cell.split()) for cell in row]
    if _is_comment(row):
        names[0] = _COMMENT.sub("", names[0], count=1).strip('"')
        if spaced and not names[0]:
            del names[0]
        elif len(names) == 1 and len(names[0].split()) == length:
            return names[0].split()
    if not spaced:
        return names
    # Spaces also come before a unit or a number, as in "Heater 1 (%)".
    joined: list[str] = []
    for name in _trimmed(names):
        if joined and re.fullmatch(r"[(\[].*[)\]]|\d+", name) and joined[-1][:1].isalpha():
            joined[-1] += f" {name}"
        else:
            joined.append(name.rstrip(","))
    return _trimmed(names) if len(_trimmed(names)) == length else joined


def _is_data(row: list[str], numeric: list[int], below_header: bool) -> bool:
    if _is_comment(row) or (len(row) <= numeric[-1] and not below_header):
        return False
    cells = [row[index] for index in numeric if index < len(row)]
    values = sum(map(starts_as_value, cells))
    texts = [cell for cell in cells if is_text(cell) and not starts_as_value(cell)]
    if below_header and not any(map(_UNIT.fullmatch, texts)):
        return values > 0
    return values > 0 and values >= len(texts)


def _numbers_its_columns(row: list[str], next_row: list[str]) -> bool:
    """pandas heads a table that has no names with 0,1,2."""
    labels = row if row[0] else row[1:]
    counts_up = len(labels) > 1 and labels == [str(index) for index in range(len(labels))]
    return counts_up and not all(cell.lstrip("-").isdigit() for cell in next_row)


def _is_comment(row: list[str]) -> bool:
    return bool(row) and _COMMENT.match(row[0]) is not None


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((index + 1 for index, cell in enumerate(cells) if cell), default=0)]
