"""What every trial of a closed loop has in common."""

import dataclasses
from typing import Any

import numpy as np

from jaxal.maths.control.limits import Limits, from_root
from jaxal.spec.control import Mpc
from jaxal.spec.values import Floats


@dataclasses.dataclass(frozen=True)
class Settings:
    radius: np.float64
    Q: Floats
    R: Floats
    limits: Limits
    horizon: int
    tube: str
    update: str
    trigger: str

    @property
    def limited(self) -> bool:
        return bool(len(self.limits.state) or len(self.limits.input))


def stage_weights(Q: Floats, R: Floats) -> Floats:
    """diag(Q, R)."""
    corner = np.zeros((len(Q), len(R)))
    return np.block([[Q, corner], [corner.T, R]])


def build_limits(mpc: Mpc, state_centre: Floats, input_centre: Floats) -> Limits:
    """Limits on the deviation from a point, which lies inside the boxes and centres the balls."""
    return Limits(
        _limit(mpc.state_radius, mpc.state_box, state_centre),
        _limit(mpc.input_radius, mpc.input_box, input_centre),
    )


def _limit(radius: float | None, box: list[list[float]] | None, centre: Floats) -> Any:
    unit: Any = np.eye(len(centre))
    if radius is not None and np.isfinite(radius):
        return from_root(unit / radius)
    ends = np.array(box or [[-np.inf, np.inf]] * len(centre)) - centre[:, None]
    faces = [unit[i] / end for i, pair in enumerate(ends) for end in pair if np.isfinite(end)]
    return np.reshape(faces, (len(faces), 1, len(centre)))
