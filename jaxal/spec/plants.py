"""Where a plant's matrices come from: built in, a file, the study itself, or python-control."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxal.errors import InputError
from jaxal.files.plant_file import read_plant_file
from jaxal.spec.schema import MAX_INPUTS, MAX_STATES, PlantChoice
from jaxal.spec.values import Floats, validate, vector

# The three examples of Feng, Shi, Shi and Zheng, as printed.
BUILT_IN: dict[str, tuple[list[list[float]], list[list[float]]]] = {
    "scalar": ([[1.0]], [[1.0]]),
    "three_state": (
        [[0.85, -0.038, -0.038], [0.735, 0.815, 1.594], [-0.664, 0.697, -0.064]],
        [[1.431, 0.705], [1.62, -1.129], [0.913, 0.369]],
    ),
    "boeing747": (
        [
            [0.99, 0.03, -0.02, -0.03],
            [0.01, 0.47, 4.7, 0.0],
            [0.02, -0.06, 0.4, 0.0],
            [0.01, -0.04, 0.72, 0.99],
        ],
        [[0.01, 0.99], [-3.44, 1.66], [-0.83, 0.44], [-0.47, 0.25]],
    ),
}


def unpack_system(table: Any) -> Any:
    """Replace a state-space object, alone or under the key `system`, by its matrices."""
    if isinstance(table, str):
        return {"name": table}
    if not isinstance(table, dict):
        return unpack_system({"system": table}) if hasattr(table, "dt") else table
    if "system" not in table:
        return table
    table = dict(table)
    system = table.pop("system")
    if not all(hasattr(system, name) for name in ("A", "B", "dt")):
        raise InputError("plant.system is not a state-space model; convert it with control.ss")
    # python-control marks continuous time with 0, SciPy with None; None is "either" in the former.
    continuous = system.dt == 0 or (system.dt is None and not hasattr(system, "isctime"))
    if continuous and "discretise" not in table:
        raise InputError("the plant is continuous-time; set plant.discretise to the step to use")
    if system.dt and "discretise" in table:
        raise InputError("the plant is discrete-time already; remove plant.discretise")
    return {"A": np.asarray(system.A), "B": np.asarray(system.B), **table}


def resolve_plant(plant: PlantChoice, folder: Path) -> PlantChoice:
    """The same plant with discrete-time matrices written out. Files are relative to `folder`."""
    if plant.random is None:
        plant = _discrete(plant, folder)
    elif plant.name in BUILT_IN or any((plant.file, plant.A, plant.B, plant.discretise)):
        raise InputError(
            "plant.random is given beside a built-in name, file, A, B or discretise; keep one plant"
        )
    states, inputs = plant.size
    if plant.initial is not None:
        vector("plant.initial", plant.initial, states, "state")
    for per, size in (("state", states), ("input", inputs)):
        names = getattr(plant, f"{per}_names")
        if names is not None and len(names) != size:
            raise InputError(
                f"plant.{per}_names has {len(names)} names; give {size}, one per {per}"
            )
    spread = float(plant.initial is None) if plant.initial_std is None else plant.initial_std
    return plant.model_copy(update={"name": plant.name or "random", "initial_std": spread})


def without_file(plant: PlantChoice, folder: Path) -> PlantChoice:
    """The same plant with its file's matrices written out, and nothing else filled in."""
    return plant if plant.file is None else _written_out(plant, *_matrices(plant, folder))


def _discrete(plant: PlantChoice, folder: Path) -> PlantChoice:
    name, A, B = _matrices(plant, folder)
    if plant.discretise is not None:
        check_shapes(A.shape, B.shape, "plant.")
        A, B = _zero_order_hold(A, B, plant.discretise)
    return _written_out(plant, name, A, B).model_copy(update={"discretise": None})


def _written_out(plant: PlantChoice, name: str, A: Floats, B: Floats) -> PlantChoice:
    check_shapes(A.shape, B.shape, "plant.")
    if name in BUILT_IN and (A.tolist(), B.tolist()) != BUILT_IN[name]:
        name += " (changed)"
    given = {"name": name[:200], "file": None, "A": A, "B": B}
    return validate(PlantChoice, plant.model_dump() | given)


def check_shapes(A: tuple[int, ...], B: tuple[int, ...], prefix: str = "") -> None:
    if A[0] != A[1]:
        raise InputError(f"{prefix}A is {A[0]} × {A[1]}; make it square")
    if B[0] != A[0]:
        raise InputError(f"{prefix}B has {B[0]} rows; give it {A[0]}, one per state")
    check_size(*B)


def check_size(states: int, inputs: int) -> None:
    if not (1 <= states <= MAX_STATES and 1 <= inputs <= MAX_INPUTS):
        raise InputError(
            f"the plant has {states} states and {inputs} inputs; the limits are 1 to "
            f"{MAX_STATES} states and 1 to {MAX_INPUTS} inputs, so reduce the model"
        )


def _matrices(plant: PlantChoice, folder: Path) -> tuple[str, Floats, Floats]:
    if plant.file is not None:
        if plant.A is not None or plant.B is not None or plant.name in BUILT_IN:
            raise InputError("plant.file is given beside plant.name, A or B; keep one plant")
        path = folder / Path(plant.file).expanduser()
        loaded = read_plant_file(path)
        return plant.name or loaded.name or path.stem, loaded.A, loaded.B
    if plant.A is not None and plant.B is not None:
        if plant.name in BUILT_IN and BUILT_IN[plant.name] != (plant.A, plant.B):
            raise InputError(
                f'plant.name "{plant.name}" is built in, but plant.A and B differ from it; '
                "choose another name"
            )
        return plant.name or "plant", np.array(plant.A), np.array(plant.B)
    if plant.A is not None or plant.B is not None:
        raise InputError(f"plant.{'B' if plant.B is None else 'A'} is missing; give both A and B")
    if plant.name not in BUILT_IN:
        problem = (
            "the study has no plant" if plant.name is None else f'no plant is named "{plant.name}"'
        )
        raise InputError(
            f"{problem}; set plant.name to one of {', '.join(BUILT_IN)}, "
            "or give plant.file, plant.random, or plant.A and B"
        )
    A, B = BUILT_IN[plant.name]
    return plant.name, np.array(A), np.array(B)


def _zero_order_hold(A: Floats, B: Floats, step: float) -> tuple[Floats, Floats]:
    from scipy.linalg import expm

    generator = np.zeros((sum(B.shape),) * 2)
    generator[: len(A)] = np.hstack([A, B])
    with np.errstate(all="ignore"):
        held = expm(step * generator)[: len(A)]
    if not np.all(np.isfinite(held)):
        raise InputError("the plant overflows within one step; lower plant.discretise")
    return held[:, : len(A)], held[:, len(A) :]
