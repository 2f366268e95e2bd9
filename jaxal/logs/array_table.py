"""Read a log saved as variables in a .mat or .npz file."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxal.errors import InputError
from jaxal.files.arrays import ArrayFile, read_arrays
from jaxal.logs.columns import (
    LogRequest,
    column_number,
    find_time_column,
    listed,
    matching,
    refuse_repeats,
)
from jaxal.logs.options import option
from jaxal.logs.table import LIMIT_BYTES, LogTable, TimeColumn, check_row_count


@dataclass(frozen=True)
class _Choice:
    """A variable, or one column of it."""

    name: str
    matrix: NDArray[np.float64]
    column: int | None = None
    label: str | None = None


def read_array_table(request: LogRequest) -> LogTable:
    contents = read_arrays(request.path, LIMIT_BYTES)
    choices = [_choose(contents, wanted) for wanted in request.columns]
    first_input, first_time = len(request.groups[0]), sum(map(len, request.groups))
    count = _row_count(request, choices, range(first_input, first_time))
    check_row_count(request.path, count)

    columns = [_columns(request, choice, count) for choice in choices]
    keys = [(choice.name, i) for choice, found in zip(choices, columns, strict=True) for i in found]
    refuse_repeats(request.path, keys, [name for found in columns for name, _ in found.values()])
    *groups, times = (
        [column for found in part for column in found.values()]
        for part in (*request.grouped(columns), columns[first_time:])
    )
    measured = [column for group in groups for column in group]
    if len(times) > 1:
        raise InputError(
            f"{request.path}: {request.time} has {len(times)} columns. "
            f"Choose one for {option('time')}, such as {times[0][0]}."
        )
    values = np.full((count, len(measured)), np.nan)
    for index, (_, column) in enumerate(measured):
        values[: len(column), index] = column
    for name, column in measured + times:
        for row in np.flatnonzero(np.isinf(column))[:1]:
            raise InputError(
                f"{request.path}: sample {row + 1} of {name} is infinite. "
                "Correct it, or make it NaN to skip it."
            )
    return LogTable(
        values=values,
        names=tuple(tuple(name for name, _ in group) for group in groups),
        time=TimeColumn(*times[0]) if times else _guess_time(contents, choices, count),
        row_word="sample",
        row_numbers=np.arange(1, count + 1),
    )


def _choose(contents: ArrayFile, wanted: str) -> _Choice:
    if (number := column_number(wanted)) is not None:
        matrices = [name for name, array in contents.arrays.items() if array.squeeze().ndim == 2]
        if len(matrices) != 1:
            raise InputError(
                f"{contents.path}: a column number needs a file with a single matrix. "
                f"Choose by name, such as x or x[2], from: {_inventory(contents)}."
            )
        return _Choice(matrices[0], _matrix(contents, matrices[0]), number - 1, f"column {number}")
    indexed = re.fullmatch(r"(.+)[\[(]([0-9]{1,9})[\])]\s*", wanted)
    if indexed and wanted not in contents.names:
        name = _find_variable(contents, indexed[1])
        return _Choice(name, _matrix(contents, name), int(indexed[2]) - 1)
    name = _find_variable(contents, wanted)
    return _Choice(name, _matrix(contents, name))


def _find_variable(contents: ArrayFile, wanted: str) -> str:
    names = contents.names
    matches = matching(names, wanted) or matching([_field(name) for name in names], wanted)
    if len(matches) > 1:
        options = " or ".join(names[index] for index in matches)
        raise InputError(f'{contents.path}: "{wanted}" could be {options}. Give its exact name.')
    if not matches:
        raise InputError(
            f'{contents.path} has no variable "{wanted}". It holds: {_inventory(contents)}.'
        )
    return names[matches[0]]


def _matrix(contents: ArrayFile, name: str) -> NDArray[np.float64]:
    array = contents.numbers(name).squeeze()
    if array.ndim > 2 or array.size == 0:
        raise InputError(
            f"{contents.path}: {name} is {_size(array)}. Save it as a vector or a matrix."
        )
    return array if array.ndim == 2 else array.reshape(-1, 1)


def _row_count(request: LogRequest, choices: list[_Choice], inputs: range) -> int:
    """The length of the time axis: the longest that every variable has."""
    for count in sorted(choices[0].matrix.shape, reverse=True):
        if count > 1 and all(
            count in choice.matrix.shape
            or (index in inputs and count > 2 and count - 1 in choice.matrix.shape)
            for index, choice in enumerate(choices)
        ):
            # Two matrices of different lengths may still have the same number of columns.
            if count >= max(max(choice.matrix.shape) for choice in choices):
                return int(count)
            break
    sizes = {choice.name: f"{choice.name} is {_size(choice.matrix)}" for choice in choices}
    raise InputError(
        f"{request.path}: {', '.join(sizes.values())}. They need the same number of samples, "
        "two or more, though the inputs may have one fewer."
    )


def _columns(
    request: LogRequest, choice: _Choice, count: int
) -> dict[int, tuple[str, NDArray[np.float64]]]:
    """The name and values of each chosen column, by its index in the variable."""
    length = count if count in choice.matrix.shape else count - 1
    matrix = choice.matrix if len(choice.matrix) == length else choice.matrix.T
    width = matrix.shape[1]
    if choice.column is not None and not 0 <= choice.column < width:
        raise InputError(
            f"{request.path}: {choice.name} has no column {choice.column + 1}. "
            f"Its columns are 1 to {width}."
        )
    return {
        index: (
            choice.label or (choice.name if width == 1 else f"{choice.name}[{index + 1}]"),
            matrix[:, index],
        )
        for index in (range(width) if choice.column is None else [choice.column])
    }


def _guess_time(contents: ArrayFile, choices: list[_Choice], count: int) -> TimeColumn | None:
    taken = {choice.name for choice in choices}
    names = [
        name
        for name, array in contents.arrays.items()
        if name not in taken and array.squeeze().shape == (count,)
    ]
    index = find_time_column([_field(name) for name in names], [])
    if index is None:
        return None
    times = contents.arrays[names[index]].ravel()
    return TimeColumn(_field(names[index]), np.where(np.isinf(times), np.nan, times))


def _field(name: str) -> str:
    return name.rpartition(".")[2]


def _size(array: NDArray[np.float64]) -> str:
    return "×".join(map(str, array.shape)) or "1"


def _inventory(contents: ArrayFile) -> str:
    arrays = [f"{name} ({_size(array)})" for name, array in contents.arrays.items()]
    others = [f"{name} (not numbers)" for name in contents.unusable]
    return listed(arrays + others, 40) or "nothing"
