"""Reading a study, applying overrides, and writing it back with everything filled in."""

import hashlib
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from jaxal.errors import InputError
from jaxal.files.text import read_text
from jaxal.spec.cells import cells_of
from jaxal.spec.checks import INPUT_SETS, check_input_choice
from jaxal.spec.control import check_control
from jaxal.spec.plants import BUILT_IN, resolve_plant, unpack_system
from jaxal.spec.schema import STUDY_FORMAT, Study
from jaxal.spec.values import definite, plain, validate

Source = str | os.PathLike[str] | Mapping[str, Any]

_LIMIT_BYTES = 5_000_000
# Overriding one key of a group removes the others, which would contradict it.
_RIVALS: dict[str, list[tuple[str, ...]]] = {
    "explore": [INPUT_SETS],
    "control": [("state_radius", "state_box"), ("input_radius", "input_box")],
    "plant": [("file", "A"), ("file", "B"), ("initial", "initial_std")],
}


def load_study(source: Source, overrides: Mapping[str, Any] | None = None) -> Study:
    """A checked study with its defaults and matrices filled in. Overrides have dotted keys."""
    if isinstance(source, Mapping):
        data, folder = plain(source), Path()
    elif isinstance(source, str | os.PathLike):
        data, folder = _read(Path(source)), Path(source).parent
    else:
        raise InputError("a study is the path of a TOML file, or a dict with the same keys")
    data["plant"] = unpack_system(data.get("plant", {}))
    for key, value in (overrides or {}).items():
        _override(data, key, plain(value))
        if key in ("plant", "plant.file"):
            folder = Path()
    data["plant"] = unpack_system(data["plant"])
    if isinstance(data.get("format"), int) and data["format"] != STUDY_FORMAT:
        raise InputError(
            f"the study has format {data['format']!r} and this version reads {STUDY_FORMAT}; "
            "upgrade jaxal"
        )
    return _resolve(validate(Study, data), folder)


def parse_override(text: str) -> tuple[str, Any]:
    """KEY=VALUE, where the value is TOML and a bare word is a string."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not key or not value:
        raise InputError(f"--set {text} is not KEY=VALUE; for example --set noise.radius=0.2")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        # A shell strips the quotes from ["a", "b"].
        if value[0] == "[" and value[-1] == "]" and not set("[]{}") & set(value[1:-1]):
            words = filter(str.strip, value[1:-1].split(","))
            return key, [parse_override(f"{key}={word}")[1] for word in words]
        return key, value


def as_dict(study: Study) -> dict[str, Any]:
    return study.model_dump(by_alias=True, exclude_none=True)


def as_toml(study: Study) -> str:
    return tomli_w.dumps(as_dict(study))


def fingerprint(study: Study) -> str:
    """Equal for studies that differ only in `trials`."""
    return hashlib.sha256(as_toml(study.model_copy(update={"trials": 1})).encode()).hexdigest()


def _read(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path, _LIMIT_BYTES))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}; `jaxal new FILE` writes an example"
        ) from None


def _override(data: dict[str, Any], key: str, value: Any) -> None:
    *tables, name = key.split(".")
    table = data
    for part in tables:
        table = table.setdefault(part, {})
        if not isinstance(table, dict):
            raise InputError(f"cannot set {key}: {part} is a value, not a table")
    stale = [k for group in _RIVALS.get(".".join(tables), []) if name in group for k in group]
    if key == "plant.name" and str(value) in BUILT_IN:
        stale += ["file", "A", "B", "discretise"]
    if key in ("plant.file", "plant.A", "plant.B") and str(table.get("name")) in BUILT_IN:
        stale.append("name")
    for rival in stale:
        table.pop(rival, None)
    table[name] = value


def _resolve(study: Study, folder: Path) -> Study:
    cells_of(study)
    plant = resolve_plant(study.plant, folder)
    states, inputs = np.shape(plant.B or [])
    weights = {
        "Q": definite("gain.Q", study.gain.Q, states).tolist(),
        "R": definite("gain.R", study.gain.R, inputs).tolist(),
    }
    if study.control is None and "trajectories" in study.save:
        raise InputError(
            'save = "trajectories" needs a [control] table; "data" keeps the exploring'
        )
    if study.control is not None and study.gain.lmi == "off":
        raise InputError('a [control] table needs a gain; set gain.lmi to "cvxpy" or "screened"')
    return study.model_copy(
        update={
            "save": sorted(set(study.save)),
            "plant": plant,
            "explore": check_input_choice(study.explore, inputs, "explore."),
            "gain": study.gain.model_copy(update=weights),
            "control": study.control and check_control(study.control, states, inputs),
        }
    )
