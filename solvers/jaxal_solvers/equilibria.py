"""Where a terminal set can stand: the equilibria of a set's centre, and the limits around them."""

from typing import NamedTuple

import numpy as np

from jaxal_solvers import lmi
from jaxal_solvers.lmi import Floats
from jaxal_solvers.plant_set import Uncertain

# Depth is traded against distance from the data at this rate, which also breaks ties.
_DISTANCE_WEIGHT = 1e-3


class LimitedPlant(NamedTuple):
    """A point is [x; u]. Each limit (M, c) asks ‖M point − c‖ ≤ 1; of one row, with no norm.

    It may be a stack of trials, which share `outputs` and `limits`.
    """

    plants: Uncertain  # of [A B]
    outputs: int  # only this many leading states take noise
    dynamics: Floats  # on [1; point]
    uncertainty: Floats  # any plant in the set is within ‖uncertainty [1; point]‖ of those dynamics
    radius: Floats
    limits: list[tuple[Floats, Floats]]
    sizes: Floats  # of each entry of a point in the data

    @property
    def states(self) -> int:
        return int(self.dynamics.shape[-2])

    def take(self, rows: int | np.integer | Floats) -> "LimitedPlant":
        """One trial of a stack, or a stack of some."""
        own = ("dynamics", "uncertainty", "radius", "sizes")
        plants = Uncertain(*(part[rows] for part in self.plants))
        return self._replace(plants=plants, **{name: getattr(self, name)[rows] for name in own})

    def usage(self, point: Floats) -> Floats:
        mapped = [np.matvec(M, point) - c for M, c in self.limits]
        used = [v[..., 0] if v.shape[-1] == 1 else np.linalg.norm(v, axis=-1) for v in mapped]
        return np.stack(used, axis=-1)

    def limits_around(self, point: Floats) -> list[Floats]:
        """Matrices with ‖M d‖ ≤ 1 for each only if point + d is within the limits."""
        room = 1 - self.usage(point)[..., None, None, :]
        # Of parallel faces, the nearest says all. Multiples of a row give the same quotients.
        nearest: dict[bytes, Floats] = {}
        for index, (M, _) in enumerate(self.limits):
            around = M / room[..., index]
            other = nearest.get(direction := _direction(M), around)
            sizes = [np.linalg.norm(each, axis=(-2, -1), keepdims=True) for each in (around, other)]
            nearest[direction] = np.where(sizes[0] >= sizes[1], around, other)
        return list(nearest.values())

    def noise_at(self, point: Floats) -> Floats:
        """The radius, plus the most that any plant in the set moves from the point."""
        affine = np.insert(point, 0, 1.0, axis=-1)
        drift = np.linalg.norm(
            np.matvec(self.dynamics, affine) - point[..., : self.states], axis=-1
        )
        doubt = np.linalg.norm(np.matvec(self.uncertainty, affine), axis=-1)
        return np.asarray(self.radius + drift + doubt)

    def equilibria(self) -> tuple[Floats, Floats]:
        """The one nearest to the origin, and a column for each direction along which they lie."""
        states, sizes = self.states, self.sizes[..., None]
        still = np.eye(states, self.dynamics.shape[-1], 1)
        moves = (self.dynamics - still) / sizes[..., :states, :]
        scaled = moves[..., 1:] * sizes.mT
        nearest = -self.sizes * np.matvec(np.linalg.pinv(scaled, rcond=1e-14), moves[..., 0])
        return nearest + 0.0, sizes * np.linalg.svd(scaled)[2][..., states:, :].mT


def anchors(plant: LimitedPlant) -> list[Floats] | None:
    """Equilibria inside the limits, the deepest first. None if the solver failed."""
    if not plant.dynamics[:, 0].any() and _is_symmetric(plant):
        return [np.zeros_like(plant.sizes)]
    nearest, directions = plant.equilibria()
    one, depth, distance, *theta = lmi.unknowns(*[1] * (2 + directions.shape[1]))
    moves = np.concatenate(theta, axis=1)
    point = one * nearest[:, None] + directions @ moves
    blocks = [one - depth, _norm_block(distance, moves)]
    for M, c in plant.limits:
        mapped = M @ point - one * c[:, None]
        if len(M) > 1:
            blocks.append(_norm_block(one - depth, mapped))
        else:
            blocks.append((one - mapped) / _half_width(plant, M) - depth)
    found = lmi.maximise((depth - _DISTANCE_WEIGHT * distance)[1:, 0, 0], blocks)
    if found is None:
        return None
    deepest = nearest + directions @ found.values[2:]
    # The set is least sure of an equilibrium far from the data, so nearer ones may serve better.
    tried = [deepest, (deepest + nearest) / 2, nearest]
    return [anchor for anchor in tried if np.all(plant.usage(anchor) < 1 - 1e-6)]


def faces_at_rest(plant: LimitedPlant) -> list[int]:
    """The half-spaces that every equilibrium within the range of the data touches or breaks."""
    nearest, directions = plant.equilibria()
    freedom = np.array([np.linalg.norm(M @ directions) for M, _ in plant.limits])
    touched = (plant.usage(nearest) - freedom > 0.9) & (freedom < 0.1)
    return [face for face in np.flatnonzero(touched).tolist() if len(plant.limits[face][0]) == 1]


def _direction(M: Floats) -> bytes:
    return bytes((M / M.flat[np.abs(M).argmax()] + 0.0).tobytes())


def _is_symmetric(plant: LimitedPlant) -> bool:
    return not any(c.any() for _, c in plant.limits) and all(
        len(M) > 1 or any(np.array_equal(-M, N) for N, _ in plant.limits) for M, _ in plant.limits
    )


def _half_width(plant: LimitedPlant, face: Floats) -> float:
    """In the face's own unit. A face with none opposite takes the size of the data instead."""
    for other, _ in plant.limits:
        lengths = np.linalg.norm(face), np.linalg.norm(other)
        if len(other) == 1 and (other @ face.T).item() < -0.999 * lengths[0] * lengths[1]:
            return float(1 + lengths[0] / lengths[1]) / 2
    return max(1.0, float(np.abs(face[0]) @ plant.sizes))


def _norm_block(bound: Floats, vector: Floats) -> Floats:
    """‖vector‖ ≤ bound."""
    return np.block([[bound, vector.mT], [vector, bound * np.eye(vector.shape[1])]])
