"""The chosen columns of a file, as every format's reader hands them over."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from jaxal.errors import InputError

LIMIT_BYTES = 500_000_000
LIMIT_ROWS = 5_000_000


@dataclass(frozen=True)
class TimeColumn:
    name: str
    # NaN where a row has no time.
    values: NDArray[np.float64]
    # A clock without a date starts again after this many seconds.
    wraps_after: float | None = None


@dataclass(frozen=True)
class LogTable:
    # The states, then the inputs, then the disturbances.
    values: NDArray[np.float64]
    names: tuple[tuple[str, ...], ...]
    time: TimeColumn | None
    # Where the user finds each row: "line" 12 of a text file, "row" 12 of a sheet.
    row_word: str
    row_numbers: NDArray[np.int64]
    warnings: tuple[str, ...] = ()
    # The row numbers at which the heading comes again. Each begins a new run.
    headings: tuple[int, ...] = ()


def check_row_count(path: Path, count: int) -> None:
    if count > LIMIT_ROWS:
        raise InputError(
            f"{path} has more than the limit of {LIMIT_ROWS:,} rows. Keep a part of it."
        )
