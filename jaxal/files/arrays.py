"""Named numeric arrays from .mat and .npz files. Nothing is ever unpickled."""

import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxal.errors import InputError
from jaxal.files.text import read_head, size_in_words

ARRAY_SUFFIXES = (".mat", ".npz")
_MAT_HEADER_BYTES = 128
_MAT_COMPRESSED = 15


@dataclass(frozen=True)
class ArrayFile:
    """A file's variables. A struct's fields are named `data.x`."""

    path: Path
    arrays: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    texts: dict[str, str] = field(default_factory=dict)
    # What each other variable is. It is an error only to ask for one.
    unusable: dict[str, str] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return [*self.arrays, *self.unusable]

    def numbers(self, name: str) -> NDArray[np.float64]:
        if name in self.unusable:
            raise InputError(
                f"{self.path}: {name} {self.unusable[name]}. Save it as an array of real numbers."
            )
        return self.arrays[name]


def read_arrays(path: Path, limit_bytes: int) -> ArrayFile:
    """Load a .mat or .npz file whose contents, unpacked, are within the limit."""
    head = read_head(path, limit_bytes, _MAT_HEADER_BYTES)
    suffix = path.suffix.lower()
    if suffix == ".mat" and head.startswith((b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave")):
        raise InputError(
            f"{path} is in MATLAB's v7.3 (HDF5) or Octave's own format, which jaxal does not "
            "read. Save it again with save('name.mat', '-v7')."
        )
    contents = ArrayFile(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            load = _mat_variables if suffix == ".mat" else _npz_variables
            for name, value in load(path, limit_bytes):
                _add(contents, name, value, limit_bytes)
    except InputError:
        raise
    except Exception as error:  # The loaders raise a dozen kinds on a damaged file.
        raise InputError(f"{path} is damaged, or is not a {suffix} file. Save it again.") from error
    return contents


def check_unpacked_size(path: Path, size: int, limit_bytes: int) -> None:
    if size > limit_bytes:
        raise InputError(
            f"{path} is too large: it unpacks to more than the limit of "
            f"{size_in_words(limit_bytes)}. Save only the data that you need."
        )


def _npz_variables(path: Path, limit_bytes: int) -> Iterator[tuple[str, Any]]:
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        check_unpacked_size(path, sum(member.file_size for member in members), limit_bytes)
        for member in members:
            with archive.open(member) as stream:
                if np.lib.format.read_magic(stream) == (1, 0):
                    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
                else:
                    shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
                check_unpacked_size(path, math.prod(shape) * dtype.itemsize, limit_bytes)
                stream.seek(0)
                value = None if dtype.hasobject else np.lib.format.read_array(stream)
            yield member.filename.removesuffix(".npy"), value


def _mat_variables(path: Path, limit_bytes: int) -> Iterator[tuple[str, Any]]:
    from scipy.io import loadmat

    _check_mat_size(path, limit_bytes)
    with path.open("rb") as stream:
        variables = loadmat(stream)
    for name in list(variables):
        if not name.startswith("__"):
            yield name, variables.pop(name)


def _check_mat_size(path: Path, limit_bytes: int) -> None:
    """A compressed variable does not state its size, so count it without keeping it."""
    with path.open("rb") as stream:
        byte_order = {b"IM": "<", b"MI": ">"}.get(stream.read(_MAT_HEADER_BYTES)[-2:])
        total = 0
        while byte_order and len(tag := stream.read(8)) == 8:
            kind, size = struct.unpack(f"{byte_order}II", tag)
            end = stream.tell() + size
            if kind == _MAT_COMPRESSED:
                inflater = zlib.decompressobj()
                while block := stream.read(min(1 << 14, end - stream.tell())):
                    total += len(inflater.decompress(block))
                    check_unpacked_size(path, total, limit_bytes)
            stream.seek(end)


def _add(contents: ArrayFile, name: str, value: Any, limit_bytes: int) -> None:
    if hasattr(value, "toarray"):
        _check_room(contents, value.shape, limit_bytes)
        value = value.toarray()
    if not isinstance(value, np.ndarray) or type(value).__name__.startswith("Matlab"):
        contents.unusable[name] = "is an object, such as a table or a model"
    elif value.dtype.names:
        for part in value.dtype.names:
            holds_one_array = value.size == 1 and value.dtype[part].hasobject
            column = value[part].item() if holds_one_array else value[part]
            _add(contents, f"{name}.{part}", column, limit_bytes)
    elif value.dtype.kind in "Mm":
        origin = np.datetime64(0, "s") if value.dtype.kind == "M" else np.timedelta64(0, "s")
        contents.arrays[name] = (value - origin) / np.timedelta64(1, "s")
    elif value.dtype.kind == "c" and value.imag.any():
        contents.unusable[name] = "holds complex numbers"
    elif value.dtype.kind in "biufc":
        _check_room(contents, value.shape, limit_bytes)
        contents.arrays[name] = np.asarray(value.real, dtype=np.float64)
    elif value.dtype.kind in "US":
        contents.unusable[name] = "holds text"
        if value.size == 1:
            contents.texts[name] = str(value.astype(str).item())
    else:
        contents.unusable[name] = "is a cell array or a struct array"


def _check_room(contents: ArrayFile, shape: tuple[int, ...], limit_bytes: int) -> None:
    held = sum(array.nbytes for array in contents.arrays.values())
    check_unpacked_size(contents.path, held + 8 * math.prod(shape), limit_bytes)
