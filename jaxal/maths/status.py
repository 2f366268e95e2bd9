"""What became of a trial. Inside a batch these codes stand in for exceptions."""

from enum import IntEnum


class Status(IntEnum):
    OK = 0
    RANK_DEFICIENT = 1
    NO_GAIN = 2
    DIVERGED = 3
    UNDECIDED = 4
    NO_TERMINAL_SET = 5
    EMPTY_TUBE = 6
    NO_FIRST_PLAN = 7

    @property
    def label(self) -> str:
        return self.name.lower()

    @property
    def advice(self) -> str:
        return _ADVICE[self]


_SMALLER_SET = 'explore for more steps or with larger inputs, or use ellipsoid = "tight"'
_ADVICE = {
    Status.OK: "",
    Status.RANK_DEFICIENT: "the data leave the set unbounded: explore for more steps",
    Status.NO_GAIN: f"no gain holds the whole set: {_SMALLER_SET}",
    Status.DIVERGED: "the states grew until rounding neared the noise: explore for fewer steps",
    Status.UNDECIDED: "the solver gave no answer that passed the check: rescale the plant's units",
    Status.NO_TERMINAL_SET: f"no invariant set fits the limits: widen them, {_SMALLER_SET}",
    Status.EMPTY_TUBE: (
        'the tube leaves no room within the limits: use tube = "adaptive" or a shorter horizon, '
        + _SMALLER_SET
    ),
    Status.NO_FIRST_PLAN: (
        "no plan reaches the terminal set from the initial state: try a longer horizon, "
        + _SMALLER_SET
    ),
}
