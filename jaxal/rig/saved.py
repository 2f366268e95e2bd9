"""The file of a saved explorer or controller: a .npz of arrays and one JSON text. No pickle."""

import contextlib
import dataclasses
import io
import json
import os
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxal.errors import InputError
from jaxal.files.atomic import write_atomically
from jaxal.rig.frame import Frame

LEARNER_FORMAT = 2
_HEADER = "jaxal"
_LIMIT_BYTES = 2_000_000_000


def save(
    path: str | os.PathLike[str],
    kind: str,
    frame: Frame,
    header: dict[str, Any],
    arrays: dict[str, Any],
) -> None:
    path = Path(path)
    if path.exists() and path.stat().st_size and not _is_saved_learner(path):
        raise InputError(f"{path} exists and is not a saved learner; choose another name")
    header = {"format": LEARNER_FORMAT, "kind": kind, "frame": dataclasses.asdict(frame), **header}
    arrays = {name: value for name, value in arrays.items() if value is not None}
    content = io.BytesIO()
    np.savez(content, allow_pickle=False, **arrays, **{_HEADER: np.array(json.dumps(header))})
    write_atomically(path, content.getbuffer())


@contextlib.contextmanager
def load(
    path: str | os.PathLike[str], kind: str
) -> Iterator[tuple[Frame, dict[str, Any], dict[str, Any]]]:
    """Yield the frame, header and arrays. A part that is missing or misshapen is reported."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _LIMIT_BYTES:
                raise InputError(f"{path} is past the limit of 2 GB; it is not a saved {kind}")
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file)
        header = json.loads(str(arrays.pop(_HEADER)))
        if header["format"] not in range(1, LEARNER_FORMAT + 1):
            raise InputError(
                f"{path} has format {header['format']!r} and this version reads up to "
                f"{LEARNER_FORMAT}; upgrade jaxal"
            )
        if header["kind"] != kind:
            raise InputError(f"{path} holds a saved {header['kind']}; load it with that class")
        fields = {k: tuple(v) if isinstance(v, list) else v for k, v in header["frame"].items()}
        if header["format"] == 1:
            fields["output_names"] = fields.pop("state_names")
        frame = Frame(**fields)  # type: ignore[arg-type]
        if header["format"] == 1 and kind == "explorer":
            _migrate_explorer(frame, header, arrays)
        yield frame, header, arrays
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError):
        raise InputError(f"{path} is damaged, or is not a saved {kind}; use another copy") from None


def _migrate_explorer(frame: Frame, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Format 1 had no lags, and kept no step that it had left out."""
    resting = np.append(arrays.pop("last_state"), np.full(frame.inputs, np.nan))
    arrays["history"], arrays["rows"] = arrays.pop("pending", resting), np.arange(len(arrays["H"]))
    arrays |= {f"memory.{k}": arrays.pop(k) for k in ("unseen", "whitener", "total_weight")}
    header |= {"row": len(arrays["H"]), "outliers": []}


def _is_saved_learner(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return f"{_HEADER}.npy" in archive.namelist()
    except (zipfile.BadZipFile, OSError):
        return False
