"""The user's own functions: checked before a run starts, and fingerprinted in its study."""

import dataclasses
from collections.abc import Mapping

from jaxal.engine.names import find_method
from jaxal.engine.rules import as_method
from jaxal.engine.strategy import Projection, projection_fingerprint
from jaxal.errors import InputError
from jaxal.maths.explore.input_sets import InputSet
from jaxal.maths.explore.method import Method
from jaxal.maths.sets.regressors import Regressors
from jaxal.spec.cells import Cell
from jaxal.spec.schema import Study


@dataclasses.dataclass(frozen=True)
class OwnCode:
    projection: Projection | None = None
    methods: Mapping[str, object] = dataclasses.field(default_factory=dict)
    policies: Mapping[str, object] = dataclasses.field(default_factory=dict)
    flag: str | None = None  # how code is given on the command line; None for a Python caller

    def cure(self, argument: str, name: str) -> str:
        return self.flag or f'{argument}={{"{name}": function}}'


def names_in_use(cell: Cell) -> set[str]:
    return {cell.method}


class CheckedCode:
    """Checks each function once for each size of plant that it meets."""

    def __init__(self, own: OwnCode, cells: list[Cell]) -> None:
        self._own, self._cells = own, cells
        self._methods: dict[str, Method] = {}
        self._fingerprints: dict[str, str] = {}
        self.policies: dict[str, object] = {}

    def method(self, cell: Cell) -> Method:
        use = _method_use(cell)
        if use not in self._methods:
            self._methods[use] = self._checked_method(cell, use)
        return self._methods[use]

    def check_control(self, cell: Cell) -> None:
        pass

    def stamped(self, study: Study, inputs: InputSet) -> Study:
        """The study with the fingerprints of the functions that have been checked."""
        explore = study.explore
        if self._own.projection is not None:
            explore = explore.model_copy(
                update={"input_projection": projection_fingerprint(inputs)}
            )
        code = dict(sorted(self._fingerprints.items()))
        return study.model_copy(update={"explore": explore, "code": code})

    def _checked_method(self, cell: Cell, use: str) -> Method:
        name = cell.method
        if name not in self._own.methods:
            try:
                return find_method(name, "explore.method")
            except InputError as error:
                raise InputError(
                    f"{error}; or a rule of your own, given with {self._own.cure('methods', name)}"
                    f"{_given(self._own.methods)}"
                ) from None
        steps = (other.steps for other in self._cells if _method_use(other) == use)
        rule = as_method(name, self._own.methods[name], Regressors(cell.states, cell.inputs), steps)
        self._fingerprints[use] = rule.fingerprint
        return rule


def _method_use(cell: Cell) -> str:
    return f"rule {cell.method}, {cell.states} states, {cell.inputs} inputs"


def _given(functions: Mapping[str, object]) -> str:
    return f" (those given are {', '.join(list(functions)[:20])})" if functions else ""
