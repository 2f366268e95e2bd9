"""The last few steps of a live plant, from which its state is made."""

import dataclasses
from typing import Self

import numpy as np

from jaxal.rig.frame import Frame
from jaxal.rig.learner import usable
from jaxal.spec.values import LARGEST, Floats


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """A row [y, u, d] for each lag, newest first, in the user's units. NaN is not known.

    A time step goes `measured`, `applying`, `advanced`. `rows` is all there is to save.
    """

    frame: Frame
    rows: Floats

    @classmethod
    def empty(cls, frame: Frame) -> Self:
        width = frame.outputs + frame.inputs + frame.disturbances
        return cls(frame, np.full((frame.lags, width), np.nan))

    @property
    def output(self) -> Floats:
        return self.rows[0, : self.frame.outputs]

    @property
    def input(self) -> Floats:
        """The one being applied now; NaN until `applying`."""
        return self._parts()[1][0, :]

    @property
    def state(self) -> Floats:
        """z."""
        y, u, _ = self._parts()
        return np.concatenate([y, u[1:]], axis=None)

    @property
    def disturbances(self) -> Floats:
        """The d columns of a sample."""
        return self._parts()[2].ravel()

    @property
    def full(self) -> bool:
        """Nothing in z or d is missing: no start, gap or NaN lies within the lags."""
        return usable(self.state, self.disturbances)

    @property
    def known(self) -> Floats:
        """The sample up to its input, in the frame's units."""
        return self.frame.known(self.state, self.disturbances)

    @property
    def sample(self) -> Floats:
        return np.append(self.known, self.input)

    def continues(self, y: Floats) -> bool:
        """Whether `y` is the output that the last step led to, with no input chosen since."""
        return np.array_equal(y, self.output, equal_nan=True) and bool(np.isnan(self.input).all())

    def reread(self, y: Floats) -> Self:
        """With `y` as the present output, if a second look at the sensors could have given it."""
        if not (
            usable(y, self.output) and np.linalg.norm((y - self.output) / self.frame.radii) <= 2
        ):
            return self
        rows = self.rows.copy()
        rows[0, : len(y)] = y
        return type(self)(self.frame, rows)

    def measured(self, y: Floats, d: Floats) -> Self:
        """With the present output and disturbance. Unless `y` continues, the past is forgotten."""
        rows = (self if self.continues(y) else self.empty(self.frame)).rows.copy()
        rows[0] = np.concatenate([y, np.full(self.frame.inputs, np.nan), d])
        return type(self)(self.frame, rows)

    def applying(self, u: Floats) -> Self:
        rows = self.rows.copy()
        rows[0, self.frame.outputs : self.frame.outputs + self.frame.inputs] = u
        return type(self)(self.frame, rows)

    def advanced(self, y_next: Floats) -> Self:
        """One step later."""
        newest = np.append(y_next, np.full(self.frame.inputs + self.frame.disturbances, np.nan))
        return type(self)(self.frame, np.vstack([newest, self.rows[:-1]]))

    def guessed(self, resting_input: Floats) -> Self:
        """What is missing from the past, filled in as if the plant had stood still."""
        first, last = self.frame.outputs, self.frame.outputs + self.frame.inputs
        rows = self.rows.copy()
        for lag in range(1, len(rows)):
            guess = np.concatenate([rows[lag - 1, :first], resting_input, rows[lag - 1, last:]])
            rows[lag] = np.where(np.abs(rows[lag]) <= LARGEST, rows[lag], guess)
        return type(self)(self.frame, rows)

    def _parts(self) -> tuple[Floats, Floats, Floats]:
        first, last = self.frame.outputs, self.frame.outputs + self.frame.inputs
        return self.rows[:, :first], self.rows[:, first:last], self.rows[:, last:]
