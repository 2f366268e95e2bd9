"""`prbs`: random inputs on the boundary of the input set."""

from jaxtyping import Array

from jaxal.maths.explore.method import Memory, Method, Strategy
from jaxal.maths.linalg import Vector


class Boundary(Method):
    def step(
        self, strategy: Strategy, memory: Memory, known: Vector, step: Array, key: Array
    ) -> tuple[Vector, Memory]:
        return strategy.inputs.to_input(strategy.inputs.extreme(key)), memory
