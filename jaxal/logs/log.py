"""One run of a plant, as it was measured."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Log:
    """A row per sample, with NaN for an empty cell."""

    states: NDArray[np.float64]
    inputs: NDArray[np.float64]
    disturbances: NDArray[np.float64]
    # True at k where row k + 1 really follows row k.
    joined: NDArray[np.bool_]
    # Of the states, the inputs and the disturbances.
    names: tuple[tuple[str, ...], ...]
    # Where the user finds each row: "line" 12 of "monday.csv".
    source: str
    row_word: str
    row_numbers: NDArray[np.int64]
    # The usual time between rows: seconds for clock times, otherwise the time column's unit.
    period: float | None = None
    warnings: tuple[str, ...] = ()
