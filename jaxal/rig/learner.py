"""What the live objects report about a measurement, and the step that awaits one."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from jaxal.errors import InputError
from jaxal.rig.frame import Frame
from jaxal.rig.record import measurement
from jaxal.spec.values import LARGEST, Floats

_MESSAGES = {
    "ok": "",
    "bad_measurement": "the state or input holds NaN or infinity, so this step was left out",
    "contradiction": (
        "no plant explains this step together with the earlier ones, so a reading was left out; "
        "if that keeps happening, the noise radius is too small"
    ),
    "filling": "the lags do not yet hold enough steps in a row, so this one made no sample",
}


@dataclasses.dataclass(frozen=True)
class Observation:
    """What came of one measured step.

    Attributes:
        status: "ok"; "bad_measurement"; "contradiction", when this reading or an earlier one had
            to go; or "filling", while the lags are incomplete. Only "ok" adds a sample.
        samples: How many samples are held.
        triggered: The sample was informative.
        updated: The set of plants changed.
        trigger_seconds, update_seconds: The time that a controller spent on each.
    """

    status: str
    samples: int
    triggered: bool = False
    updated: bool = False
    trigger_seconds: float = dataclasses.field(default=0.0, compare=False)
    update_seconds: float = dataclasses.field(default=0.0, compare=False)

    @property
    def message(self) -> str:
        """The status in words; empty if all is well."""
        return _MESSAGES[self.status]


def usable(*vectors: Floats) -> bool:
    return all(np.all(np.abs(vector) <= LARGEST) for vector in vectors)


def complete_step(
    frame: Frame, pending: Floats | None, x_next: ArrayLike, applied: ArrayLike | None
) -> tuple[Floats, Floats, Floats]:
    """(x, u, x⁺) from the [x; u] of the last call to `step`, and what was measured since."""
    if pending is None:
        raise InputError("there is no step to observe; call step(x) first")
    x, u = np.split(pending, [frame.states])
    if applied is not None:
        u = measurement("applied", applied, frame.inputs)
    return x, u, measurement("x_next", x_next, frame.states)
