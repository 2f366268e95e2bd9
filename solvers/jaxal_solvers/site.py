"""Where a terminal set can stand: the equilibria of a set's centre, and the limits around them."""

from typing import NamedTuple

import numpy as np

from jaxal_solvers import lmi
from jaxal_solvers.lmi import Floats
from jaxal_solvers.plant_set import Uncertain

# Depth is traded against distance from the data at this rate, which also breaks ties.
_HOMESICKNESS = 1e-3


class Site(NamedTuple):
    """A point is [x; u]. Each limit M asks ‖M (point − middle)‖ ≤ 1; of one row, with no norm."""

    plants: Uncertain  # of [A B]
    outputs: int  # only this many leading states take noise
    dynamics: Floats  # on [1; point]
    exposure: Floats  # any plant in the set is within ‖exposure [1; point]‖ of those dynamics
    radius: float
    limits: list[Floats]
    middle: Floats
    sizes: Floats  # of each entry of a point in the data

    @property
    def states(self) -> int:
        return len(self.dynamics)

    def usage(self, point: Floats) -> Floats:
        mapped = [M @ (point - self.middle) for M in self.limits]
        return np.array([v[0] if len(v) == 1 else np.linalg.norm(v) for v in mapped])

    def limits_around(self, point: Floats) -> list[Floats]:
        """Matrices with ‖M d‖ ≤ 1 for each only if point + d is within the limits."""
        around = [M / (1 - used) for M, used in zip(self.limits, self.usage(point), strict=True)]
        # Of a box's two faces, the nearer says all.
        nearest = {M.astype(bool).tobytes(): M for M in sorted(around, key=np.linalg.norm)}
        return list(nearest.values())

    def drift(self, point: Floats) -> float:
        return float(np.linalg.norm(self.dynamics @ np.append(1.0, point) - point[: self.states]))

    def noise_at(self, point: Floats) -> float:
        """The radius, plus the most that any plant in the set moves from the point."""
        doubt = np.linalg.norm(self.exposure @ np.append(1.0, point))
        return self.radius + self.drift(point) + float(doubt)

    def equilibria(self) -> tuple[Floats, Floats]:
        """The one nearest to the origin, and a column for each direction along which they lie."""
        states = self.states
        moves = (self.dynamics - np.eye(states, 1 + len(self.sizes), 1)) / self.sizes[:states, None]
        scaled = moves[:, 1:] * self.sizes
        nearest = self.sizes * np.linalg.lstsq(scaled, -moves[:, 0], rcond=1e-14)[0]
        return nearest, self.sizes[:, None] * np.linalg.svd(scaled)[2][states:].T


def anchors(site: Site) -> list[Floats] | None:
    """Equilibria inside the limits, the deepest first. None if the solver failed."""
    nearest, directions = site.equilibria()
    if not np.any(nearest) and not np.any(site.middle) and _is_symmetric(site):
        return [nearest]
    one, depth, distance, *slid = lmi.unknowns(*[1] * (2 + directions.shape[1]))
    moves = np.concatenate(slid, axis=1)
    away = one * (nearest - site.middle)[:, None] + directions @ moves
    blocks = [one - depth, _norm_block(distance, moves)]
    for M in site.limits:
        if len(M) > 1:
            blocks.append(_norm_block(one - depth, M @ away))
        else:
            blocks.append((one - M @ away) / _half_width(site, M) - depth)
    point = lmi.maximise((depth - _HOMESICKNESS * distance)[1:, 0, 0], blocks)
    if point is None:
        return None
    deepest = nearest + directions @ point.values[2:]
    # The set is least sure of an equilibrium far from the data, so nearer ones may serve better.
    tried = [deepest, (deepest + nearest) / 2, nearest]
    return [anchor for anchor in tried if np.all(site.usage(anchor) < 1 - 1e-6)]


def _is_symmetric(site: Site) -> bool:
    return all(len(M) > 1 or any(np.array_equal(-M, N) for N in site.limits) for M in site.limits)


def _half_width(site: Site, face: Floats) -> float:
    """In the face's own unit. A face with none opposite takes the size of the data instead."""
    for other in site.limits:
        if len(other) == 1 and (other @ face.T).item() < 0:
            return float(1 + np.linalg.norm(face) / np.linalg.norm(other)) / 2
    return max(1.0, float(np.abs(face[0]) @ site.sizes))


def _norm_block(bound: Floats, vector: Floats) -> Floats:
    """‖vector‖ ≤ bound."""
    return np.block([[bound, vector.mT], [vector, bound * np.eye(vector.shape[1])]])
