"""A measured log, and the steps (x, u, x⁺) that it holds."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxal.errors import InputError


@dataclass(frozen=True)
class Log:
    """A row per sample, with NaN for an empty cell."""

    states: NDArray[np.float64]
    inputs: NDArray[np.float64]
    # True at k where row k + 1 really follows row k.
    joined: NDArray[np.bool_]
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    # The usual time between rows: seconds for clock times, otherwise the time column's unit.
    period: float | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Steps:
    """A row per complete step."""

    x: NDArray[np.float64]
    u: NDArray[np.float64]
    x_next: NDArray[np.float64]
    # The log's row where each step starts.
    rows: NDArray[np.intp]
    last_state: NDArray[np.float64]
    dropped: int


def to_steps(log: Log, every: int = 1) -> Steps:
    """Keep every Nth state from the first, and average the inputs between.

    A step is dropped if it needs an empty cell or crosses a break.
    """
    if every < 1:
        raise InputError(f"--every is {every}. It must be 1 or more.")
    count = (len(log.states) - 1) // every
    if count < 1:
        raise InputError(
            f"The log has too few rows: {len(log.states):,}, and one step of --every {every} "
            f"needs {every + 1:,}."
        )
    end = count * every
    complete = np.asarray(~np.isnan(log.states).any(axis=1))
    mean_inputs = log.inputs[:end].reshape(count, every, log.inputs.shape[1]).mean(axis=1)
    usable = (
        complete[:end:every]
        & complete[every : end + 1 : every]
        & log.joined[:end].reshape(count, every).all(axis=1)
        & ~np.isnan(mean_inputs).any(axis=1)
    )
    rows = np.flatnonzero(usable) * every
    if len(rows) == 0:
        raise InputError(
            "The log has no complete step: each one touches an empty cell or a break in time. "
            + " ".join(log.warnings or ["Check the columns and --every."])
        )
    return Steps(
        x=log.states[rows],
        u=mean_inputs[usable],
        x_next=log.states[rows + every],
        rows=rows,
        last_state=log.states[np.flatnonzero(complete)[-1]].copy(),
        dropped=count - len(rows),
    )
