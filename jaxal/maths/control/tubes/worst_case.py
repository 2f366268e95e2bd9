"""`worst-case`: the paper's tube, whose error bounds hold for every plan within the limits."""

from jaxal.maths.control.error_bounds import ErrorBounds, at_worst
from jaxal.maths.control.parameters import Design, Parameters
from jaxal.maths.control.tubes.adaptive import Adaptive
from jaxal.maths.sets.ellipsoid import PlantSet


class WorstCase(Adaptive):
    terminal_design = "level-set"
    bounds_need_lapack = True

    def bounds(self, plants: PlantSet, design: Design, params: Parameters) -> ErrorBounds:
        return at_worst(super().bounds(plants, design, params), params)
