"""The equilibrium that a live controller works around."""

from typing import Any

import numpy as np

from jaxal.errors import InputError
from jaxal.maths.sets.ellipsoid import PlantSet, Samples
from jaxal.rig.model import Model
from jaxal.rig.record import Frame
from jaxal.spec.control import Mpc
from jaxal.spec.values import Floats, array, vector


def choose_point(model: Model, given: Any, mpc: Mpc) -> Floats:
    """[x; u] in the user's units. Its distance from a true equilibrium is treated as noise."""
    frame = model._basis.record.frame
    if given is not None:
        if model.offset is None:
            raise InputError("operating_point needs a model with an offset; fit with offset=True")
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise InputError("operating_point must be a pair (x, u)")
        x, u = (array("operating_point", part, 0, 1).ravel() for part in given)
        x = vector("operating_point's x", x, frame.states, "state")
        point = np.append(x, vector("operating_point's u", u, frame.inputs, "input"))
    elif model.offset is None:
        point = np.zeros(frame.states + frame.inputs)
    else:
        # The model's equilibrium nearest to the middle of the data, where it is known best.
        samples = model._basis.record.H[:, 1:] * np.append(frame.scale, np.ones(frame.inputs))
        middle, spread = samples.mean(axis=0), samples.std(axis=0)
        drift = np.hstack([model.A - np.eye(frame.states), model.B])
        point = middle - spread * np.linalg.lstsq(drift * spread, drift @ middle + model.offset)[0]
    boxes = (("state_box", mpc.state_box), ("input_box", mpc.input_box))
    for (key, box), part in zip(boxes, np.split(point, [frame.states]), strict=True):
        for index, (low, high) in enumerate(box or []):
            if not low < part[index] < high:
                raise InputError(
                    f"{key} row {index + 1} does not hold the operating point ({part[index]:.4g}); "
                    "widen it, or give operating_point to a model with an offset"
                )
    return point


def in_deviations(
    frame: Frame, point: Floats, plants: PlantSet, samples: Samples
) -> tuple[PlantSet, Samples]:
    """The same set and samples, with states and inputs measured from the point."""
    if not frame.offset:
        return plants, samples
    origin = frame.sample(*np.split(point, [frame.states]))
    state, shift = origin[1 : 1 + frame.states], np.append(0.0, origin[1:])
    centre, root = np.array(plants.centre), np.array(plants.root)
    centre[:, 0] = centre @ origin - state
    root[:, 0] -= shift * root[0, 0]
    moved: Any = (centre, root, samples.H - shift, samples.X_next - state)
    return PlantSet(*moved[:2], plants.G), Samples(*moved[2:], samples.weights)  # type: ignore[call-arg]
