"""The paper's update: weights whose set lies as deep as possible inside the current one.

As printed, with σ ≥ 0, the problem has no interior point. Here σ is free, and the result is
adopted only if it is positive.
"""

from typing import NamedTuple

import numpy as np

from jaxal_solvers import lmi
from jaxal_solvers.evidence import Evidence
from jaxal_solvers.lmi import Floats

# Sample counts are rounded up to a multiple of this, so that few problems need compiling.
_BUCKET = 16
_LEAST_DEPTH = 1e-5


class Nested(NamedTuple):
    weights: Floats | None  # None: no set of these samples is strictly inside the current one
    solved: bool


def nested_weights(evidence: Evidence) -> Nested:
    forms, old, shrink = evidence.quadratic_forms(), evidence.old_form(), evidence.noise_form()
    count = len(forms)
    owner = np.arange(-(-count // _BUCKET) * _BUCKET) % count
    sizes = np.abs(forms).max(axis=(1, 2))
    block = np.concatenate(
        [old[None], -(forms / sizes[:, None, None])[owner], -shrink[None] / np.abs(shrink).max()]
    )
    depth = np.append(np.zeros(len(owner)), 1.0)
    point = lmi.maximise(depth, [block], nonnegative=len(owner))
    if point is None:
        return Nested(None, False)
    if point.values[-1] < _LEAST_DEPTH:
        return Nested(None, True)
    weights = np.bincount(owner, np.maximum(point.values[:-1], 0.0)) / sizes
    # Scaling the weights changes no set. It trades some depth for room in the other block.
    for extra in (1e-7, 1e-6, 1e-5, 1e-4):
        if lmi.is_definite(old - (1 + extra) * np.tensordot(weights, forms, 1)):
            return Nested(weights / weights.sum(), True)
    return Nested(None, bool(point.values[-1] < 100 * _LEAST_DEPTH))
