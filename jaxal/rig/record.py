"""Measured steps, and running the batch's kernels on a single plant."""

import dataclasses
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxal.engine.kernels import Placement, take
from jaxal.errors import InputError
from jaxal.rig.frame import Frame
from jaxal.spec.values import Floats, array

# The smallest radius comes from a solver; data within this share of the bound do not break it.
RADIUS_TOLERANCE = 1e-6


@dataclasses.dataclass(frozen=True)
class Record:
    """A row per step, in the frame's units."""

    frame: Frame
    H: Floats
    X_next: Floats
    weights: Floats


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
    """The CPU: one plant gains nothing from a GPU, and JAX would take most of its memory."""
    try:
        return Placement(jax.local_devices(backend="cpu")[0], tile=1)
    except RuntimeError:  # the caller's JAX_PLATFORMS leaves the CPU out
        return Placement(jax.local_devices()[0], tile=1)
