"""Arrow columns from arrays with a row per trial. Rows that are not `present` become null."""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Mask = NDArray[np.bool_]


def numbers(values: Any, present: Mask | None = None) -> Any:
    return pa.array(np.asarray(values), mask=None if present is None else ~present)


def constant(value: str | float, count: int) -> Any:
    if isinstance(value, str):
        return pa.DictionaryArray.from_arrays(numbers(np.zeros(count, dtype=np.int8)), [value])
    return numbers(np.full(count, value))


def lists(values: Any, present: Mask | None = None) -> Any:
    """Each trial's array, flattened row by row."""
    present = np.ones(len(values), dtype=bool) if present is None else present
    offsets = np.append(0, np.cumsum(present)) * np.prod(np.shape(values)[1:], dtype=int)
    return pa.ListArray.from_arrays(
        numbers(offsets.astype(np.int32)), numbers(values[present].ravel()), mask=numbers(~present)
    )
