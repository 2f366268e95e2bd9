"""Estimates with 95% intervals."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

# A row of `Results.summary`.
Cell = dict[str, Any]


class Estimate(NamedTuple):
    value: float | None
    low: float | None = None
    high: float | None = None


def share(flags: ArrayLike) -> Estimate:
    """With Wilson's interval."""
    flags = np.asarray(flags, dtype=bool)
    if not flags.size:
        return Estimate(None)
    interval = stats.binomtest(int(flags.sum()), flags.size).proportion_ci(method="wilson")
    return Estimate(float(flags.mean()), interval.low, interval.high)


def share_with_gain(cell: Cell) -> Estimate:
    return Estimate(cell["feasible_ratio"], cell["feasible_low"], cell["feasible_high"])


def median(sample: ArrayLike) -> Estimate:
    """With the interval between two order statistics, which needs at least six values."""
    ordered = np.sort(np.asarray(sample, dtype=float))
    if not ordered.size:
        return Estimate(None)
    outside = int(stats.binom.ppf(0.025, ordered.size, 0.5))
    ends = (ordered[outside - 1], ordered[-outside]) if outside else ()
    return Estimate(float(np.median(ordered)), *ends)


def mean(sample: ArrayLike) -> Estimate:
    """With a percentile bootstrap interval, since volumes are far from normal."""
    values = np.asarray(sample, dtype=float)
    if not values.size:
        return Estimate(None)
    means = np.random.default_rng(0).choice(values, (2000, values.size)).mean(axis=1)
    return Estimate(float(values.mean()), *np.quantile(means, [0.025, 0.975]))
