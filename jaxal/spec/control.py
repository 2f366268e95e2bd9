"""The keys of a closed loop, and their checks. `prefix` is the table's name in messages."""

import itertools
from typing import Annotated, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from jaxal.errors import InputError
from jaxal.spec.values import (
    Count,
    Floats,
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

Update = Literal["auto", "nested", "refit", "none"]
Objective = Literal["paper", "set-point"]
Horizon = Annotated[Count, Field(le=100)]


class Segment(Table):
    start: Annotated[Whole, Field(ge=0, alias="from")]
    to: Annotated[Whole, Field(ge=0)] | None = None
    x: Listed[Number]


def _as_segments(value: object) -> object:
    """A state on its own is held throughout."""
    if isinstance(value, dict):
        return [value]
    entries = value if isinstance(value, list) else [value]
    if entries and all(isinstance(entry, int | float) for entry in entries):
        return [{"from": 0, "x": entries}]
    return value


class Mpc(Table):
    """The controller's keys that studies and live plants share."""

    horizon: Horizon = 8
    state_radius: PositiveOrInf | None = None
    state_box: Intervals | None = None
    input_radius: PositiveOrInf | None = None
    input_box: Intervals | None = None
    trigger: Literal["closed-form", "lmi"] = "closed-form"
    max_samples: Annotated[Count, Field(le=2_000)] = 200
    way_back: Horizon | None = None


class Control(Mpc):
    steps: Steps = 100
    initial: Listed[Number] | None = None
    reference: Annotated[list[Segment], BeforeValidator(_as_segments)] = Field(default=[])
    tube: Sweep[str] = Field(default=["adaptive"])
    update: Sweep[Update] = Field(default=["auto"])
    objective: Objective = "paper"
    policy: Annotated[str, Field(max_length=200)] | None = None


def reference_path(control: Control, steps: int, states: int) -> Floats:
    """The reference, with a row for each of the first `steps` steps."""
    path = np.zeros((steps, states))
    for segment, end in _spans(control):
        path[segment.start : min(end + 1, steps)] = segment.x
    return path


def _spans(control: Control) -> list[tuple[Segment, int]]:
    """Each segment with its last step. One with no `to` lasts until the next begins."""
    ordered = sorted(control.reference, key=lambda segment: segment.start)
    starts = [segment.start for segment in ordered[1:]] + [2**62]
    return [
        (segment, max(following - 1, segment.start) if segment.to is None else segment.to)
        for segment, following in zip(ordered, starts, strict=False)
    ]


def check_mpc(mpc: Mpc, states: int, inputs: int, prefix: str = "", sample_size: int = 0) -> None:
    for per, size in (("state", states), ("input", inputs)):
        box = getattr(mpc, f"{per}_box")
        if box is not None and getattr(mpc, f"{per}_radius") is not None:
            raise InputError(f"{prefix}{per}_radius and {per}_box are both given; keep one")
        if box is not None:
            intervals(f"{prefix}{per}_box", box, size, per)
    fewest = max(sample_size, states + inputs) + 2
    if mpc.max_samples < fewest:
        raise InputError(f"{prefix}max_samples is {mpc.max_samples}; give at least {fewest}")


def check_control(control: Control, states: int, inputs: int) -> Control:
    """Return the table with the default initial state filled in."""
    check_mpc(control, states, inputs, "control.")
    given = [0.0] * states if control.initial is None else control.initial
    initial = vector("control.initial", given, states, "state")
    low, high = np.array(control.state_box or [[-np.inf, np.inf]]).T
    if np.linalg.norm(initial) > (control.state_radius or np.inf) or np.any(
        (initial < low) | (initial > high)
    ):
        raise InputError("control.initial breaks the state limit; move it inside")
    for index, segment in enumerate(control.reference):
        entry = f" entry {index + 1}: x" * (len(control.reference) > 1)
        vector(f"control.reference{entry}", segment.x, states, "state")
        if segment.to is not None and segment.to < segment.start:
            raise InputError(f"control.reference entry {index + 1} ends before it starts; fix `to`")
    for (_, end), (second, _) in itertools.pairwise(_spans(control)):
        if second.start <= end:
            raise InputError(
                f"control.reference has two values at step {second.start}; "
                "both ends are included, so end one entry earlier"
            )
    return control.model_copy(update={"initial": given})
