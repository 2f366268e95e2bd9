"""Explores a live plant, one step at a time, with the step functions of the batch."""

import os
import warnings
from collections.abc import Sequence
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from jaxal.engine.strategy import Projection, build_strategy, input_set_from_python
from jaxal.maths.explore import strategy as explore
from jaxal.maths.noise import Stream, stream_key
from jaxal.rig import saved
from jaxal.rig.fitting import FitOptions, fit_record
from jaxal.rig.frame import Frame, make_frame
from jaxal.rig.learner import Observation, complete_step, usable
from jaxal.rig.model import Model
from jaxal.rig.record import RADIUS_TOLERANCE, Record, measurement, run_one
from jaxal.spec.schema import InputChoice, Method, Seed
from jaxal.spec.values import Floats, Whole, validate
from jaxal_solvers.least_radius import least_radius


class _Options(InputChoice):
    method: Method = "active"
    seed: Seed = 0
    trial: Annotated[Whole, Field(ge=0, lt=2**32)] = 0


class Explorer:
    """Chooses the inputs that teach the most about a plant that only you can run.

    Call `step` with the state, apply the input that it returns, and pass the next state to
    `observe`. `model` gives what has been learned.

    Args:
        states, inputs: How many there are, or their names.
        noise_radius: A bound on ‖w‖; or one per state, for ‖w / radii‖ ≤ 1.
        offset: Learn a constant term too.
        input_projection: A JAX function that projects onto a convex input set.
        **options: The keys of a study's [explore] table but `steps`: `input_radius` (2 unless
            another set is given), `input_box`, `method` and so on. With `seed` and `trial` the
            explorer draws the random numbers of that trial of a study.
    """

    _record: Record
    _design: explore.Design
    _witness: Floats  # a model that explains every step so far
    _last_state: Floats
    _pending: Floats | None  # [x; u] of the step that awaits its measurement
    _steps: int

    def __init__(
        self,
        states: int | Sequence[str],
        inputs: int | Sequence[str],
        *,
        noise_radius: ArrayLike,
        offset: bool = False,
        input_projection: Projection | None = None,
        **options: Any,
    ) -> None:
        self._begin(make_frame(states, inputs, noise_radius, offset), options, input_projection)

    @classmethod
    def from_model(
        cls, model: Model, *, input_projection: Projection | None = None, **options: Any
    ) -> Self:
        """Go on from a fitted log, with its samples, noise bound and offset."""
        self, record = cls.__new__(cls), model._basis.record
        self._begin(record.frame, options, input_projection)
        self._record, self._last_state = record, model._basis.last_state
        self._witness[:] = np.nan  # none is known yet, so the first step looks for one
        root = np.asarray(np.linalg.qr(np.sqrt(record.weights)[:, None] * record.H, mode="r")).T
        parts: Any = (0 * root, np.linalg.inv(root), record.weights.sum())
        self._design = explore.Design(*parts)
        return self

    def step(self, x: ArrayLike) -> Floats:
        """The input to apply at state `x`. If `x` holds NaN: a warning, and the input of rest."""
        frame, options = self._record.frame, self._options
        state = measurement("x", x, frame.states)
        if usable(state):
            counters = np.int64(self._steps), np.int64(options.seed), np.int64(options.trial)
            u = run_one(_propose, self._strategy, self._design, frame.known(state), *counters)
        else:
            warnings.warn("the state holds NaN or infinity; the input rests", RuntimeWarning, 2)
            u = self._strategy.inputs.rest
        self._pending = np.append(state, u)
        return np.array(u)

    def observe(self, x_next: ArrayLike, applied: ArrayLike | None = None) -> Observation:
        """Learn from the state that followed. Give `applied` if you changed the input."""
        record, frame = self._record, self._record.frame
        x, u, x_next = complete_step(frame, self._pending, x_next, applied)
        self._pending, self._steps = None, self._steps + 1
        if not usable(x, u, x_next):
            return Observation("bad_measurement", len(record.H))
        H = np.vstack([record.H, frame.sample(x, u)])
        X_next = np.vstack([record.X_next, x_next / frame.scale])
        # A model that explains every step so far saves asking whether there still is one.
        if not np.linalg.norm(X_next[-1] - self._witness @ H[-1]) <= frame.radius:
            best = least_radius(H, X_next)
            if best.converged and best.radius > frame.radius * (1 + RADIUS_TOLERANCE):
                return Observation("contradiction", len(record.H))
            self._witness = best.model
        self._design, weight = run_one(explore.observe, self._strategy, self._design, H[-1])
        self._record = Record(frame, H, X_next, np.append(record.weights, weight))
        self._last_state = x_next
        return Observation("ok", len(H), triggered=bool(weight > 0), updated=bool(weight > 0))

    def model(self, ellipsoid: str = "tight", *, Q: ArrayLike = 1.0, R: ArrayLike = 1.0) -> Model:
        """What has been learned. Raises InputError while the set is still unbounded."""
        options = validate(FitOptions, {"ellipsoid": ellipsoid, "Q": Q, "R": R})
        return fit_record(self._record, options, self._last_state, np.arange(len(self._record.H)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to a file. A projection is not stored; give it to `load` again."""
        record = self._record
        arrays = {"H": record.H, "X_next": record.X_next, "weights": record.weights}
        arrays |= {"witness": self._witness, "last_state": self._last_state}
        header = {"options": self._options.model_dump(exclude_none=True), "steps": self._steps}
        everything = {**arrays, **self._design._asdict(), "pending": self._pending}
        saved.save(path, "explorer", record.frame, header, everything)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, input_projection: Projection | None = None
    ) -> Self:
        """An explorer that goes on exactly as the saved one would have."""
        self = cls.__new__(cls)
        with saved.load(path, "explorer") as (frame, header, arrays):
            self._begin(frame, header["options"], input_projection)
            self._record = Record(frame, arrays["H"], arrays["X_next"], arrays["weights"])
            self._design = explore.Design(*(arrays[name] for name in explore.Design._fields))
            self._witness, self._last_state = arrays["witness"], arrays["last_state"]
            self._steps, self._pending = int(header["steps"]), arrays.get("pending")
        return self

    def _begin(self, frame: Frame, options: dict[str, Any], projection: Projection | None) -> None:
        self._options, inputs = input_set_from_python(
            validate(_Options, options), frame.inputs, projection
        )
        self._strategy = build_strategy(self._options, inputs, self._options.method, frame.states)
        self._record = Record(
            frame, np.empty((0, frame.size)), np.empty((0, frame.states)), np.empty(0)
        )
        self._design = explore.init(frame.size)
        self._witness = np.zeros((frame.states, frame.size))
        self._last_state = np.zeros(frame.states)
        self._pending = None
        self._steps = 0


def _propose(strategy: Any, design: Any, known: Any, step: Any, seed: Any, trial: Any) -> Any:
    return explore.propose(strategy, design, known, step, stream_key(seed, trial, Stream.INPUTS))
