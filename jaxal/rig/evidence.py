"""Every step that a live explorer has seen, and which readings it takes to be wrong."""

import dataclasses
from typing import Self

import numpy as np

from jaxal.rig.frame import Frame
from jaxal.rig.noise_bound import Sifted, sift
from jaxal.rig.outliers import plausible_count
from jaxal.rig.record import Record
from jaxal.spec.values import Floats
from jaxal_solvers.least_radius import least_radius


@dataclasses.dataclass(frozen=True)
class Evidence:
    """Nothing is thrown away: later steps may show that another reading was the wrong one."""

    seen: Record
    outliers: tuple[int, ...]
    witness: Floats  # a model that explains every kept step, or NaN; it saves looking for one

    @classmethod
    def empty(cls, frame: Frame) -> Self:
        steps = np.empty((0, frame.size)), np.empty((0, frame.outputs)), np.empty(0)
        return cls(
            Record(frame, *steps, np.empty(0, int)), (), np.zeros((frame.outputs, frame.size))
        )

    @property
    def kept(self) -> Record:
        return self.seen.without(self.outliers)

    def with_step(self, sample: Floats, outcome: Floats, row: int) -> Self:
        old = self.seen
        H, X_next = np.vstack([old.H, sample]), np.vstack([old.X_next, outcome])
        seen = Record(old.frame, H, X_next, np.append(old.weights, 1.0), np.append(old.rows, row))
        grown = type(self)(seen, self.outliers, self.witness)
        explained = np.linalg.norm(outcome - self.witness @ sample) <= old.frame.radius
        if explained or seen.touching(self.outliers)[-1]:
            return grown
        kept = sift(grown.kept, 0, auto=False)
        if kept.fits or not kept.smallest.converged:
            return type(self)(seen, self.outliers, kept.smallest.model)
        # The newest reading is blamed unless as few others explain the data better.
        if len(self.outliers) <= plausible_count(seen):
            found = sift(seen, len(self.outliers) + 1, auto=False)
            if found.fits:
                return type(self)(seen, found.outliers, found.smallest.model)
        return type(self)(seen, (*self.outliers, row + 1), self.witness)

    def reweighted(self, weights: Floats) -> Self:
        """With new weights for the kept steps."""
        every = self.seen.weights.copy()
        every[~self.seen.touching(self.outliers)] = weights
        return dataclasses.replace(self, seen=dataclasses.replace(self.seen, weights=every))

    def sifted(self, frame: Frame, most: int, *, auto: bool) -> Sifted:
        """The last word on the outliers, with all the data and the noise bound of `frame`."""
        old = self.seen
        H = old.H * (old.frame.sample_scale / frame.sample_scale)
        seen = Record(frame, H, old.X_next * (old.frame.scale / frame.scale), old.weights, old.rows)
        found = sift(seen, most, auto=auto)
        if auto or found.fits or len(self.outliers) > most:
            return found
        kept = seen.without(self.outliers)
        live = Sifted(kept, self.outliers, least_radius(kept.H, kept.X_next))
        return live if live.fits else found
