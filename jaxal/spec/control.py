"""The keys of a closed loop, and their checks. `prefix` is the table's name in messages."""

import itertools
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from jaxal.errors import InputError
from jaxal.spec.values import (
    Count,
    Intervals,
    Listed,
    Number,
    PositiveOrInf,
    Steps,
    Sweep,
    Table,
    Whole,
    intervals,
    vector,
)

Tube = Literal["adaptive", "worst-case", "none"]
Update = Literal["auto", "nested", "refit", "none"]


class Segment(Table):
    start: Annotated[Whole, Field(ge=0, alias="from")]
    to: Annotated[Whole, Field(ge=0)]
    x: Listed[Number]


class Mpc(Table):
    """The controller's keys that studies and live plants share."""

    horizon: Annotated[Count, Field(le=100)] = 8
    state_radius: PositiveOrInf | None = None
    state_box: Intervals | None = None
    input_radius: PositiveOrInf | None = None
    input_box: Intervals | None = None
    trigger: Literal["closed-form", "lmi"] = "closed-form"
    max_samples: Annotated[Count, Field(le=2_000)] = 200


class Control(Mpc):
    steps: Steps = 100
    initial: Listed[Number] | None = None
    reference: list[Segment] = Field(default=[])
    tube: Sweep[Tube] = Field(default=["adaptive"])
    update: Sweep[Update] = Field(default=["auto"])


def check_mpc(mpc: Mpc, states: int, inputs: int, prefix: str = "") -> None:
    for per, size in (("state", states), ("input", inputs)):
        box = getattr(mpc, f"{per}_box")
        if box is not None and getattr(mpc, f"{per}_radius") is not None:
            raise InputError(f"{prefix}{per}_radius and {per}_box are both given; keep one")
        if box is not None:
            intervals(f"{prefix}{per}_box", box, size, per)
    if mpc.max_samples < states + inputs + 2:
        raise InputError(
            f"{prefix}max_samples is {mpc.max_samples}; give at least {states + inputs + 2}"
        )


def check_control(control: Control, states: int, inputs: int) -> Control:
    """Return the table with the default initial state filled in."""
    check_mpc(control, states, inputs, "control.")
    for key, box in (("state_box", control.state_box), ("input_box", control.input_box)):
        for index, (low, high) in enumerate(box or []):
            if not low < 0 < high:
                raise InputError(
                    f"control.{key} row {index + 1} does not hold 0, the equilibrium that the "
                    "controller falls back on; make low < 0 < high"
                )
    given = [0.0] * states if control.initial is None else control.initial
    initial = vector("control.initial", given, states, "state")
    low, high = np.array(control.state_box or [[-np.inf, np.inf]]).T
    if np.linalg.norm(initial) > (control.state_radius or np.inf) or np.any(
        (initial < low) | (initial > high)
    ):
        raise InputError("control.initial breaks the state limit; move it inside")
    for index, segment in enumerate(control.reference):
        vector(f"control.reference entry {index + 1}: x", segment.x, states, "state")
        if segment.to < segment.start:
            raise InputError(f"control.reference entry {index + 1} ends before it starts; fix `to`")
    ordered = sorted(control.reference, key=lambda segment: segment.start)
    for first, second in itertools.pairwise(ordered):
        if second.start <= first.to:
            raise InputError(
                f"control.reference has two values at step {second.start}; "
                "both ends are included, so end one entry earlier"
            )
    return control.model_copy(update={"initial": given})
