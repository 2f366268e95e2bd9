"""Samples as quadratic forms, in coordinates where the current set of plants is the unit ball."""

from typing import NamedTuple

import numpy as np

from jaxal_solvers.lmi import Floats
from jaxal_solvers.plant_set import Uncertain


class Evidence(NamedTuple):
    plants: Uncertain
    radius: float
    H: Floats
    X_next: Floats

    def old_form(self) -> Floats:
        """The paper's Ξ for the current set."""
        states, sample = self.plants.centre.shape
        return np.diag(np.r_[np.ones(states), -np.ones(sample)])

    def noise_form(self) -> Floats:
        """diag(δI, 0), the part that all the samples' forms share."""
        states, unwind = len(self.plants.G), self._unwind()
        form = np.zeros_like(self.old_form())
        form[:states, :states] = self.radius**2 * unwind @ unwind.T
        return form

    def quadratic_forms(self) -> Floats:
        """The paper's ξ for each sample."""
        residuals = (self.X_next - self.H @ self.plants.centre.T) @ self._unwind().T
        rows = np.hstack([residuals, -self.H @ self.plants.whitener.T])
        return np.asarray(self.noise_form() - rows[:, :, None] * rows[:, None, :])

    def _unwind(self) -> Floats:
        return np.asarray(np.linalg.inv(np.linalg.cholesky(self.plants.G)))
