"""A set of plants as the convex problems see it, and the bound that checks their answers."""

from typing import NamedTuple

import numpy as np

from jaxal_solvers.lmi import Floats, block_diagonal, is_definite

_MOST_DOUBLINGS = 40


class Uncertain(NamedTuple):
    """x⁺ = centre h + G^½ D whitener h, for every ‖D‖ ≤ 1. whitenerᵀ whitener = E⁻¹.

    Coordinates and balance may be changed for a stack of sets at once.
    """

    centre: Floats
    whitener: Floats
    G: Floats

    def in_coordinates(self, states: Floats, inputs: Floats) -> "Uncertain":
        """The same set for the state `states @ x` and the input `inputs @ u`."""
        back = block_diagonal(np.linalg.inv(states), np.linalg.inv(inputs))
        return Uncertain(
            states @ self.centre @ back, self.whitener @ back, states @ self.G @ states.mT
        )

    def balanced(self) -> "Uncertain":
        """The same set with G and E⁻¹ rescaled against each other to equal size."""
        sizes = np.linalg.trace(self.G), np.sum(self.whitener**2, axis=(-2, -1))
        ratio = np.sqrt(sizes[0] / sizes[1])[..., None, None]
        return Uncertain(self.centre, self.whitener * np.sqrt(ratio), self.G / ratio)

    def worst_growth(self, Y: Floats, multiplier: float) -> Floats | None:
        """M with x⁺ᵀ Y⁻¹ x⁺ ≤ hᵀ M h for every plant in the set; None if the multiplier fails."""
        room = Y - multiplier * self.G
        if multiplier <= 0 or not is_definite(room):
            return None
        nominal = self.centre.T @ np.linalg.solve(room, self.centre)
        return np.asarray(nominal + self.whitener.T @ self.whitener / multiplier)


@np.errstate(all="ignore")
def lqr(centre: Floats, Q: Floats, R: Floats) -> tuple[Floats, Floats]:
    """K and P of the centre alone, or of a stack of them, for a definite Q.

    The Riccati equation is solved by structured doubling (Chu, Fan, Lin and Wang, 2004). A centre
    that cannot be stabilised gets no feedback, and Q.
    """
    n = Q.shape[-1]
    A, B = np.split(centre, [n], axis=-1)
    power, W, P = A, B @ np.linalg.solve(R, B.mT), Q
    moving = np.ones((*Q.shape[:-2], 1, 1), dtype=bool)
    for _ in range(_MOST_DOUBLINGS):
        try:
            solved = np.linalg.solve(np.eye(n) + W @ P, np.concatenate([power, W], axis=-1))
        except np.linalg.LinAlgError:  # by rounding, once P has run away
            if centre.ndim == 2:
                return 0 * B.T, Q
            gains, costs = zip(*map(lqr, centre, Q, R), strict=True)
            return np.array(gains), np.array(costs)
        growth = np.where(moving, power.mT @ P @ solved[..., :n], 0.0)
        P, W = P + (growth + growth.mT) / 2, W + power @ solved[..., n:] @ power.mT
        moving &= np.any(np.abs(growth) * np.eye(n) > 1e-12 * np.abs(P), (-2, -1), keepdims=True)
        power = np.where(moving, power @ solved[..., :n], 0.0)
        if not moving.any():
            break
    sound = ~moving & np.all(np.abs(P) < 1e100, axis=(-2, -1), keepdims=True)
    P = np.where(sound, P, Q)
    return np.where(sound, -np.linalg.solve(R + B.mT @ P @ B, B.mT @ P @ A), 0.0), P


def triangle_of(*blocks: Floats) -> Floats:
    """A triangle R with ‖R v‖ = ‖[blocks] v‖."""
    return np.asarray(np.linalg.qr(np.concatenate(blocks, axis=-2), mode="r"))


def closed_loop(gains: Floats) -> Floats:
    """[I; K] for a gain, or each of a stack: the point [x; u] as a map of x."""
    *stack, _, states = gains.shape
    unit = np.broadcast_to(np.eye(states), (*stack, states, states))
    return np.concatenate([unit, gains], axis=-2)
