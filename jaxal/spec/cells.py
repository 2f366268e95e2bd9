"""The combinations of swept keys that a study runs."""

import itertools
import math
from typing import Any, NamedTuple

from jaxal.errors import InputError
from jaxal.spec.schema import MAX_CELLS, MAX_ROWS, Study


class Cell(NamedTuple):
    method: str
    noise_radius: float
    steps: int
    ellipsoid: str
    tube: str | None = None
    update: str | None = None

    def columns(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if value is not None}


def resolve_update(update: str, ellipsoid: str) -> str:
    return {"ase": "nested", "tight": "refit"}[ellipsoid] if update == "auto" else update


def cells_of(study: Study) -> list[Cell]:
    """Cells that share a rollout, and then a set, are neighbours."""
    sweeps: list[list[Any]] = [
        study.explore.method,
        study.noise.radius,
        study.explore.steps,
        study.learn.ellipsoid,
    ]
    if study.control is not None:
        sweeps += [study.control.tube, study.control.update]
    count = math.prod(map(len, sweeps))
    if count > MAX_CELLS:
        raise InputError(
            f"the study has {count:,} cells, past the limit of {MAX_CELLS:,}; split it"
        )
    if count * study.trials > MAX_ROWS:
        raise InputError(f"trials × cells is past the limit of {MAX_ROWS:,}; lower trials")
    cells = (Cell(*values) for values in itertools.product(*sweeps))
    resolved = (
        c._replace(update=c.update and resolve_update(c.update, c.ellipsoid)) for c in cells
    )
    return list(dict.fromkeys(resolved))
