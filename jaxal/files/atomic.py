"""Writing a file so that it is either whole or not there."""

import os
from pathlib import Path

from jaxal.errors import RunError

UNFINISHED_SUFFIX = ".unfinished"


def write_atomically(path: Path, content: bytes | memoryview | str) -> None:
    # The leading dot hides a half-written file from readers of Parquet folders.
    scratch = path.with_name(f".{path.name}.{os.getpid()}{UNFINISHED_SUFFIX}")
    try:
        with scratch.open("wb") as stream:
            stream.write(content.encode() if isinstance(content, str) else content)
            stream.flush()
            os.fsync(stream.fileno())
        scratch.replace(path)
    except OSError as error:
        raise RunError(
            f"could not write {path}: {error.strerror}. Nothing written before is lost; "
            "mend that and try again"
        ) from None
    finally:
        if scratch.exists():
            scratch.unlink()
