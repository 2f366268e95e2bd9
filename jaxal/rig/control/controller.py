"""The live controller: it checks what the caller gives, calls the pure controller, and reports."""

from __future__ import annotations  # so that `help` shows types by their short names

import io
import os
import warnings
from collections.abc import Mapping
from typing import Self, TypedDict, Unpack

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxal.engine.control.setup import Setup
from jaxal.engine.device.blas import one_blas_thread
from jaxal.engine.device.placement import take
from jaxal.errors import InputError
from jaxal.maths.control.state import Action, Reading, State
from jaxal.maths.history import History, usable
from jaxal.maths.linalg import Matrix
from jaxal.maths.status import Status
from jaxal.rig.control import readings
from jaxal.rig.control.operating_point import choose_point
from jaxal.rig.control.report import ControlStep, caveat_of
from jaxal.rig.control.saved import load_controller, save_controller
from jaxal.rig.control.setup import Description, Options, refusal, start
from jaxal.rig.control.stepping import Held, Stepper
from jaxal.rig.data.observation import Observation
from jaxal.rig.data.record import Record, measurement
from jaxal.rig.identify.estimate import model_of_set
from jaxal.rig.identify.model import Basis, Model
from jaxal.rig.identify.prediction import best_predictor
from jaxal.spec.cells import resolve_update
from jaxal.spec.control import Objective, Trigger, Update
from jaxal.spec.keywords import known_keywords
from jaxal.spec.values import Floats, validate

Point = tuple[ArrayLike, ArrayLike]
Polytope = Mapping[str, ArrayLike]

# A backup plan stays valid if only these change.
_COST_KEYS = {"Q", "R", "objective", "update", "trigger", "max_samples"}


class Changes(TypedDict, total=False):
    """The keywords of `Controller.replace`."""

    operating_point: Point | None
    Q: ArrayLike
    R: ArrayLike
    horizon: int
    state_radius: float | None
    state_box: ArrayLike | None
    state_polytope: Polytope | None
    input_radius: float | None
    input_box: ArrayLike | None
    input_polytope: Polytope | None
    input_rate: ArrayLike | None
    disturbance_box: ArrayLike | None
    tube: str
    objective: Objective
    way_back: int | None
    update: Update
    trigger: Trigger
    max_samples: int


class ReadOnlyError(InputError, AttributeError):
    """An option was assigned to, which would have had no effect."""


class Controller:
    """A tube MPC for every plant in a model's set. Call `step` once per time step.

    It repeats the model's warnings, and keeps them in `warnings`. It can be copied and pickled.

    Args:
        model: From `fit`, `fit_log` or `Explorer.model`.
        operating_point: For a model with an offset, the point (x, u) to work around; by default
            the equilibrium nearest to the middle of the data. Radii are measured from it, while
            boxes, polytopes and references are in the plant's own values.
        Q, R: The weights of the cost: numbers, diagonals or matrices.
        horizon: The steps that the cost looks ahead.
        state_radius, state_box: A limit on the norm of x, or a row [low, high] for each entry.
        input_radius, input_box: The same for u.
        state_polytope, input_polytope: ``{"F": rows, "g": numbers}``, for F v ≤ g. Each may stand
            beside a box or a ball.
        input_rate: The most that each input may change in a step.
        disturbance_box: A row [low, high] for each measured disturbance.
        tube: "safe-set", "adaptive", "worst-case" or "none". By default "safe-set", or "adaptive"
            if only that can start.
        objective: "set-point" leaves no steady error; "paper" pulls u to the operating point.
        way_back: The most steps of the safe set's backup plan.
        update, trigger, max_samples: How it goes on learning, as in a study's [control] table.

    Raises:
        InputError: If no gain, terminal set or tube was found, with what would help.

    Example:
        >>> import numpy as np, jaxal
        >>> u, x = np.random.default_rng(0).uniform(-1, 1, 30), [0.0]
        >>> for each in u:
        ...     x.append(0.9 * x[-1] + 0.1 * each)
        >>> model = jaxal.fit(x, u, noise_radius=0.001)
        >>> controller = jaxal.Controller(model, state_radius=1, input_radius=2)
        >>> first = controller.step(0.0, reference=0.5)
        >>> first.guaranteed
        True
        >>> narrower = controller.replace(state_radius=0.3)
        >>> step = narrower.step(0.1 * first.u, reference=0.5)
        >>> step.limited, step.target.round(1)
        (True, array([0.3]))
    """

    _description: Description
    _stepper: Stepper
    _held: Held

    @known_keywords
    def __init__(
        self,
        model: Model,
        *,
        operating_point: Point | None = None,
        Q: ArrayLike = 1.0,
        R: ArrayLike = 1.0,
        horizon: int = 8,
        state_radius: float | None = None,
        state_box: ArrayLike | None = None,
        state_polytope: Polytope | None = None,
        input_radius: float | None = None,
        input_box: ArrayLike | None = None,
        input_polytope: Polytope | None = None,
        input_rate: ArrayLike | None = None,
        disturbance_box: ArrayLike | None = None,
        tube: str | None = None,
        objective: Objective = "set-point",
        way_back: int | None = None,
        update: Update = "auto",
        trigger: Trigger = "closed-form",
        max_samples: int = 200,
    ) -> None:
        given = {key: value for key, value in locals().items() if key in Options.model_fields}
        if not isinstance(model, Model):
            raise InputError("model must come from fit, fit_log or Explorer.model")
        options = validate(Options, given)
        if options.tube == "none" and options.update == "auto" and not _can_improve(model):
            sized_for_lags = len(options.Q) not in (1, len(model.output_names))
            model = best_predictor(model, keep_lags=sized_for_lags)
        try:
            self._begin(model, options, operating_point)
        except InputError as refused:
            if tube is not None:
                raise
            # The search for an ellipsoid can miss one that the cost's own gain has.
            try:
                self._begin(model, options.model_copy(update={"tube": "adaptive"}), operating_point)
            except InputError:
                raise refused from None
        for text in self.warnings:
            warnings.warn(f"from the model: {text}", RuntimeWarning, 3)
        if operating_point is None:
            self._name_the_centre(given, stacklevel=4)

    @property
    def operating_point(self) -> tuple[Floats, Floats]:
        """The point (x, u) that the controller works around."""
        return self._description.point.y.copy(), self._description.point.u.copy()

    @property
    def log_volume(self) -> float:
        """Of the set in use, with any offset, and with states scaled to equal noise radii."""
        return float(self._state.data.log_volume[0])

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of the model that it was made from."""
        return self._description.warnings

    def step(
        self,
        x: ArrayLike,
        reference: ArrayLike | None = None,
        *,
        applied: ArrayLike | None = None,
        disturbance: ArrayLike | None = None,
        wish: ArrayLike | None = None,
    ) -> ControlStep:
        """Learn from the step that led to `x`, unless `observe` has, and choose the next input.

        Args:
            x: The state; with lags, the latest output alone.
            reference: A state to track, or a row for now and each coming step, the last of which
                is held. It defaults to the operating point.
            applied: The input of the step before, if it was not the one returned. At the first
                step, or after a pause, it tells `input_rate` where the actuator stands.
            disturbance: The present value of each measured disturbance; or a forecast, with a
                row for now and each coming step.
            wish: Your own input, to be changed only as far as safety needs.
        """
        reading = readings.checked(self._description, x, reference, disturbance, wish)
        held = self._held
        if applied is not None and not held.pending[0]:
            held = Held.of(self._after_a_pause(reading.y, applied))
        observation, action = self._call(held, reading, applied, True)
        status = "fallback" if self._held.started[0] else "no_first_plan"
        status = "planned" if action.planned[0] else status
        return ControlStep(
            u=np.array(action.u[0]),
            status=status if usable(reading.y, reading.disturbances[0, 0]) else "bad_measurement",
            guaranteed=not action.caveats[0],
            observation=observation,
            caveat=caveat_of(int(action.caveats[0])),
            target=np.array(action.target[0]),
            limited=bool(action.limited[0]),
            stalled=bool(action.stalled[0]),
        )

    def observe(self, x_next: ArrayLike, applied: ArrayLike | None = None) -> Observation:
        """Learn from the state that followed. Give `applied` if you changed the input.

        Call this before a pause, so that the next `step` is not taken for the very next time step.
        """
        if not self._held.pending[0]:
            raise InputError("there is no step to observe; call step(x) first")
        y = measurement("x_next", x_next, self._description.signals.outputs)
        observation, _ = self._call(self._held, readings.bare(self._description, y), applied, False)
        assert observation is not None
        return observation

    def model(self) -> Model:
        """What has been learned so far: the set in use, with the samples that it keeps."""
        description, signals = self._description, self._description.signals
        data, history = take((self._state.data, self._state.history), 0)
        kept = take(data.samples, data.filled)
        plants, samples = description.frame.moved(signals.frame, data.plants, kept)
        record = Record.of_samples(signals, samples)
        basis = Basis(record, plants, float(data.log_volume), samples, history)
        fitted_as = description.ellipsoid, description.options, description.warnings
        return model_of_set(basis, *fitted_as, confidence=description.confidence)

    def replace(self, **options: Unpack[Changes]) -> Self:
        """A controller with other limits or weights, which keeps what was learned and the past.

        It takes the constructor's keywords, and None removes a limit. New limits are guaranteed
        once a plan for them has passed the check. This controller stays as it is.
        """
        old, point = self._description, options.pop("operating_point", None)
        kept = old.options.model_dump(exclude_none=True)
        for pair in ({"state_radius", "state_box"}, {"input_radius", "input_box"}):
            if any(options.get(key) is not None for key in pair):
                kept = {key: value for key, value in kept.items() if key not in pair}
        chosen, new = validate(Options, kept | dict(options)), type(self).__new__(type(self))
        vars(new).update(vars(self))
        stays = self.operating_point if old.signals.offset else None
        new._begin(self.model(), chosen, stays if point is None else point)
        new._name_the_centre(options if point is None else {}, stacklevel=3)

        state, before = new._state, self._state
        same = chosen.model_dump(exclude=_COST_KEYS) == old.options.model_dump(exclude=_COST_KEYS)
        if same and point is None and old.sound:
            state = state._replace(backup=before.backup, started=before.started)
        past = "history last_input bias step pending doubt override unreliable"
        state = state._replace(**{name: getattr(before, name) for name in past.split()})
        new._held = Held.of(state)
        return new

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to a file."""
        save_controller(path, self._description, self._state)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """A controller that goes on exactly as the saved one would have."""
        self = cls.__new__(cls)
        self._description, setup, state = load_controller(path)
        self._prepare(setup, state)
        return self

    def __getstate__(self) -> tuple[bytes, dict[str, object]]:
        save_controller(file := io.BytesIO(), self._description, self._state)
        ours = ("_description", "_stepper", "_held")
        return file.getvalue(), {key: value for key, value in vars(self).items() if key not in ours}

    def __setstate__(self, state: tuple[bytes, dict[str, object]]) -> None:
        vars(self).update(state[1])
        self._description, setup, loaded = load_controller(io.BytesIO(state[0]))
        self._prepare(setup, loaded)

    def __setattr__(self, name: str, value: object) -> None:
        # A subclass may keep attributes of its own under these names.
        if name == "operating_point" or (name in Options.model_fields and type(self) is Controller):
            raise ReadOnlyError(
                f"{name} cannot be changed in place; "
                f"write controller = controller.replace({name}=...)"
            )
        super().__setattr__(name, value)

    @property
    def _state(self) -> State:
        """A batch of one."""
        return self._held.state.unpacked()

    @one_blas_thread()
    def _begin(self, model: Model, options: Options, point: object) -> None:
        update = resolve_update(options.update, model.ellipsoid)
        self._description = Description(
            model._basis.record.signals,
            options.model_copy(update={"update": update}),
            choose_point(model, point),
            model.ellipsoid,
            model.confidence,
            model.warnings,
        )
        self._prepare(*start(model, self._description))
        if not self._state.prediction.length[0]:
            raise refusal(Status.EMPTY_TUBE, self._description)

    def _prepare(self, setup: Setup, state: State) -> None:
        self._stepper = Stepper(setup)
        reading = readings.bare(self._description, self._description.point.y)
        self._held = self._stepper.prepared(state, reading)

    def _call(
        self, held: Held, reading: Reading, applied: ArrayLike | None, acts: bool
    ) -> tuple[Observation | None, Action]:
        """An error changes nothing."""
        inputs = self._description.signals.inputs
        u = None if applied is None else measurement("applied", applied, inputs)
        self._held, observation, action = self._stepper.step(held, reading, u, acts)
        return observation, action

    def _after_a_pause(self, y: Matrix, applied: ArrayLike) -> State:
        """With the input that led to `y`, where no step is waiting."""
        state, signals = self._state, self._description.signals
        rate = self._stepper.setup.params.limits.rate
        # A loop may well pass `applied` at every step, its first included.
        if rate is None and (state.step[0] or state.started[0]):
            raise InputError(
                "applied is the input of the step before, and no such step is waiting; "
                "after observe(x), give it as observe(x, applied=...)"
            )
        if rate is None and not signals.delay:
            return state
        u = measurement("applied", applied, signals.inputs)
        if not usable(u) or (state.step[0] and np.array_equal(u, state.last_input[0])):
            return state
        history = History.empty(signals.regressors).applying(u).advanced(y[0])
        return state._replace(
            history=jax.tree.map(lambda rows: rows[None], history),
            last_input=u[None],
            backup=state.backup._replace(certified=np.zeros(1, dtype=bool)),
        )

    def _name_the_centre(self, given: Mapping[str, object], stacklevel: int) -> None:
        """An explorer's radius is about zero, so one that is not must be pointed out."""
        for kind, centre in zip(("state", "input"), self.operating_point, strict=True):
            radius = getattr(self._description.options, key := f"{kind}_radius")
            if given.get(key) is not None and np.linalg.norm(centre) > 0.01 * radius:
                warnings.warn(
                    f"{key} is measured from the operating point, {centre.round(6).tolist()}, "
                    f"and not from zero; give operating_point, or use {kind}_box",
                    RuntimeWarning,
                    stacklevel,
                )


def _can_improve(model: Model) -> bool:
    """A set with a gain and a known bound goes on learning, which least squares here would not."""
    signals = model._basis.record.signals
    return bool(model.feasible) and not (signals.radius_is_estimate or signals.lags_are_estimate)
