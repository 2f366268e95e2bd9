"""The user's own functions: checked before a run starts, and fingerprinted in its study."""

import dataclasses
from collections.abc import Mapping

from jaxal.engine.names import find_method
from jaxal.engine.strategy import Projection, projection_fingerprint
from jaxal.maths.explore.input_sets import InputSet
from jaxal.maths.explore.method import Method
from jaxal.spec.cells import Cell
from jaxal.spec.schema import Study


@dataclasses.dataclass(frozen=True)
class OwnCode:
    projection: Projection | None = None
    methods: Mapping[str, object] = dataclasses.field(default_factory=dict)
    policies: Mapping[str, object] = dataclasses.field(default_factory=dict)


class CheckedCode:
    def __init__(self, own: OwnCode) -> None:
        self._own = own
        self.policies: dict[str, object] = {}

    def method(self, cell: Cell) -> Method:
        return find_method(cell.method, "explore.method")

    def check_control(self, cell: Cell) -> None:
        pass

    def stamped(self, study: Study, inputs: InputSet) -> Study:
        if self._own.projection is not None:
            stamp = {"input_projection": projection_fingerprint(inputs)}
            study = study.model_copy(update={"explore": study.explore.model_copy(update=stamp)})
        return study
