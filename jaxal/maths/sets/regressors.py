"""What the entries of a sample h = [leading; state; u] are."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxal.maths.sets.ellipsoid import PlantSet


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Regressors:
    """With p lags the state is [y_k; …; y_{k−p+1}; u_{k−1}; …; u_{k−p+1}].

    Only the next y is learned, and only it takes noise. With one lag, y is the whole state.
    """

    outputs: int
    inputs: int
    lags: int = 1
    leading: int = 0  # entries that no input moves: a constant 1, measured disturbances

    @property
    def states(self) -> int:
        return self.lags * self.outputs + (self.lags - 1) * self.inputs

    @property
    def size(self) -> int:
        return self.leading + self.states + self.inputs

    def shift(self) -> NDArray[np.float64]:
        """The rows of [A B] below the learned ones: they only move the past along."""
        unit, past_outputs = np.eye(self.states + self.inputs), self.lags * self.outputs
        past_inputs = np.vstack([unit[self.states :], unit[past_outputs : self.states]])
        return np.vstack([unit[: past_outputs - self.outputs], past_inputs[: -self.inputs]])

    def state_space(self, learned: PlantSet) -> PlantSet:
        """The set of [A B], from that of the learned rows on whole samples."""
        first = self.leading
        return PlantSet(
            jnp.vstack([learned.centre[:, first:], self.shift()]),
            learned.root[first:, first:],
            jnp.pad(learned.G, (0, self.states - self.outputs)),
        )
