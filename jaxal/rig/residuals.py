"""Whether a model's errors look like noise, or like something that more columns would explain."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from scipy.special import fdtrc

from jaxal.logs.options import option
from jaxal.rig.frame import Frame
from jaxal.rig.record import Record
from jaxal.spec.schema import MAX_STATES
from jaxal.spec.values import Count, Floats
from jaxal_solvers.least_radius import least_squares

_MOST_LAGS = 20
Lags = Annotated[Count, Field(le=_MOST_LAGS)]
_MOST_STEPS = 2_000
# A lag counts if it cuts the typical error to the first share, and many lags if they cut it to the
# second, and not by chance. Sensor error alone yields a little to every lag, without end.
_ONE_LAG, _MANY_LAGS, _CHANCE = 0.75, 0.5, 1e-4


def most_lags(frame: Frame) -> int:
    return min((MAX_STATES + frame.inputs) // (frame.outputs + frame.inputs), _MOST_LAGS)


def explaining_lags(record: Record) -> tuple[int, float]:
    """The fewest lags, from the record's on, that explain it, and the share of its error left."""
    frame = record.frame
    oldest, shares, real = _oldest_columns(frame), [1.0], [0]
    for extra in range(1, most_lags(frame) - frame.lags + 1):
        steps = _spread(extra + np.flatnonzero(record.rows[extra:] - record.rows[:-extra] == extra))
        older = np.hstack([record.H[steps - back][:, oldest] for back in range(1, extra + 1)])
        share, significant = _share_left(record.H[steps], older, record.X_next[steps])
        shares.append(share)
        real += [extra] * significant
    best = min(shares[extra] for extra in real)
    chosen = max([0, *(n for n in real[1:] if shares[n] < _ONE_LAG * min(shares[:n]))])
    if best < _MANY_LAGS * shares[chosen]:
        chosen = next(extra for extra in real if _ONE_LAG * shares[extra] <= best)
    return frame.lags + chosen, shares[chosen]


def structure_warnings(record: Record) -> list[str]:
    frame, steps = record.frame, _spread(np.arange(len(record.H)))
    if not frame.offset:
        share, real = _share_left(record.H[steps], np.ones((len(steps), 1)), record.X_next[steps])
        if real and share < _ONE_LAG:
            return [
                f"The errors are not noise: a constant term would cut them to {share:.0%}. "
                f"Fit with {option('offset', True)}."
            ]
    lags, share = explaining_lags(record)
    if lags == frame.lags:
        return []
    return [
        f"The errors are not noise: {lags} lags would cut them to {share:.0%}. That points to a "
        "delay, a state or disturbance that is not measured, or sensor error, and a gain for this "
        f"model may fail on the plant. Use {option('lags', lags)}."
    ]


def _oldest_columns(frame: Frame) -> NDArray[np.bool_]:
    """A mask on h: the earliest disturbance, output and input in a sample."""
    mask, outputs_end = np.zeros(frame.size, dtype=bool), frame.leading + frame.lags * frame.outputs
    inputs_end = frame.size - frame.inputs * (frame.lags > 1)
    ends = frame.leading, outputs_end, inputs_end
    for end, count in zip(ends, (frame.disturbances, frame.outputs, frame.inputs), strict=True):
        mask[end - count : end] = True
    return mask


def _spread(steps: NDArray[np.intp]) -> NDArray[np.intp]:
    """At random, since a stride could keep time with the inputs."""
    return np.random.default_rng(0).choice(steps, min(len(steps), _MOST_STEPS), replace=False)


def _share_left(H: Floats, more: Floats, X_next: Floats) -> tuple[float, bool]:
    """The typical error with `more` columns over that without, and whether an F-test bears it out."""
    if len(H) < H.shape[1] + more.shape[1] + 5:
        return 1.0, False
    squares, free = [], []
    for columns in (H, np.hstack([H, more])):
        fitted, whitener = least_squares(columns, X_next)
        rounding = 1e-20 * np.sum(X_next**2) + 1e-300
        squares.append(np.sum((X_next - columns @ fitted.T) ** 2) + rounding)
        free.append(len(H) - whitener.shape[1])
    if free[0] <= free[1] or squares[0] <= squares[1]:
        return 1.0, False
    statistic = (squares[0] / squares[1] - 1) * free[1] / (free[0] - free[1])
    real = bool(fdtrc(free[0] - free[1], free[1], statistic) < _CHANCE)
    return float(np.sqrt(squares[1] / free[1] * free[0] / squares[0])), real
