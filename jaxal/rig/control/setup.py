"""From a model and the caller's options to a live controller's setup and its first state."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxal.engine.control.setup import (
    Setup,
    build_config,
    build_parameters,
    build_tube,
    first_dataset,
    resting_input,
)
from jaxal.engine.control.terminal import designed, limited_plants
from jaxal.engine.names import find_fit
from jaxal.errors import InputError
from jaxal.maths.control import controller
from jaxal.maths.control.learning import Dataset
from jaxal.maths.control.parameters import Caveat, Design
from jaxal.maths.control.state import State
from jaxal.maths.frame import Frame
from jaxal.maths.sets.ellipsoid import PlantSet
from jaxal.maths.status import Status
from jaxal.rig.control.operating_point import OperatingPoint
from jaxal.rig.data.record import batch_of_one, single_place
from jaxal.rig.data.signals import Signals
from jaxal.rig.identify.gain import scaled_weights
from jaxal.rig.identify.model import Model
from jaxal.spec.control import Mpc, Objective, Update, check_samples
from jaxal.spec.schema import Weights
from jaxal.spec.values import NumberRows, intervals
from jaxal_solvers.equilibria import faces_at_rest
from jaxal_solvers.pool import InProcess

_WITHOUT_A_TUBE = 'With tube="none" it always starts, but guarantees nothing.'


class Options(Mpc, Weights):
    tube: str = "safe-set"
    update: Update = "auto"
    objective: Objective = "set-point"
    disturbance_box: NumberRows | None = None


class Description(NamedTuple):
    """All that stays the same for as long as a controller lives."""

    signals: Signals
    options: Options
    point: OperatingPoint
    ellipsoid: str
    confidence: float | None = None
    warnings: tuple[str, ...] = ()
    sound: bool = True  # false for a saved terminal set that cannot be proved invariant

    @property
    def frame(self) -> Frame:
        return self.signals.frame._replace(y=self.point.y, u=self.point.u)

    def setup(self, plants: PlantSet) -> Setup:
        signals, options, place = self.signals, self.options, single_place()
        tube, box = build_tube(options, options.tube, options.objective, "tube"), None
        check_samples(options, signals.size - signals.offset)
        if options.disturbance_box is not None:
            if not signals.disturbances:
                raise InputError("disturbance_box is given, but the model has no disturbances")
            rows, count = options.disturbance_box, signals.disturbances
            box = intervals("disturbance_box", rows, count, "disturbance")
        caveats = Caveat(
            Caveat.STATISTICAL_SET * find_fit(self.ellipsoid).statistical
            + Caveat.ESTIMATED_RADIUS * signals.radius_is_estimate
            + Caveat.ESTIMATED_LAGS * signals.lags_are_estimate
            + Caveat.UNSOUND_TERMINAL_SET * (not self.sound)
        )
        weights = scaled_weights(options, signals)
        params = build_parameters(
            options, tube, self.frame, signals.radius, weights, caveats, box, self.point.d
        )
        config = build_config(options, tube, options.update, plants, place)
        return Setup(config, params, place, InProcess(), Counter())


def start(model: Model, description: Description) -> tuple[Setup, State]:
    """The state is a batch of one."""
    basis, signals = model._basis, description.signals
    plants, samples = batch_of_one(
        signals.frame.moved(description.frame, basis.plants, basis.support)
    )
    setup, log_volume = description.setup(plants), np.array([basis.log_volume])
    if model.feasible is False and setup.config.tube.terminal_design is not None:
        advice = " ".join(model.advice)
        raise InputError(f"the controller cannot start (no_gain). {advice} {_WITHOUT_A_TUBE}")
    design, status = designed(setup, plants, log_volume)
    if status[0] != Status.OK:
        raise refusal(Status(status[0]), description, _limit_at_rest(setup, plants, signals))
    data = first_dataset(samples, plants, log_volume, description.options.max_samples)
    return setup, first_state(setup, data, design)


def first_state(setup: Setup, data: Dataset, design: Design) -> State:
    batch = [data, design, resting_input(setup.params)[None]]
    return setup.place.map(controller.init, batch, [setup.params, setup.config])


def refusal(status: Status, description: Description, cause: str = "") -> InputError:
    advice = cause or status.advice(description.ellipsoid, description.options.tube)
    return InputError(f"the controller cannot start ({status.label}): {advice}. {_WITHOUT_A_TUBE}")


def _limit_at_rest(setup: Setup, plants: PlantSet, signals: Signals) -> str:
    """Names a limit that leaves no equilibrium any room; empty if there is none."""
    limits = setup.params.limits.state
    for face in (
        faces_at_rest(limited_plants(setup.params, plants).take(0)) if len(limits.g) else []
    ):
        if face < len(limits.g):
            names = " and ".join(signals.output_names[i] for i in np.flatnonzero(limits.F[face]))
            return (
                f"at rest the plant lies on or past the limit of {names}, so any noise would break "
                "it. Move that limit, so that rest lies strictly inside"
            )
    return ""
