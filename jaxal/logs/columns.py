"""Find the columns that the user asked for."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TypeVar

from jaxal.errors import InputError

Item = TypeVar("Item")
_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\]|\{[^{}]*\})$")
_TIME_UNIT = r"(s|secs?|seconds|ms|millis|milliseconds|us|μs|ns|min|minutes|h|hours)"
# The likeliest names come first.
_TIME_NAMES = (
    rf"(time|time.?stamp|date.?time|zeit|uhrzeit|temps|tiempo|время|时间|時間)(\W*_?{_TIME_UNIT})?",
    rf"((elapsed|relative|unix|utc|local).?time|time.?(elapsed|utc)|elapsed)(\W*_?{_TIME_UNIT})?",
    rf"tout|t[\W_]+{_TIME_UNIT}|seconds|millis|t",
)


@dataclass(frozen=True)
class LogRequest:
    """What to read. A column is a name, or a number from 1."""

    path: Path
    groups: tuple[tuple[str, ...], ...]  # the states, the inputs and the disturbances
    time: str | None
    decimal: str | None

    @property
    def columns(self) -> tuple[str, ...]:
        return sum(self.groups, ()) + (() if self.time is None else (self.time,))

    def grouped(self, items: Sequence[Item]) -> tuple[tuple[Item, ...], ...]:
        """An item for each of `columns`, split as the groups are."""
        rest = iter(items)
        return tuple(tuple(islice(rest, len(group))) for group in self.groups)


def column_number(wanted: str) -> int | None:
    return int(wanted) if re.fullmatch(r"\s*[0-9]{1,9}\s*", wanted) else None


def matching(names: Sequence[str], wanted: str) -> list[int]:
    """The names that match best: exactly, in another case, or without their unit."""
    if not (wanted := wanted.strip().strip("\"'").strip()):
        return []
    folded = _fold(wanted)
    for hits in (
        [name == wanted for name in names],
        [_fold(name) == folded for name in names],
        [_UNIT.sub("", name) == wanted for name in names],
        [_UNIT.sub("", _fold(name)) == folded for name in names],
    ):
        if any(hits):
            return [index for index, hit in enumerate(hits) if hit]
    return []


def find_column(path: Path, names: Sequence[str], wanted: str) -> int:
    """The index of one column. A column without a name has "" in `names`."""
    number = column_number(wanted)
    matches = matching(names, wanted) if number is None else [number - 1]
    if len(matches) > 1:
        raise InputError(
            f'{path}: "{wanted}" could be '
            + " or ".join(f"column {index + 1} ({names[index]})" for index in matches[:5])
            + ". Choose it by number."
        )
    if matches and 0 <= matches[0] < len(names):
        return matches[0]
    if not any(names):
        raise InputError(
            f'{path} has no column "{wanted}". No header names its columns, '
            f"so choose them by number, from 1 to {len(names)}."
        )
    present = [f"{index} {name or '(no name)'}" for index, name in enumerate(names, 1)]
    raise InputError(f'{path} has no column "{wanted}". Its columns are: {listed(present, 40)}.')


def find_time_column(names: Sequence[str], taken: Sequence[int]) -> int | None:
    for pattern in _TIME_NAMES:
        for index, name in enumerate(names):
            if index not in taken and re.fullmatch(pattern, _UNIT.sub("", _fold(name))):
                return index
    return None


def may_be_temperature(time_name: str) -> bool:
    return _UNIT.sub("", _fold(time_name)) in ("t", "tout")


def refuse_repeats(path: Path, chosen: Sequence[object], labels: Sequence[str]) -> None:
    for position, column in enumerate(chosen):
        if column in chosen[:position]:
            raise InputError(
                f"{path}: {labels[position]} is chosen twice. Use each column once, in one role."
            )


def listed(items: Sequence[object], most: int, total: int | None = None) -> str:
    rest = (len(items) if total is None else total) - most
    return ", ".join(map(str, items[:most])) + (f" and {rest:,} more" if rest > 0 else "")


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().strip("\"' ").split())
