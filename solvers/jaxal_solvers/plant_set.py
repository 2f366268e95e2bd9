"""A set of plants as the convex problems see it, and the bound that checks their answers."""

from typing import NamedTuple

import numpy as np

from jaxal_solvers.lmi import Floats, is_definite


class Uncertain(NamedTuple):
    """x⁺ = centre h + G^½ D whitener h, for every ‖D‖ ≤ 1. whitenerᵀ whitener = E⁻¹."""

    centre: Floats
    whitener: Floats
    G: Floats

    def in_coordinates(self, states: Floats, inputs: Floats) -> "Uncertain":
        """The same set for the state `states @ x` and the input `inputs @ u`."""
        back = np.zeros((self.centre.shape[1],) * 2)
        back[: len(states), : len(states)] = np.linalg.inv(states)
        back[len(states) :, len(states) :] = np.linalg.inv(inputs)
        return Uncertain(
            states @ self.centre @ back, self.whitener @ back, states @ self.G @ states.T
        )

    def balanced(self) -> "Uncertain":
        """The same set with G and E⁻¹ rescaled against each other to equal size."""
        ratio = np.sqrt(np.trace(self.G) / np.sum(self.whitener**2))
        return Uncertain(self.centre, self.whitener * np.sqrt(ratio), self.G / ratio)

    def worst_growth(self, Y: Floats, multiplier: float) -> Floats | None:
        """M with x⁺ᵀ Y⁻¹ x⁺ ≤ hᵀ M h for every plant in the set; None if the multiplier fails."""
        room = Y - multiplier * self.G
        if multiplier <= 0 or not is_definite(room):
            return None
        nominal = self.centre.T @ np.linalg.solve(room, self.centre)
        return np.asarray(nominal + self.whitener.T @ self.whitener / multiplier)


def lqr(centre: Floats, Q: Floats, R: Floats) -> tuple[Floats, Floats]:
    """K and P of the centre alone; no feedback and Q, if it cannot be stabilised."""
    from scipy.linalg import solve_discrete_are

    A, B = np.split(centre, [len(Q)], axis=1)
    try:
        P = solve_discrete_are(A, B, (Q + Q.T) / 2, (R + R.T) / 2)
        return -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A), P
    except (np.linalg.LinAlgError, ValueError):
        return 0 * B.T, Q


def triangle_of(*blocks: Floats) -> Floats:
    """A triangle R with ‖R v‖ = ‖[blocks] v‖."""
    return np.asarray(np.linalg.qr(np.vstack(blocks), mode="r"))
