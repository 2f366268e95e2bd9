"""A plant's discrete-time matrices from a .json, .mat or .npz file."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from jaxal.errors import InputError
from jaxal.files.arrays import ARRAY_SUFFIXES, read_arrays
from jaxal.files.text import read_text

LIMIT_BYTES = 50_000_000


@dataclass(frozen=True)
class PlantFile:
    """x⁺ = A x + B u."""

    A: NDArray[np.float64]
    B: NDArray[np.float64]
    name: str | None


def read_plant_file(path: Path) -> PlantFile:
    if path.suffix.lower() in ARRAY_SUFFIXES:
        contents = read_arrays(path, LIMIT_BYTES)
        A, B = (contents.numbers(_find_key(path, contents.names, key)) for key in "AB")
        name: object = contents.texts.get("name")
    elif path.suffix.lower() == ".json":
        document = _read_json_object(path)
        A, B = (_json_matrix(path, key, document[_find_key(path, document, key)]) for key in "AB")
        name = document.get("name")
    else:
        raise InputError(f"{path}: a plant file's name must end in .json, .mat or .npz.")

    A = _checked_matrix(path, "A", A)
    # A flat B is a column, unless the plant has one state.
    B = _checked_matrix(path, "B", B[:, None] if B.ndim == 1 and len(A) > 1 else B)
    if A.shape[0] != A.shape[1]:
        raise InputError(
            f"{path}: A is {A.shape[0]}×{A.shape[1]}. It must be square, with a row per state."
        )
    if B.shape == (1, len(A)):  # How MATLAB and scipy.io.savemat store a flat vector.
        B = B.T
    if len(B) != len(A):
        cure = "Transpose it." if B.shape[1] == len(A) else "Give it a row per state."
        raise InputError(
            f"{path}: B is {B.shape[0]}×{B.shape[1]}, but A has {len(A)} states. {cure}"
        )
    return PlantFile(A, B, (name.strip() or None) if isinstance(name, str) else None)


def _find_key(path: Path, keys: Iterable[str], wanted: str) -> str:
    present = list(keys)
    if wanted in present:
        return wanted
    matches = [key for key in present if key.rpartition(".")[2].strip().upper() == wanted]
    if len(matches) > 1:
        raise InputError(f"{path}: {wanted} could be {' or '.join(matches)}. Keep only one.")
    if not matches:
        raise InputError(
            f"{path} has no {wanted}; it holds {', '.join(present[:20]) or 'nothing'}. "
            "Save the plant as two matrices named A and B."
        )
    return matches[0]


def _read_json_object(path: Path) -> dict[str, object]:
    def without_duplicates(pairs: list[tuple[str, object]]) -> dict[str, object]:
        found: dict[str, object] = {}
        for key, value in pairs:
            if key in found:
                raise InputError(f'{path}: the key "{key}" appears twice. Keep only one.')
            found[key] = value
        return found

    text = read_text(path, LIMIT_BYTES)
    if not text.strip():
        raise InputError(f"{path} is empty. Save the plant as two matrices named A and B.")
    try:
        document = json.loads(text, object_pairs_hook=without_duplicates, parse_int=float)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}, column {error.colno}: not valid JSON ({error.msg}). "
            "Use double quotes and decimal points, with no comments, trailing commas or ``` lines."
        ) from error
    except RecursionError as error:
        raise InputError(f"{path} is nested too deeply. A matrix is a list of rows.") from error
    if not isinstance(document, dict):
        raise InputError(f'{path} must hold one object, such as {{"A": [[0.9]], "B": [[1]]}}.')
    return document


def _json_matrix(path: Path, key: str, value: object) -> NDArray[np.float64]:
    entries = value if isinstance(value, list) else [value]
    rows = [entry if isinstance(entry, list) else [entry] for entry in entries]
    for row_number, row in enumerate(rows, 1):
        if len(row) != len(rows[0]):
            raise InputError(
                f"{path}: row {row_number} of {key} has length {len(row)}, but row 1 has length "
                f"{len(rows[0])}. Give every row the same length."
            )
        for column_number, entry in enumerate(row, 1):
            if not isinstance(entry, float):
                raise InputError(
                    f"{path}: {key}, row {row_number}, column {column_number} is "
                    f"{json.dumps(entry, ensure_ascii=False)[:40]}. Write a number, without quotes."
                )
    matrix = np.array(rows, dtype=np.float64)
    return matrix if any(isinstance(entry, list) for entry in entries) else matrix.ravel()


def _checked_matrix(path: Path, key: str, values: NDArray[np.float64]) -> NDArray[np.float64]:
    if values.size == 0:
        raise InputError(f"{path}: {key} is empty. Give it a row per state.")
    if values.ndim > 2:
        raise InputError(f"{path}: {key} has {values.ndim} dimensions. Save it as a matrix.")
    matrix = np.array(values, ndmin=2, order="C")
    for row, column in np.argwhere(~np.isfinite(matrix))[:1]:
        raise InputError(
            f"{path}: {key}, row {row + 1}, column {column + 1} is {matrix[row, column]}. "
            "Write a finite number."
        )
    return matrix
