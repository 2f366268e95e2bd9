"""What a record of measurements says about a plant."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxal.engine.strategy import Projection, input_set_from_python
from jaxal.errors import InputError
from jaxal.maths.explore.maximise import Maximiser
from jaxal.maths.explore.strategy import best_input
from jaxal.maths.noise import Stream, stream_key
from jaxal.maths.sets.ellipsoid import PlantSet, Samples, whitener
from jaxal.rig.record import Record, run_one
from jaxal.spec.schema import InputChoice
from jaxal.spec.values import Floats, array, validate, vector


@dataclasses.dataclass(frozen=True)
class Basis:
    """What a live object needs to go on from a model, in the frame's units."""

    record: Record
    plants: PlantSet
    log_volume: float
    support: Samples  # the samples that say the most
    last_state: Floats  # in the user's units
    rows: Any  # where each step stands in the log


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """x⁺ = A x + B u + offset + w, and the set of plants around it that fit the data.

    The set is {Δ : (Δ − [A B]) E (Δ − [A B])ᵀ ⪯ G}. It holds the plant if the noise bound does.

    Attributes:
        samples: The number of steps used.
        noise_radius: The bound assumed: one number, or one per state.
        smallest_radius: The least such bound that the data allow.
        radius_is_estimate: The bound was taken from the data, so nothing is guaranteed.
        A_error, B_error, offset_error: How far each entry can be from the true one.
        feasible: Whether one gain stabilises the whole set; None if that was not decided.
        K, P: A checked gain, u = K x about an equilibrium, and its cost xᵀPx; or None.
        advice: Why there is no gain, and what to try.
        warnings: What was left out of a log.
        period: The time between steps, if the log tells.
    """

    samples: int
    ellipsoid: str
    noise_radius: float | Floats
    smallest_radius: float | Floats
    radius_is_estimate: bool
    A: Floats
    B: Floats
    offset: Floats | None
    A_error: Floats
    B_error: Floats
    offset_error: Floats | None
    E: Floats
    G: Floats
    log_volume: float
    feasible: bool | None
    K: Floats | None
    P: Floats | None
    advice: tuple[str, ...]
    warnings: tuple[str, ...]
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    period: float | None
    _basis: Basis = dataclasses.field(repr=False)

    def next_input(
        self,
        x: ArrayLike | None = None,
        *,
        input_projection: Projection | None = None,
        **input_choice: Any,
    ) -> Floats:
        """The input that would teach the most at state `x`, by default the last one measured.

        Keywords give the input set as in a study: `input_radius`, `input_box` and so on.
        """
        frame = self._basis.record.frame
        state = self._basis.last_state if x is None else array("x", x, 1)
        choice = validate(InputChoice, input_choice)
        choice, inputs = input_set_from_python(choice, frame.inputs, input_projection)
        exact = (
            input_choice.get("maximiser", "gradient" if input_projection else "exact") == "exact"
        )
        known = frame.known(vector("x", state, frame.states, "state"))
        maximiser = Maximiser(exact, choice.restarts, choice.iterations)
        return np.asarray(run_one(_most_informative, self._basis.plants, known, inputs, maximiser))

    def to_control(self) -> Any:
        """The centre as a python-control system in deviations, with the states as outputs."""
        try:
            import control
        except ImportError:
            raise InputError("to_control needs python-control: pip install control") from None
        # python-control does not allow a dot in a signal's name.
        states, inputs = (
            [name.replace(".", "_") for name in names]
            for names in (self.state_names, self.input_names)
        )
        labels = {"states": states, "outputs": states, "inputs": inputs}
        output = np.eye(len(self.A))
        return control.ss(self.A, self.B, output, 0 * self.B, self.period or True, **labels)

    def plot(self, path: str | os.PathLike[str], title: str = "") -> None:
        """Draw the one-step prediction and the residuals to a .png, .pdf or .svg file."""
        from jaxal.figures.fit import write_fit_figure

        record = self._basis.record
        write_fit_figure(
            Path(path),
            steps=self._basis.rows,
            measured=record.X_next * record.frame.scale,
            predicted=record.H @ np.asarray(self._basis.plants.centre).T * record.frame.scale,
            radius=np.array(record.frame.radii),
            state_names=self.state_names,
            title=title,
        )


def _most_informative(plants: PlantSet, known: Any, inputs: Any, maximiser: Maximiser) -> Any:
    key = stream_key(0, 0, Stream.INPUTS)
    return inputs.to_input(best_input(whitener(plants), known, inputs, maximiser, key)[0])
