"""The point that a live controller measures its states and inputs from."""

from typing import NamedTuple

import numpy as np

from jaxal.engine.settings import as_leaves
from jaxal.errors import InputError
from jaxal.maths.sets.ellipsoid import PlantSet, Samples
from jaxal.rig.frame import Frame
from jaxal.rig.model import Model
from jaxal.spec.values import Floats, array, vector


class OperatingPoint(NamedTuple):
    """In the user's units."""

    y: Floats
    u: Floats
    d: Floats  # the disturbances to expect where they have no bound

    def state(self, lags: int) -> Floats:
        """z, for a plant that has stood here."""
        return np.append(np.tile(self.y, lags), np.tile(self.u, lags - 1))


def choose_point(model: Model, given: object) -> OperatingPoint:
    frame, H = model._basis.record.frame, model._basis.record.H
    first, outputs, inputs = frame.leading, frame.outputs, frame.inputs
    d = H[:, int(frame.offset) :][:, : frame.disturbances].mean(axis=0)
    if given is not None:
        return OperatingPoint(*_checked(frame, given), d)
    if not frame.offset:
        return OperatingPoint(np.zeros(outputs), np.zeros(inputs), d)

    # The model's equilibrium nearest to the middle of the data, where it is known best.
    samples = np.hstack([H[:, first : first + outputs] * frame.scale, H[:, -inputs:]])
    middle, spread = samples.mean(axis=0), samples.std(axis=0)
    centre = frame.scale[:, None] * np.asarray(model._basis.plants.centre)

    def drift(point: Floats) -> Floats:
        y, u = np.split(point, [outputs])
        sample = frame.sample(OperatingPoint(y, u, d).state(frame.lags), u, np.tile(d, frame.lags))
        return np.asarray(centre @ sample - y)

    slopes = np.transpose([drift(middle + move) - drift(middle) for move in np.diag(spread)])
    y, u = np.split(middle - spread * np.linalg.lstsq(slopes, drift(middle))[0], [outputs])
    return OperatingPoint(y, u, d)


def _checked(frame: Frame, given: object) -> tuple[Floats, Floats]:
    if not frame.offset:
        raise InputError("operating_point needs a model with an offset; fit with offset=True")
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise InputError("operating_point must be a pair (x, u)")
    y, u = (array("operating_point", part, 0, 1).ravel() for part in given)
    y = vector("operating_point's x", y, frame.outputs, "state")
    u = vector("operating_point's u", u, frame.inputs, "input")
    return y, u


def in_deviations(
    frame: Frame, point: OperatingPoint, plants: PlantSet, samples: Samples
) -> tuple[PlantSet, Samples]:
    """The same set and samples, with states and inputs measured from the point."""
    if not frame.offset:
        return plants, samples
    origin = frame.sample(point.state(frame.lags), point.u, np.zeros(frame.leading - 1))
    output, shift = point.y / frame.scale, np.append(0.0, origin[1:])
    centre, root = np.array(plants.centre), np.array(plants.root)
    centre[:, 0] = centre @ origin - output
    root[:, 0] -= shift * root[0, 0]
    moved = samples.H - shift, samples.X_next - output, samples.weights
    return PlantSet(*as_leaves((centre, root, plants.G))), Samples(*as_leaves(moved))
