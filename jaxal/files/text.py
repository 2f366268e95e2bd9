"""The one place that decodes users' text files."""

import codecs
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from jaxal.errors import InputError

_SAMPLE_BYTES = 1 << 16
# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "big5"]
_CONTROL_CHARACTER = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")


def read_text(path: Path, limit_bytes: int) -> str:
    """The whole of a text file in any usual encoding, with LF line ends."""
    with open_text(path, limit_bytes) as stream:
        # DOS ends a file with Ctrl-Z, and some editors add a mark to a file that has one.
        return stream.read().lstrip("\ufeff").rstrip("\x1a")


@contextmanager
def open_text(path: Path, limit_bytes: int) -> Iterator[TextIO]:
    """Like `read_text`, as a stream."""
    head = read_head(path, limit_bytes, _SAMPLE_BYTES)
    try:
        encoding = _marked_encoding(head) or _wide_encoding(head) or _narrow_encoding(path)
        if _CONTROL_CHARACTER.search(head.decode(encoding, "replace")):
            raise InputError(f"{path} is not a text file. Save it as UTF-8 text.")
        with path.open(encoding=encoding) as stream:
            yield stream
    except UnicodeError as error:
        raise InputError(
            f"{path} is cut short or mixes text encodings. Save it as UTF-8 text."
        ) from error
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error


def read_head(path: Path, limit_bytes: int, count: int) -> bytes:
    """The first bytes of a file, once it is known to be readable and within the limit."""
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path} is a folder. Name a file in it.")
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path} is a pipe or a device. Save the data to a file first.")
        if status.st_size > limit_bytes:
            raise InputError(
                f"{path} is too large: {size_in_words(status.st_size)}, "
                f"and the limit is {size_in_words(limit_bytes)}."
            )
        with path.open("rb") as stream:
            return stream.read(count)
    except FileNotFoundError as error:
        raise InputError(f"{path} does not exist. Check the name and the folder.") from error
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error


def size_in_words(size: int) -> str:
    return f"{size / 1e6:,.1f} MB".replace(".0 ", " ") if size >= 1e6 else f"{size:,} bytes"


def _marked_encoding(head: bytes) -> str | None:
    return next((name for mark, name in _BYTE_ORDER_MARKS if head.startswith(mark)), None)


def _wide_encoding(head: bytes) -> str | None:
    """Without a mark, UTF-16 and UTF-32 show by turning into mostly ASCII."""
    if b"\0" not in head:
        return None
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        text = head.decode(encoding, "replace")
        if 2 * sum("\t" <= character <= "~" for character in text) > len(text):
            return encoding
    return None


def _narrow_encoding(path: Path) -> str:
    decoder = codecs.getincrementaldecoder("utf-8")()
    with path.open("rb") as stream:
        while block := stream.read(_SAMPLE_BYTES):
            try:
                decoder.decode(block)
            except UnicodeDecodeError:
                return _code_page(block)
        if unfinished := decoder.getstate()[0]:
            return _code_page(unfinished)
    return "utf-8"


def _code_page(block: bytes) -> str:
    # A lone ° or é is too little for statistics, and is nearly always Western European.
    if re.search(rb"[\x80-\xff]{3}", block) and b"\0" not in block:
        from charset_normalizer import from_bytes

        sample = b"\n".join(line for line in block.splitlines() if not line.isascii())
        if (match := from_bytes(sample, cp_isolation=_CODE_PAGES).best()) is not None:
            return match.encoding
    return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", block) else "cp1252"
