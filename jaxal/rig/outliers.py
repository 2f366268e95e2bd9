"""Finds the few readings that keep one linear model from explaining the rest.

A reading goes with every step that it touches: the one that ends at it, and one for each lag.
"""

import bisect
import functools
from collections.abc import Callable, Sequence
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from jaxal.rig.record import RADIUS_TOLERANCE, Record
from jaxal.spec.values import Floats, Whole
from jaxal_solvers.least_radius import least_radius, least_squares

Indices = NDArray[np.intp]
# From a record: a measure for each step, and one for each group of steps, given by their indices.
Scoring = Callable[[Record], tuple[Floats, Callable[[Indices], Floats]]]

_MOST_OUTLIERS = 1_000
Outliers = Annotated[Whole, Field(ge=0, le=_MOST_OUTLIERS)]
# With no bound to go by, a reading stays unless it raises the radius by more than this.
_WORTH_LEAVING = 1.25
_STANDS_OUT = 3.0
_MOST_TRIED_ALONE = 20


class Blame(NamedTuple):
    readings: tuple[int, ...]
    radius: float  # the smallest that the rest allow


def blame(record: Record, most: int, bound: float | None) -> Blame:
    """As few of up to `most` readings as the rest need to fit the bound; else the worst `most`."""
    return _fewest(record, _suspects(record, most), bound)


def standing_out(record: Record, radius: float) -> Blame | None:
    """The few readings, if any, that make the smallest `radius` several times what it would be."""
    suspects = _suspects(record, plausible_count(record))
    rest = record.without(suspects)
    # No radius is under the root mean square, which is much quicker to find.
    if len(rest.H) < 3 * record.frame.size + 5 or _STANDS_OUT * _typical_error(rest) >= radius:
        return None
    found = _fewest(record, suspects, None)
    return found if _STANDS_OUT * found.radius < radius else None


def plausible_count(record: Record) -> int:
    """With more bad readings than this, it is the model or the bound that is wrong."""
    return min(max(len(record.H) // (10 * (record.frame.lags + 1)), 2), _MOST_OUTLIERS)


def _fewest(record: Record, suspects: Sequence[int], bound: float | None) -> Blame:
    @functools.cache
    def radius_without(readings: tuple[int, ...]) -> float:
        rest = record.without(readings)
        return least_radius(rest.H, rest.X_next).radius

    chosen = tuple(suspects)
    least = radius_without(chosen)
    enough = _WORTH_LEAVING * least if bound is None else bound * (1 + RADIUS_TOLERANCE)
    if least <= enough:
        counts = range(len(chosen))
        chosen = chosen[
            : bisect.bisect(counts, 0, key=lambda n: radius_without(chosen[:n]) <= enough)
        ]
        for reading in chosen[:-1] if len(chosen) <= _MOST_TRIED_ALONE else ():
            others = tuple(other for other in chosen if other != reading)
            chosen = others if radius_without(others) <= enough else chosen
    return Blame(chosen, radius_without(chosen))


def _suspects(record: Record, most: int) -> list[int]:
    """The worst first. Wild inputs that are alike hide from misfit, but not from leverage."""
    orders = [_ranked(record, most, scoring) for scoring in (_misfit, _leverage)]
    by_misfit, by_leverage = (_typical_error(record.without(order)) for order in orders)
    return orders[_WORTH_LEAVING * by_leverage < by_misfit]


def _typical_error(record: Record) -> float:
    residuals = record.X_next - record.H @ least_squares(record.H, record.X_next)[0].T
    return float(np.linalg.norm(residuals) / np.sqrt(len(residuals)))


def _ranked(record: Record, most: int, scoring: Scoring) -> list[int]:
    """Each pass takes the readings that are nearly as bad as the worst, and fits again."""
    lags, order, rest = record.frame.lags, list[int](), record
    while (room := min(most - len(order), (len(rest.H) - record.frame.size) // (lags + 1))) > 0:
        per_step, of_groups = scoring(rest)
        count = min((room + 20) * (lags + 1), len(per_step))
        worst = rest.rows[np.argpartition(-per_step, count - 1)[:count]]
        readings = np.unique(worst[:, None] + np.arange(1 - lags, 2))
        wanted = readings[:, None] + np.arange(-1, lags)
        steps = np.searchsorted(rest.rows, wanted).clip(max=len(rest.rows) - 1)
        scores = of_groups(np.where(rest.rows[steps] == wanted, steps, -1))
        firsts = set(readings[rest.rows[steps[:, 0]] != readings - 1].tolist())
        order += _picked(readings, scores, firsts, np.median(per_step), lags, room)
        rest = record.without(order)
    return order


def _picked(
    readings: Indices, scores: Floats, firsts: set[int], usual: float, lags: int, room: int
) -> list[int]:
    """`firsts` are the readings that no step leads to."""
    score_of = dict(zip(readings.tolist(), scores.tolist(), strict=True))
    picked: list[int] = []
    for index in np.argsort(-scores):
        reading, score = int(readings[index]), scores[index]
        if len(picked) == room or score < scores.max() / 2:
            break
        # Where neighbours explain as much, blame one that nothing vouches for, or else the latest:
        # for a jump, such as an angle that wraps, that is the first reading after it.
        enough = score - min(0.05 * score, 20 * usual)
        near = range(reading - lags, reading + lags + 1)
        ties = [other for other in near if score_of.get(other, -1.0) >= enough]
        reading = max(ties, key=lambda other: (other in firsts, other))
        if all(abs(reading - other) > lags + 1 for other in picked):
            picked.append(reading)
    return picked


def _misfit(record: Record) -> tuple[Floats, Callable[[Indices], Floats]]:
    """How far the sum of squared errors falls without a group: eᵀ (I − P)⁻¹ e, P the hat matrix."""
    fitted, whitener = least_squares(record.H, record.X_next)
    errors = record.X_next - record.H @ fitted.T

    def of_groups(steps: Indices) -> Floats:
        present = (steps >= 0)[..., None]
        whitened, e = record.H[steps] @ whitener * present, errors[steps] * present
        free, axes = np.linalg.eigh(np.eye(steps.shape[1]) - whitened @ whitened.mT)
        return np.asarray(np.sum((axes.mT @ e) ** 2 / free.clip(1e-12)[..., None], axis=(1, 2)))

    free = (1 - _squares(record.H @ whitener)).clip(1e-12)
    return _squares(errors) / free, of_groups


def _leverage(record: Record) -> tuple[Floats, Callable[[Indices], Floats]]:
    leverage = _squares(record.H @ least_squares(record.H, record.X_next)[1])
    return leverage, lambda steps: np.sum(leverage[steps] ** 2 * (steps >= 0), axis=1)


def _squares(rows: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", rows, rows))
