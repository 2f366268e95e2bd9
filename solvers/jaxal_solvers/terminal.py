"""An ellipsoid xᵀY⁻¹x ≤ 1 inside the limits that u = Kx never leaves, whatever plant and noise."""

from typing import NamedTuple

import numpy as np

from jaxal_solvers import lmi
from jaxal_solvers.equilibria import LimitedPlant
from jaxal_solvers.lmi import Floats
from jaxal_solvers.plant_set import Uncertain, closed_loop

# Caps Y, relative to the largest level set of P, along directions that no limit bounds.
_WIDEST = 1e3
_FIRST_TRIES, _MOST_TRIES = 3, 8


class TerminalProblem(NamedTuple):
    plant: LimitedPlant
    anchor: Floats  # x and u are measured from this point
    K: Floats
    P: Floats


class TerminalSet(NamedTuple):
    root: Floats | None  # the set is ‖root x‖ ≤ 1; None if there is none
    decided: bool  # False: the solver failed, so there may be one after all


def design_terminal_set(problem: TerminalProblem) -> TerminalSet:
    """Try several contraction rates ρ, and keep the set that withstands the most noise."""
    plant, feedback = problem.plant, closed_loop(problem.K)
    limits = [M @ feedback for M in plant.limits_around(problem.anchor)]
    coordinates = np.linalg.cholesky(problem.P).T
    coordinates *= max(np.linalg.norm(M @ np.linalg.inv(coordinates), 2) for M in limits)
    back = np.linalg.inv(coordinates)
    limits = [M @ back for M in limits]
    loop = feedback @ back
    closed = Uncertain(
        coordinates @ plant.plants.centre @ loop,
        np.asarray(np.linalg.qr(plant.plants.whitener @ loop, mode="r")),
        coordinates @ plant.plants.G @ coordinates.T,
    ).balanced()
    noise = plant.noise_at(problem.anchor) * coordinates[:, : plant.outputs]
    noise = noise @ noise.T

    # The best ρ is the set's worst rate of decay, which is slower than its centre's.
    gap = 1 - max(np.abs(np.linalg.eigvals(closed.centre)).max(), 0.2)
    best, best_margin, last_margin, decided = None, -np.inf, -np.inf, True
    for attempt in range(_MOST_TRIES):
        rate = 1 - gap * 0.7 ** (attempt * (attempt + 5) / 6)
        answer = _solve(closed, noise / (1 - rate), limits, rate)
        if answer is None:
            decided = False
            continue
        Y, multiplier, margin = answer
        if margin > max(best_margin, 1.0):
            checked = _checked(closed, noise / (1 - rate), limits, rate, Y, multiplier)
            decided &= checked is not None
            if checked is not None:
                best, best_margin = checked, margin
        if 1e-6 < margin < last_margin or (best is not None and attempt + 1 >= _FIRST_TRIES):
            break
        last_margin = margin
    if best is None:
        return TerminalSet(None, decided)
    return TerminalSet(np.linalg.solve(np.linalg.cholesky(best), coordinates), True)


def _solve(
    closed: Uncertain, noise: Floats, limits: list[Floats], rate: float
) -> tuple[Floats, float, float] | None:
    """Return Y, the multiplier, and how many times the noise's variance Y withstands."""
    size, scale = len(noise), np.trace(noise)
    one, Y, multiplier, margin = lmi.unknowns(size, 1, 1)
    unit, stacked = np.eye(size), np.vstack([closed.centre, closed.whitener])
    room = Y - multiplier * closed.G - margin * noise / scale
    invariant = lmi.block_diagonal(room, multiplier * unit) - stacked @ Y @ stacked.T / rate
    inside = [one * np.eye(len(M)) - M @ Y @ M.T for M in limits]
    cap = one * size - np.trace(Y, axis1=1, axis2=2)[:, None, None] / _WIDEST
    point = lmi.maximise(margin[1:, 0, 0], [invariant, Y, cap, *inside])
    if point is None:
        return None
    return lmi.evaluate(Y, point.values), float(point.values[-2]), float(point.values[-1] / scale)


def _checked(
    closed: Uncertain,
    noise: Floats,
    limits: list[Floats],
    rate: float,
    Y: Floats,
    multiplier: float,
) -> Floats | None:
    """Scale Y to lie strictly inside the limits; return it if it is still invariant."""
    if not lmi.is_definite(Y):
        return None
    excess = max(1.0, *(np.linalg.eigvalsh(M @ Y @ M.T)[-1] for M in limits)) * (1 + 1e-9)
    Y = Y / excess
    # A little more multiplier moves the point off the edge that the solver left it on.
    growth = closed.worst_growth(Y - noise, multiplier / excess * (1 + 1e-4))
    return Y if growth is not None and lmi.is_definite(rate * np.linalg.inv(Y) - growth) else None
