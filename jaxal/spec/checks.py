"""Checks that need the plant's size. `prefix` is the table's name in messages."""

from typing import TypeVar

from jaxal.errors import InputError
from jaxal.spec.schema import InputChoice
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
