"""`worst-case`: the paper's tube, whose error bounds hold for every plan within the limits."""

from jaxal.maths.control.error_bounds import ErrorBounds, at_worst
from jaxal.maths.control.task import Design, Task
from jaxal.maths.control.tubes.adaptive import Adaptive
from jaxal.maths.control.tubes.base import Ending
from jaxal.maths.sets.ellipsoid import PlantSet


class WorstCase(Adaptive):
    ending = Ending.LEVEL_SET

    def bounds(self, plants: PlantSet, design: Design, task: Task) -> ErrorBounds:
        return at_worst(super().bounds(plants, design, task), task)
