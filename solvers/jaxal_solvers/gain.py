"""The gain K and terminal cost P of least tr P that hold for every plant in a set."""

from typing import NamedTuple

import numpy as np

from jaxal_solvers import lmi
from jaxal_solvers.lmi import Floats
from jaxal_solvers.plant_set import Uncertain, closed_loop

# The optimum lies on the edge of the inequality, so the design asks for this much extra decrease
# of xᵀPx and the check for none.
_SPARE_DECREASE = 1e-5


class GainProblem(NamedTuple):
    plants: Uncertain
    weights: Floats  # diag(Q, R)
    riccati: Floats  # an estimate of P, without which the SDP is too badly scaled to solve
    tau: float  # the multiplier that goes with it
    by_sdp: bool = True  # False: the SDP is solved only if the estimate fails the check


class Gain(NamedTuple):
    K: Floats
    P: Floats
    by_sdp: bool  # False: it is the Riccati estimate that passed the check


def design_gain(problem: GainProblem) -> Gain | None:
    """Return a gain that passed the check, or None."""
    states = len(problem.riccati)
    coordinates = np.linalg.cholesky(problem.riccati).T
    plants, inputs = problem.plants, slice(states, None)
    pushed = coordinates @ plants.centre[:, inputs]
    felt = np.sqrt(problem.tau) * plants.whitener[:, inputs]
    effort = np.linalg.cholesky(
        pushed.T @ pushed + felt.T @ felt + problem.weights[inputs, inputs]
    ).T

    # In these coordinates the answer is near P = I with a multiplier of 1.
    scaled = plants.in_coordinates(coordinates, effort)
    scaled = Uncertain(
        scaled.centre, scaled.whitener * np.sqrt(problem.tau), scaled.G / problem.tau
    )
    unscale = lmi.block_diagonal(np.linalg.inv(coordinates)[None], np.linalg.inv(effort)[None])[0]
    weights = unscale.T @ problem.weights @ unscale

    for by_sdp in (problem.by_sdp, not problem.by_sdp):
        metric, estimate = coordinates @ coordinates.T, (np.eye(states), 1.0)
        candidate = _solve(scaled, weights, metric) if by_sdp else estimate
        K = None if candidate is None else _checked_gain(scaled, weights, *candidate)
        if candidate is not None and K is not None:
            P = coordinates.T @ np.linalg.solve(candidate[0], coordinates)
            return Gain(np.linalg.solve(effort, K @ coordinates), (P + P.T) / 2, by_sdp)
    return None


def _solve(plants: Uncertain, weights: Floats, metric: Floats) -> tuple[Floats, float] | None:
    """Minimise the trace of Y⁻¹ in the user's coordinates, with the gain eliminated."""
    states, sample = plants.centre.shape
    spare = np.diag(np.arange(sample) < states) * _SPARE_DECREASE
    outputs = np.vstack([plants.centre, plants.whitener, np.linalg.cholesky(weights + spare).T])
    # The combinations of outputs that no input can move.
    unmoved = np.linalg.svd(outputs[:, states:])[0][:, sample - states :]

    one, Y, bound, multiplier = lmi.unknowns(states, states, 1)
    room = Y - multiplier * plants.G
    allowed = lmi.block_diagonal(room, multiplier * np.eye(sample), one * np.eye(sample))
    decrease = unmoved.T @ (allowed - outputs[:, :states] @ Y @ outputs[:, :states].T) @ unmoved
    unit = one * np.eye(states)
    above_inverse = np.block([[bound, unit], [unit, Y]])
    trace = np.tensordot(bound[1:], metric)
    point = lmi.maximise(-trace / np.abs(trace).max(), [decrease, room, above_inverse, multiplier])
    if point is None:
        return None
    return lmi.evaluate(Y, point.values), float(point.values[-1])


def _checked_gain(
    plants: Uncertain, weights: Floats, Y: Floats, multiplier: float
) -> Floats | None:
    """The best gain for Y, if with it xᵀY⁻¹x falls by the stage cost on every plant."""
    growth = plants.worst_growth(Y, multiplier)
    if growth is None:
        return None
    states, total = len(Y), growth + weights
    K = -np.linalg.solve(total[states:, states:], total[states:, :states])
    loop = closed_loop(K)
    return K if lmi.is_definite(np.linalg.inv(Y) - loop.T @ total @ loop) else None
