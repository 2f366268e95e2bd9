"""Measured steps, and the units in which the noise bound is a ball."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxal.engine.kernels import Placement, take
from jaxal.errors import InputError
from jaxal.spec.plants import check_size
from jaxal.spec.values import SMALLEST, Floats, array

# The smallest radius comes from a solver; data within this share of the bound do not break it.
RADIUS_TOLERANCE = 1e-6


@dataclasses.dataclass(frozen=True)
class Frame:
    """How a plant's states and inputs become samples h = [1; x / scale; u]."""

    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    radii: tuple[float, ...]  # per state: the noise obeys ‖w / radii‖ ≤ 1
    offset: bool  # without one, h has no leading 1
    period: float | None = None

    @property
    def states(self) -> int:
        return len(self.state_names)

    @property
    def inputs(self) -> int:
        return len(self.input_names)

    @property
    def size(self) -> int:
        return self.offset + self.states + self.inputs

    @property
    def radius(self) -> np.float64:
        return np.float64(max(self.radii))

    @property
    def scale(self) -> Floats:
        return np.asarray(np.array(self.radii) / self.radius)

    def known(self, x: Floats) -> Floats:
        """The part of h that is settled before the input is chosen."""
        return np.concatenate([np.ones((*x.shape[:-1], int(self.offset))), x / self.scale], axis=-1)

    def sample(self, x: Floats, u: Floats) -> Floats:
        return np.concatenate([self.known(x), u], axis=-1)

    def shown(self, radius: float) -> float | Floats:
        """A radius in these units as the user would give it: one number, or one per state."""
        return float(radius) if len(set(self.radii)) == 1 else radius * self.scale


@dataclasses.dataclass(frozen=True)
class Record:
    """A row per step, in the frame's units."""

    frame: Frame
    H: Floats
    X_next: Floats
    weights: Floats


def make_frame(
    states: int | Sequence[str], inputs: int | Sequence[str], noise_radius: ArrayLike, offset: bool
) -> Frame:
    """States and inputs are given by their number or their names."""
    counts = []
    for key, given in (("states", states), ("inputs", inputs)):
        if not isinstance(given, int | np.integer | list | tuple):
            raise InputError(f"{key} must be a count or a list of names")
        counts.append(len(given) if isinstance(given, list | tuple) else int(given))
    check_size(*counts)
    radii = array("noise_radius", noise_radius, 0, 1).ravel()
    if len(radii) not in (1, counts[0]):
        raise InputError(f"the noise radius has {len(radii)} numbers; give one, or one per state")
    if np.any(radii < SMALLEST):
        raise InputError("the noise radius must be positive")
    names = [
        tuple(map(str, given))
        if isinstance(given, list | tuple)
        else tuple(f"{letter}{index + 1}" for index in range(count))
        for letter, given, count in zip("xu", (states, inputs), counts, strict=True)
    ]
    return Frame(
        names[0], names[1], tuple(np.broadcast_to(radii, counts[0]).tolist()), bool(offset)
    )


def measurement(key: str, value: ArrayLike, size: int) -> Floats:
    """A vector from the rig. It may hold NaN, which the caller reports."""
    given = array(key, value, 0, 1, 2, finite=False).ravel()
    if len(given) != size:
        raise InputError(f"{key} has {len(given)} numbers; give {size}")
    return given


def run_one(function: Any, *arguments: Any, **static: Any) -> Any:
    """Run one of the batch's kernels on a single plant."""
    return take(single_place().map(function, batch_of_one(arguments), **static), 0)


def batch_of_one(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None], tree)


def single_place() -> Placement:
    return Placement(jax.local_devices()[0], tile=1)
