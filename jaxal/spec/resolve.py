"""Checks a study that sweeps nothing but its list keys, and fills in what depends on the plant."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxal.errors import InputError
from jaxal.spec.checks import check_input_choice
from jaxal.spec.control import check_control
from jaxal.spec.plants import resolve_plant
from jaxal.spec.schema import LIST_KEYS, UNSWEPT_KEYS, Study
from jaxal.spec.values import definite, validate, vector
from jaxal.spec.weights import semidefinite


def validated(data: Mapping[str, Any]) -> Study:
    return validate(Study, data, _misplaced_list)


def resolved(study: Study, folder: Path) -> Study:
    plant = resolve_plant(study.plant, folder)
    states, inputs = plant.size
    weights = {
        "Q": semidefinite("gain.Q", study.gain.Q, states).tolist(),
        "R": definite("gain.R", study.gain.R, inputs).tolist(),
    }
    if study.noise.scale is not None:
        vector("noise.scale", study.noise.scale, states, "state")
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


def _misplaced_list(key: str, value: object) -> str | None:
    """What someone may have meant by a list where one value belongs."""
    if not isinstance(value, list):
        return None
    if key == "noise.radius" and value and isinstance(value[0], list):
        value = value[0]
    given = json.dumps(value, default=str, ensure_ascii=False)
    given = given if len(given) < 60 else "[…]"
    if key == "noise.radius":
        return (
            "noise.radius lists the radii to try, each once; for a bound per state, write "
            f"noise.radius = 1 and noise.scale = {given}"
        )
    if key in LIST_KEYS or key in UNSWEPT_KEYS or ("." not in key and key not in ("plant", "seed")):
        return None
    cure = f'{key} takes one value; to try each, write "{key}" = {given} under [sweep]'
    if key.endswith(("input_radius", "state_radius")):
        cure += f". For a range per entry, use {key.replace('radius', 'box')}"
    if key == "control.reference":
        cure += ". For one that changes, write [{from = 0, x = […]}, {from = 50, x = […]}]"
    return cure
