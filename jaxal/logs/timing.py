"""What a time column says about which rows follow each other."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxal.logs.table import TimeColumn

# Halfway between a step on time and a step with one sample lost.
_TOLERANCE = 0.5


@dataclass(frozen=True)
class Timing:
    # Negative when the newest row comes first.
    period: float
    # The share of intervals that are close to the period.
    regularity: float
    # Rows share their time stamps, because the clock is coarser than the period.
    coarse: bool
    # The empty rows that stand for no sample.
    spacers: NDArray[np.bool_]
    # These three have an entry per row, about the interval that ends at it.
    gaps: NDArray[np.bool_]
    reversals: NDArray[np.bool_]
    early: NDArray[np.bool_]
    # Before the first time or after the last, where a row may be a total and not a sample.
    unplaced: NDArray[np.bool_]


def find_timing(time: TimeColumn, empty_rows: NDArray[np.bool_]) -> Timing | None:
    """None if the time never changes."""
    stamped = np.flatnonzero(~np.isnan(time.values))
    elapsed = np.diff(time.values[stamped])
    if time.wraps_after is not None:
        elapsed[elapsed < -time.wraps_after / 2] += time.wraps_after
    moving = elapsed != 0
    if not moving.any():
        return None
    # A row without a time still takes up a period, unless it is wholly empty.
    samples = np.diff(np.cumsum(~empty_rows)[stamped])
    repeats = np.count_nonzero(~moving)
    coarse = bool(repeats >= 3 and repeats > 0.1 * len(elapsed))
    if coarse:
        runs = np.diff(np.flatnonzero(moving), prepend=-1, append=len(elapsed))
        samples[moving] += np.maximum(runs[:-1], runs[1:]) - 1

    intervals = (elapsed / samples)[moving]
    forward = intervals[intervals > 0]
    usual = forward if 2 * len(forward) >= len(intervals) else intervals[intervals < 0]
    period = float(np.quantile(usual, 0.5, method="lower"))
    excess = elapsed / period - samples
    late = excess > _TOLERANCE + coarse
    backwards = elapsed < 0 if coarse else elapsed <= 0
    if coarse and (steady := ~late & ~backwards).any():
        period = float(elapsed[steady].mean()) or period

    def by_row(flags: NDArray[np.bool_]) -> NDArray[np.bool_]:
        rows = np.zeros(len(empty_rows), dtype=np.bool_)
        rows[stamped[0] + 1 : stamped[-1] + 1] = np.repeat(flags, np.diff(stamped))
        return rows

    unplaced = np.ones(len(empty_rows), dtype=np.bool_)
    unplaced[stamped[0] : stamped[-1] + 1] = False
    return Timing(
        period=period,
        regularity=float(np.mean(np.abs(excess) <= _TOLERANCE)),
        coarse=coarse,
        spacers=empty_rows & by_row(~late & ~backwards),
        # Empty rows that fill a gap exactly are its missing samples, and break nothing else.
        gaps=by_row(late & (np.abs(elapsed / period - np.diff(stamped)) > _TOLERANCE)),
        reversals=by_row(backwards),
        early=by_row((excess < -_TOLERANCE) & ~backwards & (not coarse)),
        unplaced=unplaced & ~empty_rows,
    )
