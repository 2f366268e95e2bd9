"""The keys of a study, with their defaults and size limits."""

from typing import Annotated, Any, Literal

from pydantic import Field

from jaxal.spec.control import Control
from jaxal.spec.values import (
    Count,
    Listed,
    NotNegative,
    Number,
    NumberRows,
    Positive,
    Steps,
    Sweep,
    Table,
    Whole,
)

STUDY_FORMAT = 1
MAX_STATES, MAX_INPUTS = 40, 12
MAX_CELLS = 5_000
MAX_ROWS = 2_000_000_000

# These keys take a list in their own table, and have short columns. The last varies fastest.
LIST_KEYS = {
    "explore.method": "method",
    "noise.radius": "noise_radius",
    "explore.steps": "steps",
    "learn.ellipsoid": "ellipsoid",
    "control.tube": "tube",
    "control.update": "update",
}
# These describe the run, and not the experiment.
UNSWEPT_KEYS = ("format", "trials", "save", "sweep", "code", "explore.input_projection")

Law = Literal["uniform", "boundary", "gaussian"]
Lmi = Literal["cvxpy", "screened", "off"]
Seed = Annotated[Whole, Field(ge=0, le=2**63 - 1)]
Trials = Annotated[Count, Field(le=1_000_000_000)]
Name = Annotated[str, Field(max_length=200)]


class RandomPlant(Table):
    states: Annotated[Count, Field(le=MAX_STATES)]
    inputs: Annotated[Count, Field(le=MAX_INPUTS)]
    spectral_radius: NotNegative = 1.0


class PlantChoice(Table):
    name: Name | None = None
    file: str | None = None
    A: NumberRows | None = None
    B: NumberRows | None = None
    discretise: Positive | None = None
    initial: Listed[Number] | None = None
    initial_std: NotNegative | None = None
    random: RandomPlant | None = None
    state_names: Listed[Name] | None = None
    input_names: Listed[Name] | None = None

    @property
    def size(self) -> tuple[int, int]:
        """The states and inputs of a resolved plant."""
        if self.random is not None:
            return self.random.states, self.random.inputs
        assert self.B is not None
        return len(self.B), len(self.B[0])


class Noise(Table):
    radius: Sweep[NotNegative] = Field(default=[0.1])
    law: Law = "uniform"
    scale: Listed[Positive] | None = None
    assumed: Positive = 1.0


class Faces(Table):
    F: NumberRows
    g: Listed[Number]


class InputChoice(Table):
    """How exploring inputs are chosen: the keys that studies and the Python API share."""

    input_radius: Positive | None = None
    input_box: NumberRows | None = None
    input_ellipsoid: NumberRows | None = None
    input_polytope: Faces | None = None
    input_projection: str | None = None  # the fingerprint of a function given from Python
    maximiser: Literal["gradient", "exact"] = "gradient"
    restarts: Annotated[Count, Field(le=1_000)] | None = None
    iterations: Annotated[Count, Field(le=10_000)] | None = None
    rate: Annotated[Positive, Field(le=1)] = 1.0


class Explore(InputChoice):
    method: Sweep[Name] = Field(default=["active"])
    steps: Sweep[Steps] = Field(default=[16])


class Learn(Table):
    ellipsoid: Sweep[Name] = Field(default=["ase"])


class Weights(Table):
    Q: NumberRows = Field(default=[[1.0]])
    R: NumberRows = Field(default=[[1.0]])


class GainKeys(Weights):
    lmi: Lmi = "cvxpy"


class Study(Table):
    format: Whole = STUDY_FORMAT
    trials: Trials = 400
    seed: Seed = 0
    save: Listed[Literal["sets", "data", "trajectories"]] = Field(default=[])
    plant: PlantChoice = Field(default_factory=PlantChoice)
    noise: Noise = Field(default_factory=Noise)
    explore: Explore = Field(default_factory=Explore)
    learn: Learn = Field(default_factory=Learn)
    gain: GainKeys = Field(default_factory=GainKeys)
    control: Control | None = None
    sweep: dict[str, list[Any]] = Field(default={})
    # The fingerprints of the user's own functions. They tell runs apart, and load nothing.
    code: dict[str, str] = Field(default={})
