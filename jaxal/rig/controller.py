"""Controls a live plant with the batch's tube MPC, and goes on learning."""

import dataclasses
import os
from collections import Counter
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from jaxal.engine.design import Design, design_controllers
from jaxal.engine.loop import Loop
from jaxal.engine.settings import Settings, build_limits
from jaxal.engine.updates import remember
from jaxal.errors import InputError
from jaxal.maths.control.learning import Memory
from jaxal.maths.control.plan import Plan
from jaxal.maths.sets.ellipsoid import PlantSet, Samples
from jaxal.maths.status import Status
from jaxal.rig import saved
from jaxal.rig.fitting import scaled_weights
from jaxal.rig.learner import Observation, complete_step, usable
from jaxal.rig.model import Model
from jaxal.rig.operating_point import choose_point, in_deviations
from jaxal.rig.record import Frame, batch_of_one, measurement, single_place
from jaxal.spec.cells import resolve_update
from jaxal.spec.control import Mpc, Tube, Update, check_mpc
from jaxal.spec.schema import Weights
from jaxal.spec.values import Floats, array, validate
from jaxal_solvers.pool import InProcess


class _Options(Mpc, Weights):
    tube: Tube = "adaptive"
    update: Update = "auto"


@dataclasses.dataclass(frozen=True, eq=False)
class ControlStep:
    """The input to apply, and how it came about.

    Attributes:
        u: The input. It is always within the input limits.
        status: "planned"; "fallback", to the last good plan or the gain; "no_first_plan", if
            there has never been a plan; or "bad_measurement", if the state holds NaN.
        guaranteed: The limits hold from here on, provided that the noise bound does.
        observation: What was learned from the step before, if there was one.
    """

    u: Floats
    status: str
    guaranteed: bool
    observation: Observation | None


class Controller:
    """A tube MPC for every plant in a model's set. Call `step` once per time step.

    Args:
        model: From `fit`, `fit_log` or `Explorer.model`.
        operating_point: For a model with an offset, the equilibrium (x, u) to work around; by
            default the one nearest to the middle of the data. Radii and the input's cost are
            measured from it, while boxes and references are in the plant's own values.
        **options: `Q` and `R`, and these keys of a study's [control] table: `horizon`,
            `state_radius` or `state_box`, `input_radius` or `input_box`, `tube`, `update`,
            `trigger` and `max_samples`.

    Raises:
        InputError: If no gain, terminal set or tube fits, with what would help.
    """

    _pending: Floats | None  # [x; u] of the step that awaits its measurement
    _started: bool  # there has been a plan
    _covered: bool  # the last plan's tube still holds the plant

    def __init__(
        self,
        model: Model,
        *,
        operating_point: tuple[ArrayLike, ArrayLike] | None = None,
        **options: Any,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError("model must come from fit, fit_log or Explorer.model")
        basis, frame, chosen = model._basis, model._basis.record.frame, validate(_Options, options)
        chosen = chosen.model_copy(
            update={"update": resolve_update(chosen.update, model.ellipsoid)}
        )
        check_mpc(chosen, frame.states, frame.inputs)
        if model.feasible is False:
            raise InputError(f"the controller cannot start (no_gain). {' '.join(model.advice)}")
        loop = self._begin(frame, chosen, choose_point(model, operating_point, chosen))
        parts = (*in_deviations(frame, self._point, basis.plants, basis.support), basis.log_volume)
        plants, samples, log_volume = batch_of_one(parts)
        design, codes = design_controllers(
            plants, loop.settings, loop.place, loop.solver, Counter()
        )
        status = Status(codes[0])
        if status == Status.OK:
            memory = remember(samples, plants, log_volume, chosen.max_samples)
            self._state, roomy = loop.start(memory, design)
            status = Status.OK if roomy[0] or chosen.tube == "none" else Status.EMPTY_TUBE
        if status != Status.OK:
            advice = status.advice(model.ellipsoid, chosen.tube)
            raise InputError(f"the controller cannot start ({status.label}): {advice}")

    @property
    def operating_point(self) -> tuple[Floats, Floats]:
        """The equilibrium (x, u) that the controller works around."""
        x, u = np.split(self._point.copy(), [self._frame.states])
        return x, u

    @property
    def log_volume(self) -> float:
        """Of the set in use, with any offset, and with states scaled to equal noise radii."""
        return float(self._state.memory.log_volume[0])

    def step(
        self, x: ArrayLike, reference: ArrayLike | None = None, *, applied: ArrayLike | None = None
    ) -> ControlStep:
        """Learn from the step that led to `x`, unless `observe` has, and choose the next input.

        `reference` is a state to track, or a row for now and each coming step, the last of which
        is held. It defaults to the operating point. `applied` is as in `observe`.
        """
        frame, loop, (rest_x, rest_u) = self._frame, self._loop, self.operating_point
        x = measurement("x", x, frame.states)
        preview = self._preview(rest_x if reference is None else reference)
        observation = None if self._pending is None else self.observe(x, applied)
        if usable(x):
            action = loop.act(self._state, ((x - rest_x) / frame.scale)[None], preview)
            u, planned = action.u, bool(action.planned[0])
            self._started |= planned
            self._covered |= planned
            status = "planned" if planned else "fallback" if self._started else "no_first_plan"
        else:
            u, status, self._covered = loop.follow(self._state, None), "bad_measurement", False
        u = rest_u + (u if self._covered else loop.saturated(u))[0]
        self._pending = np.append(x, u)
        return ControlStep(u, status, self._covered and loop.settings.tube != "none", observation)

    def observe(self, x_next: ArrayLike, applied: ArrayLike | None = None) -> Observation:
        """Learn from the state that followed. Give `applied` if you changed the input."""
        frame, (rest_x, rest_u) = self._frame, self.operating_point
        x, u, x_next = complete_step(frame, self._pending, x_next, applied)
        # The last plan's tube assumed its own input, and noise within the bound.
        self._covered &= np.array_equal(np.append(x, u), np.asarray(self._pending))
        self._pending, filled = None, self._state.memory.filled
        if not usable(x, u, x_next):
            return Observation("bad_measurement", int(filled.sum()))
        sample, following = frame.sample(x - rest_x, u - rest_u), (x_next - rest_x) / frame.scale
        learned = self._loop.learn(self._state, sample[None], following[None])
        if learned.impossible[0]:
            self._covered = False
            return Observation("contradiction", int(filled.sum()))
        outcome = bool(learned.triggered[0]), bool(learned.updated[0])
        return Observation(
            "ok", int(filled.sum()), *outcome, learned.trigger_seconds, learned.update_seconds
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to a file."""
        memory, design, _, plan, age = self._state
        groups = {"samples": memory.samples, "set": memory.plants, "design": design, "plan": plan}
        arrays = {f"{g}.{k}": v for g, group in groups.items() for k, v in group._asdict().items()}  # type: ignore[attr-defined]
        arrays |= {"filled": memory.filled, "log_volume": memory.log_volume, "age": age}
        arrays |= {"point": self._point, "pending": self._pending}
        header = {"options": self._options.model_dump(exclude_none=True)}
        flags = {"started": self._started, "covered": bool(self._covered)}
        saved.save(path, "controller", self._frame, header | flags, arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """A controller that goes on exactly as the saved one would have."""
        self = cls.__new__(cls)
        with saved.load(path, "controller") as (frame, header, arrays):

            def group(name: str, kind: Any) -> Any:
                return kind(*(arrays[f"{name}.{field}"] for field in kind._fields))

            loop = self._begin(frame, validate(_Options, header["options"]), arrays["point"])
            memory = Memory(
                group("samples", Samples),
                arrays["filled"],
                group("set", PlantSet),
                arrays["log_volume"],
            )
            state, _ = loop.start(memory, group("design", Design))
            self._state = state._replace(plan=group("plan", Plan), age=arrays["age"])
            self._started, self._covered = header["started"], header["covered"]
            self._pending = arrays.get("pending")
        return self

    def _begin(self, frame: Frame, options: _Options, point: Floats) -> Loop:
        limits = build_limits(options, *np.split(point, [frame.states]))
        settings = Settings(
            frame.radius,
            *scaled_weights(options, frame),
            limits._replace(state=limits.state * frame.scale),
            options.horizon,
            options.tube,
            options.update,
            options.trigger,
        )
        self._frame, self._options, self._point = frame, options, point
        self._loop = Loop(settings, single_place(), InProcess(), Counter())
        self._pending = None
        self._started = self._covered = False
        return self._loop

    def _preview(self, reference: ArrayLike) -> Floats:
        frame, rows = self._frame, array("reference", reference, 0, 1, 2)
        rows = rows.reshape(-1, 1) if frame.states == 1 else np.atleast_2d(rows)
        if rows.shape[1] != frame.states:
            raise InputError(f"reference has {rows.shape[1]} numbers a row; give {frame.states}")
        held = rows[np.arange(self._options.horizon + 1).clip(max=len(rows) - 1)]
        return np.asarray((held - self._point[: frame.states]) / frame.scale)
