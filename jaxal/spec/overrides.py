"""Setting a study's dotted keys, for an override or for a cell of a sweep."""

import tomllib
from collections.abc import Mapping
from typing import Any

from jaxal.errors import InputError
from jaxal.spec.checks import INPUT_SETS
from jaxal.spec.plants import BUILT_IN
from jaxal.spec.toml_text import repaired_numbers

Keys = dict[str, Any]

PLANT_SOURCES = ("file", "A", "B", "random", "discretise")
# Setting one key of a group removes the others, which would contradict it.
_RIVALS: dict[str, list[tuple[str, ...]]] = {
    "explore": [INPUT_SETS],
    "control": [("state_radius", "state_box"), ("input_radius", "input_box")],
    "plant": [("file", "A", "random"), ("file", "B", "random")],
}


def parse_override(text: str) -> tuple[str, object]:
    """KEY=VALUE, where the value is TOML and a bare word is a string."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not key or not value:
        raise InputError(f"--set {text} is not KEY=VALUE; for example --set noise.radius=0.2")
    key = key.replace('"', "")
    for spelling in (value, repaired_numbers(value)):
        try:
            return key, tomllib.loads(f"value = {spelling}")["value"]
        except (ValueError, RecursionError):
            continue
    # A shell strips the quotes from ["a", "b"].
    if value[0] == "[" and value[-1] == "]" and not set("[]{}") & set(value[1:-1]):
        words = filter(str.strip, value[1:-1].split(","))
        return key, [parse_override(f"{key}={word}")[1] for word in words]
    return key, value


def with_key(data: Mapping[str, Any], key: str, value: object) -> Keys:
    """A copy of `data` in which `key` has this value, and nothing contradicts it."""
    changed = table = dict(data)
    path = key.split(".")
    for depth, name in enumerate(path):
        for rival in rivals(".".join(path[: depth + 1]), value, table):
            table.pop(rival, None)
        if depth == len(path) - 1:
            table[name] = value
        elif isinstance(inner := table.get(name, {}), dict):
            table[name] = dict(inner)
            table = table[name]
        else:
            raise InputError(f"cannot set {key}: {name} is a value, not a table")
    return changed


def rivals(key: str, value: object, table: Mapping[str, object]) -> list[str]:
    """The other names in `key`'s table that cannot stand beside it."""
    parent, _, name = key.rpartition(".")
    names = [rival for group in _RIVALS.get(parent, []) if name in group for rival in group]
    if key == "plant.name" and str(value) in BUILT_IN:
        names += PLANT_SOURCES
    elif key == "plant.random":
        names += ["discretise"]
    if parent == "plant" and name in PLANT_SOURCES[:-1] and str(table.get("name")) in BUILT_IN:
        names += ["name"]
    return [rival for rival in names if rival != name]
