"""Checks that need the plant's size. `prefix` is the table's name in messages."""

import itertools
from typing import TypeVar

import numpy as np

from jaxal.errors import InputError
from jaxal.spec.schema import Control, InputChoice, Mpc
from jaxal.spec.values import definite, intervals, vector

Choice = TypeVar("Choice", bound=InputChoice)

INPUT_SETS = ("input_radius", "input_box", "input_ellipsoid", "input_polytope", "input_projection")
_DEFAULT_INPUT_RADIUS = 2.0


def check_input_choice(choice: Choice, inputs: int, prefix: str = "") -> Choice:
    """Return the choice with the default input set filled in."""
    given = [prefix + key for key in INPUT_SETS if getattr(choice, key) is not None]
    if len(given) > 1:
        raise InputError(f"{given[0]} and {given[1]} are both given; keep one input set")
    if choice.input_box is not None:
        intervals(given[0], choice.input_box, inputs, "input")
    if choice.input_ellipsoid is not None:
        definite(given[0], choice.input_ellipsoid, inputs)
    if choice.input_polytope is not None:
        F = choice.input_polytope.F
        vector(f"each row of {given[0]}.F", F[0], inputs, "input")
        vector(f"{given[0]}.g", choice.input_polytope.g, len(F), "row of F")
        if len(F) > 256:
            raise InputError(f"{given[0]}.F has {len(F)} rows, past the limit of 256; use fewer")
    if choice.input_projection is not None and choice.maximiser == "exact":
        raise InputError(f'a set given by its projection needs {prefix}maximiser = "gradient"')
    return choice if given else choice.model_copy(update={"input_radius": _DEFAULT_INPUT_RADIUS})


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
