"""A study turned into the arrays that the kernels take. It is all that a worker needs."""

import dataclasses

import numpy as np

from jaxal.engine.strategy import Projection, assumed_radius, build_input_set, build_strategy
from jaxal.maths.explore.input_sets import InputSet
from jaxal.maths.explore.rollout import Plant
from jaxal.maths.explore.strategy import Strategy
from jaxal.spec.cells import Cell, cells_of
from jaxal.spec.schema import Study


@dataclasses.dataclass(frozen=True)
class Job:
    study: Study
    cells: list[Cell]
    states: int
    inputs: int
    input_set: InputSet

    @property
    def solver_bound(self) -> bool:
        """Every trial goes to the solvers."""
        return self.study.gain.lmi == "cvxpy" or self.study.control is not None

    def plant(self, cell: Cell) -> Plant:
        given = self.study.plant
        return Plant(
            np.hstack([np.array(given.A), np.array(given.B)]),
            np.float64(cell.noise_radius),
            np.array(given.initial or [0.0] * self.states),
            np.float64(given.initial_std),
            self.study.noise.law,
        )

    def strategy(self, cell: Cell) -> Strategy:
        return build_strategy(self.study.explore, self.input_set, cell.method, self.states)

    def radius(self, cell: Cell) -> np.float64:
        return np.float64(assumed_radius(cell.noise_radius, self.input_set))


def prepare(study: Study, projection: Projection | None = None) -> Job:
    states, inputs = np.shape(study.plant.B or [])
    input_set = build_input_set(study.explore, inputs, projection, "explore.")
    return Job(study, cells_of(study), states, inputs, input_set)
