"""The open-loop baseline: a NumPy loop over trials with one parametrised CVXPY problem.

It shares no code with jaxal, so the tests use it as a second implementation too.
"""

import warnings

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]


def in_ball(random: np.random.Generator, size: int) -> Floats:
    direction = random.normal(size=size)
    return np.asarray(random.uniform() ** (1 / size) * direction / np.linalg.norm(direction))


def best_input(M: Floats, x: Floats, reach: float, random: np.random.Generator) -> Floats:
    """Projected gradient ascent on hᵀMh, from four restarts at once."""
    slope, curvature = x @ M[: len(x), len(x) :], M[len(x) :, len(x) :]
    half = random.normal(size=(2, len(slope)))
    u = np.vstack([half, -half])
    for _ in range(12):
        u = u @ curvature + slope
        u *= reach / np.sqrt((u * u).sum(axis=1, keepdims=True))
    return np.asarray(u[np.argmax(((u @ curvature + 2 * slope) * u).sum(axis=1))])


def explore(
    plant: Floats, radius: float, steps: int, reach: float, random: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """The active design on the plant [A B]. Returns H, X_next and the weights."""
    states, size = plant.shape
    H, X_next, weights = np.zeros((steps, size)), np.zeros((steps, states)), np.zeros(steps)
    x: Floats = np.asarray(random.normal(size=states))
    M: Floats = np.eye(size)
    for step in range(steps):
        h = np.concatenate([x, best_input(M, x, reach, random)])
        Mh, total = M @ h, weights.sum()
        value = h @ Mh
        if step < size:
            weights[step], M = 1.0, M - np.outer(Mh, Mh) / value
        elif value > size / total:
            weights[step] = weight = (total * value - size) / ((size - 1) * value)
            M = M - weight * np.outer(Mh, Mh) / (1 + weight * value)
        else:
            h[states:] = reach * in_ball(random, size - states)
        x = plant @ h + radius * in_ball(random, states)
        H[step], X_next[step] = h, x
        if step == size - 1:
            M = np.linalg.inv(H.T @ H)
    return H, X_next, weights


def ase_set(
    H: Floats, X_next: Floats, weights: Floats, radius: float
) -> tuple[Floats, Floats, Floats]:
    """The centre, E and G."""
    weights = weights / weights.sum()
    E = H.T * weights @ H
    centre = np.linalg.solve(E, H.T * weights @ X_next).T
    residuals = X_next - H @ centre.T
    return centre, E, radius**2 * np.eye(len(centre)) - residuals.T * weights @ residuals


class GainLmi:
    """The centred LMI with its gain kept, compiled once."""

    def __init__(self, states: int, inputs: int) -> None:
        size = states + inputs
        self._centre, self._root = cp.Parameter((states, size)), cp.Parameter((size, size))
        self._G = cp.Parameter((states, states), symmetric=True)
        Y, L = cp.Variable((states, states), symmetric=True), cp.Variable((inputs, states))
        multiplier, margin = cp.Variable(), cp.Variable()
        moved, exposed = (M @ cp.vstack([Y, L]) for M in (self._centre, self._root))
        least, gap = margin * np.eye(states), np.zeros((states, size))
        block = cp.bmat(
            [
                [Y - multiplier * self._G - least, moved, gap],
                [moved.T, Y - least, exposed.T],
                [gap.T, exposed, multiplier * np.eye(size)],
            ]
        )
        self._problem = cp.Problem(cp.Maximize(margin), [block >> 0, cp.trace(Y) == 1])

    def margin(self, centre: Floats, E: Floats, G: Floats) -> float:
        """Positive exactly when a gain exists; NaN if the solver fails."""
        scale = np.trace(G)
        self._centre.value, self._G.value = centre, (G + G.T) / (2 * scale)
        self._root.value = np.sqrt(scale) * np.linalg.inv(np.linalg.cholesky(E))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            try:
                return float(self._problem.solve(solver="CLARABEL"))
            except cp.SolverError:
                return float("nan")


def share_with_gain(plant: Floats, radius: float, steps: int, trials: int, seed: int) -> float:
    random, lmi = np.random.default_rng(seed), GainLmi(len(plant), plant.shape[1] - len(plant))
    sets = (ase_set(*explore(plant, radius, steps, 2.0, random), radius) for _ in range(trials))
    return float(np.mean([lmi.margin(*one) > 0 for one in sets]))
