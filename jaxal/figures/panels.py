"""Sorting a summary's rows into panels and curves, and naming them."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

Row = dict[str, Any]
Item = TypeVar("Item")

EXPLORING_KEYS = ("method", "ellipsoid", "noise_radius", "steps")
CELL_KEYS = (*EXPLORING_KEYS, "tube", "update")
AXIS_LABELS = {"method": "Method", "noise_radius": "Noise radius", "steps": "Exploring steps"}
_PHRASES = {
    "method": "{}",
    "ellipsoid": "{}",
    "noise_radius": "radius {:g}",
    "steps": "{} steps",
    "tube": "tube {}",
    "update": "update {}",
}


def values_of(rows: Iterable[Row], key: str) -> list[Any]:
    return list(dict.fromkeys(row.get(key) for row in rows))


def swept(rows: Sequence[Row], keys: Iterable[str] = CELL_KEYS) -> list[str]:
    return [key for key in keys if len(values_of(rows, key)) > 1]


def grouped(rows: Iterable[Row], keys: Sequence[str]) -> list[list[Row]]:
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return list(groups.values())


def describe(row: Row, keys: Iterable[str]) -> str:
    return ", ".join(_PHRASES[key].format(row[key]) for key in keys if key in row)


def describe_fixed(rows: Sequence[Row], keys: Sequence[str] = CELL_KEYS) -> str:
    """What all the rows share, as a sentence."""
    varying = swept(rows, keys)
    shared = describe(rows[0], [key for key in keys if key not in varying])
    return f"{shared}{'; ' if shared else ''}{rows[0]['trials']:,} trials a cell."


def curve_label(row: Row, both_sets: bool) -> str:
    return describe(row, ("method", "ellipsoid") if both_sets else ("method",))


def capped(items: Sequence[Item], most: int, noun: str) -> tuple[list[Item], str]:
    """At most `most` items, spread from first to last, and a note if some were left out."""
    if len(items) <= most:
        return list(items), ""
    chosen = [items[round(i * (len(items) - 1) / (most - 1))] for i in range(most)]
    return chosen, f" Showing {most} of {len(items):,} {noun}."
