"""What a live controller reports about a step, in words."""

from __future__ import annotations  # so that `help` shows types by their short names

import dataclasses

from jaxal.engine.control.driver import Seconds
from jaxal.engine.control.setup import Setup
from jaxal.maths.control.parameters import Caveat
from jaxal.maths.control.state import Observed
from jaxal.rig.data.observation import Observation
from jaxal.spec.values import Floats

_CAVEATS = {
    Caveat.NO_TUBE: 'tube = "none" checks no plan against the noise',
    Caveat.STATISTICAL_SET: 'a "confidence" set may miss the plant; fit "tight" with a known bound',
    Caveat.ESTIMATED_RADIUS: "the noise radius was estimated from the data; fit with a known bound",
    Caveat.ESTIMATED_LAGS: "the lags were chosen from the data; fit with a number known to suffice",
    Caveat.UNBOUNDED_DISTURBANCE: "the disturbances have no stated bound; give disturbance_box",
    Caveat.UNSOUND_TERMINAL_SET: (
        "the saved terminal set leaves no room for the model's drift; make a new controller"
    ),
    Caveat.MISSING_READING: "a reading of this state, or one within its lags, is missing",
    Caveat.CONTRADICTED: "within the last horizon the noise or a disturbance broke its bound",
    Caveat.NO_BACKUP_PLAN: "the state is outside its limits, or no checked plan leads on from it",
}
_OVERRIDDEN = (
    "the applied input keeps differing from the chosen one; if the actuator can move only so fast, "
    "give input_rate"
)
_STALLED = (
    "The tube, and not the limits, keeps the plant from its target: the set of plants is too wide "
    "there, or the noise too large. Explore for longer or with larger inputs, nearer to the "
    "target, or lower the noise radius if it is larger than it need be."
)


@dataclasses.dataclass(frozen=True, eq=False)
class ControlStep:
    """The input to apply, and how it came about.

    Attributes:
        u: The input. It is always within the input limits and the rate.
        status: "planned"; "fallback", if there is no new plan; "no_first_plan", if there has never
            been one; or "bad_measurement", if the state or a disturbance holds NaN.
        guaranteed: If the plant is linear with the lags given, and the noise keeps to its bound,
            the limits hold from this state on, for as long as you call `step` at every time step
            and apply its input.
        observation: What was learned from the step before, if there was one.
        caveat: Why `guaranteed` is false; empty if it is true.
        target: The state that it steers to. For a set point, that is the equilibrium within the
            limits that is nearest to the reference.
        limited: The limits forbid an equilibrium nearer to the reference.
        stalled: For ten steps or more the tube, and not the limits, has kept the plant from a
            constant set point. `advice` then says what would help.

    Example:
        >>> x, u = [0, 0.1, -0.01, 0.091, 0.182], [1, -1, 1, 1]
        >>> model = jaxal.fit(x, u, noise_radius=0.001)
        >>> controller = jaxal.Controller(model, state_radius=1, input_radius=2)
        >>> step = controller.step(3.0)
        >>> step.guaranteed, step.caveat
        (False, 'the state is outside its limits, or no checked plan leads on from it')
    """

    u: Floats
    status: str
    guaranteed: bool
    observation: Observation | None
    caveat: str = ""
    target: Floats | None = None
    limited: bool = False
    stalled: bool = False

    @property
    def advice(self) -> str:
        """What would help a stalled controller; empty otherwise."""
        return _STALLED * self.stalled


def caveat_of(caveats: int) -> str:
    """The first reason; and an actuator that does not follow, since it may be the cause."""
    if not caveats:
        return ""
    first = [text for flag, text in _CAVEATS.items() if caveats & flag][:1]
    return "; and ".join(first + [_OVERRIDDEN] * bool(caveats & Caveat.OVERRIDDEN))


def observation_of(
    setup: Setup, seen: Observed, samples: int, host: Seconds, kernel: float
) -> Observation:
    """`kernel` is the seconds of the call that saw it."""
    if not seen.sampled[0]:
        fills = seen.measured[0] and setup.params.frame.regressors.past_inputs
        return Observation("filling" if fills else "bad_measurement", samples)
    if seen.contradiction[0]:
        return Observation("contradiction", samples)
    # The kernel does both, so its time goes to the update if it had one to try.
    tried = bool(seen.triggered[0]) and setup.config.update == "refit"
    seconds = host.trigger + kernel * (not tried), host.update + kernel * tried
    return Observation("ok", samples, bool(seen.triggered[0]), bool(seen.updated[0]), *seconds)
