"""The input nearest to a wish from which a rough model expects to keep the outputs within limits.

This is a precaution for a plant that is barely known. It proves nothing.
"""

import warnings
from typing import NamedTuple

import numpy as np

from jaxal_solvers.lmi import Floats

_HORIZON = 10
# Past the horizon, the last step's motion is taken to go on for this many more.
_COASTING = 20
_PRICE, _PRICE_OF_COASTING, _PRICE_OF_EFFORT = 300.0, 3.0, 1e-4


class RoughModel(NamedTuple):
    """Outputs are in units of the room within the limits, and inputs in units of their reach."""

    A: Floats
    B: Floats
    drift: Floats
    doubt: Floats  # a step's error is taken to be up to noise + ‖doubt [1; z; u]‖
    noise: float
    memory: int  # the number of steps that an error lasts, before feedback has undone it
    present: Floats  # the outputs, with which z begins; z is measured from its present value
    faces: Floats  # faces (y − present) ≤ levels
    levels: Floats
    ball: tuple[Floats, float] | None  # ‖weights ∘ y‖ ≤ level

    @property
    def room(self) -> float:
        """How far the present outputs are inside the nearest limit."""
        weights, level = self.ball or (np.zeros(1), np.inf)
        return float(np.min(self.levels, initial=level - np.linalg.norm(weights * self.present)))


def cautious_shares(rough: RoughModel, corners: Floats, wish: Floats) -> Floats | None:
    """The first input as shares of the corners, between which inputs lie; None on a failure."""
    import cvxpy as cp

    outputs, steps = rough.faces.shape[1], _HORIZON
    shares = cp.Variable((steps, len(corners)), nonneg=True)
    z, errors = cp.Variable((steps + 1, len(rough.A))), cp.Variable(steps)
    excess, u, y = cp.Variable(steps + 1, nonneg=True), shares @ corners, z[1:, :outputs]
    samples = cp.hstack([np.ones((steps, 1)), z[:-1], u])
    constraints = [
        cp.sum(shares, axis=1) == 1,
        z[0] == 0,
        z[1:] == samples @ np.column_stack([rough.drift, rough.A, rough.B]).T,
        errors >= rough.noise + cp.norm(samples @ rough.doubt.T, 2, axis=1),
    ]
    y = cp.vstack([y, y[-1:] + _COASTING * (y[-1:] - y[-2:-1])])
    for face, level in zip(rough.faces, rough.levels, strict=True):
        constraints += [y @ face + _spread(rough, face[None]) @ errors <= level + excess]
    if rough.ball is not None:
        weights, level = np.diag(rough.ball[0]), rough.ball[1]
        sizes = cp.norm((y + np.tile(rough.present, (steps + 1, 1))) @ weights, 2, axis=1)
        constraints += [sizes + _spread(rough, weights) @ errors <= level + excess]
    cost = cp.sum_squares(u[0] - wish) + _PRICE_OF_EFFORT * cp.sum_squares(u)
    cost += np.append(np.full(steps, _PRICE), _PRICE_OF_COASTING) @ excess
    problem = cp.Problem(cp.Minimize(cost), constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem.solve(solver="CLARABEL")
        except cp.SolverError:
            return None
    if problem.status not in ("optimal", "optimal_inaccurate"):
        return None
    first = np.maximum(shares.value[0], 0.0)
    return np.asarray(first / first.sum())


def _spread(rough: RoughModel, measure: Floats) -> Floats:
    """Row i: how far each step's error can move ‖measure y‖ after step i. Coasting adds none."""
    outputs, spread = measure.shape[1], np.zeros((_HORIZON + 1, _HORIZON))
    for age in range(min(rough.memory, _HORIZON)):
        response = np.linalg.matrix_power(rough.A, age)[:outputs, :outputs]
        spread[:-1] += np.linalg.norm(measure @ response, 2) * np.eye(_HORIZON, k=-age)
    return spread
