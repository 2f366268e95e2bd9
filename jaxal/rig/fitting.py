"""From measurements to a model: the set, how far each entry can be off, and a checked gain."""

import dataclasses
import math
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxal.engine.design import design_gains
from jaxal.engine.settings import stage_weights
from jaxal.engine.verdicts import screen_usable, settle
from jaxal.errors import InputError
from jaxal.logs.reader import read_log
from jaxal.logs.steps import Log, to_steps
from jaxal.maths.sets.ellipsoid import PlantSet, without_offset
from jaxal.maths.status import Status
from jaxal.rig.excitation import no_gain_advice, require_bounded
from jaxal.rig.frame import Frame, make_frame
from jaxal.rig.model import Basis, Model
from jaxal.rig.record import RADIUS_TOLERANCE, Record, batch_of_one, single_place
from jaxal.rig.weighting import fit_as_weighted, fit_tight
from jaxal.spec.schema import Ellipsoid, Weights
from jaxal.spec.values import LARGEST, Count, Floats, Positive, array, definite, validate
from jaxal_solvers.least_radius import least_radius
from jaxal_solvers.pool import InProcess

_AUTO_MARGIN = 1.1
_MOST_NUMBERS = 50_000_000


class FitOptions(Weights):
    ellipsoid: Ellipsoid
    offset: bool = False
    every: Count = 1
    period: Positive | None = None


def fit(
    x: ArrayLike,
    u: ArrayLike,
    *,
    noise_radius: ArrayLike | str,
    offset: bool = False,
    every: int = 1,
    ellipsoid: str = "tight",
    Q: ArrayLike = 1.0,
    R: ArrayLike = 1.0,
    period: float | None = None,
) -> Model:
    """Learn from states `x` and inputs `u`, a row per time step. NaN marks a missing value.

    Args:
        x: The states.
        u: The inputs; the last row may be left out.
        noise_radius: A bound on ‖w‖; or one per state, for ‖w / radii‖ ≤ 1; or "auto", which is
            1.1 times the smallest bound that the data allow.
        offset: Fit a constant term, for data that are not deviations from an equilibrium.
        every: Keep every Nth state and average the inputs between.
        ellipsoid: "tight", or the paper's "ase".
        Q, R: The weights of the gain's cost: numbers, diagonals or matrices.
        period: The time between rows.
    """
    given = {"offset": offset, "every": every, "ellipsoid": ellipsoid, "period": period}
    options = validate(FitOptions, given | {"Q": Q, "R": R})
    x, u = (array(k, v, 1, 2, finite=False) for k, v in (("x", x), ("u", u)))
    x, u = x.reshape(len(x), -1), u.reshape(len(u), -1)
    if len(x) - len(u) not in (0, 1):
        raise InputError(f"x has {len(x)} rows and u has {len(u)}; give u as many, or one fewer")
    names = make_frame(x.shape[1], u.shape[1], 1.0, offset)
    u = np.vstack([u, u[-1:]])[: len(x)]
    joined = np.ones(len(x) - 1, dtype=bool)
    log = Log(x, u, joined, names.state_names, names.input_names, options.period)
    return _fit_log(log, noise_radius, options)


def fit_log(
    path: str | os.PathLike[str],
    *,
    states: Sequence[str | int],
    inputs: Sequence[str | int],
    noise_radius: ArrayLike | str,
    offset: bool = False,
    every: int = 1,
    ellipsoid: str = "tight",
    Q: ArrayLike = 1.0,
    R: ArrayLike = 1.0,
    time: str | int | None = None,
    decimal: str | None = None,
) -> Model:
    """Learn from a log file, as `jaxal fit` does. Columns go by name, or by number from 1.

    `time` names the time column and `decimal` the decimal mark, where the file leaves them
    unclear. The other arguments are those of `fit`.
    """
    given = {"offset": offset, "every": every, "ellipsoid": ellipsoid}
    options = validate(FitOptions, given | {"Q": Q, "R": R})
    columns = [[c] if isinstance(c, str | int) else c for c in (states, inputs)]
    return _fit_log(
        read_log(
            Path(path),
            *([str(name) for name in names] for names in columns),
            time=None if time is None else str(time),
            decimal=decimal,
        ),
        noise_radius,
        options,
    )


def _fit_log(log: Log, noise_radius: ArrayLike | str, options: FitOptions) -> Model:
    auto = isinstance(noise_radius, str)
    if auto and noise_radius != "auto":
        raise InputError(f'the noise radius is {noise_radius!r}; give a number or "auto"')
    frame = make_frame(
        log.state_names, log.input_names, 1.0 if auto else noise_radius, options.offset
    )
    frame = dataclasses.replace(frame, period=log.period and log.period * options.every)
    if len(log.states) // options.every * (frame.size + frame.states) > _MOST_NUMBERS:
        raise InputError(f"the log is past the limit of {_MOST_NUMBERS:,} numbers; raise --every")
    for names, values in ((log.state_names, log.states), (log.input_names, log.inputs)):
        for row, column in np.argwhere(np.abs(values) > LARGEST)[:1]:
            raise InputError(f"{names[column]} is too large in data row {row + 1}; empty that cell")
    steps = to_steps(log, options.every)
    warnings = log.warnings
    if steps.dropped and not warnings:
        warnings = (f"{steps.dropped} steps with NaN were dropped.",)
    H, X_next = frame.sample(steps.x, steps.u), steps.x_next / frame.scale
    last_state, rows = steps.last_state, steps.rows // options.every
    del log, steps
    record = Record(frame, H, X_next, np.ones(len(H)))
    model = fit_record(record, options, last_state, rows, auto=auto)
    return dataclasses.replace(model, warnings=(*warnings, *model.warnings))


def fit_record(
    record: Record, options: FitOptions, last_state: Floats, rows: Any, *, auto: bool = False
) -> Model:
    frame = record.frame
    weights = stage_weights(*scaled_weights(options, frame))
    require_bounded(record)
    smallest = least_radius(record.H, record.X_next)
    if auto:
        frame = _estimated_frame(record, smallest.radius)
        record = dataclasses.replace(record, frame=frame)
    if smallest.radius > frame.radius * (1 + RADIUS_TOLERANCE):
        needed = np.atleast_1d(frame.shown(smallest.radius))
        raise InputError(
            "the noise radius is too small for these data: no linear model explains every step. "
            f"The smallest that fits is {','.join(map(_rounded_up, needed))}; give more than "
            f"that, or auto{'' if frame.offset else ', or try --offset'}"
        )
    radius = np.float64(max(frame.radius, smallest.radius * (1 + 1e-9)))
    fitted, support = fit_tight(record, radius)
    if options.ellipsoid == "ase":
        fitted = fit_as_weighted(record, radius)
        if len(support.H) == len(record.H):
            support = support._replace(weights=record.weights / record.weights.sum())
    if not (fitted.bounded and fitted.consistent):
        raise InputError("rounding in these data is as large as the noise; give a larger radius")

    plants = without_offset(fitted.plants) if frame.offset else fitted.plants
    feasible, K, P = _gain(plants, weights)
    scale = frame.scale
    columns = np.r_[np.ones(int(frame.offset)), scale, np.ones(frame.inputs)]
    centre = scale[:, None] * np.asarray(fitted.plants.centre) / columns
    root = columns[:, None] * np.asarray(fitted.plants.root)
    G = np.outer(scale, scale) * np.asarray(plants.G)
    errors = np.outer(np.sqrt(np.diag(G)), np.linalg.norm(np.linalg.inv(root), axis=0))
    first, last = int(frame.offset), frame.offset + frame.states
    root = root[first:, first:]
    E, B = root @ root.T, centre[:, last:]
    advice = []
    if feasible is False:
        advice = no_gain_advice(record, E, B, errors[:, last:], options.ellipsoid == "tight")
    elif K is None:
        advice = [f"No gain passed the check; {Status.UNDECIDED.advice()}."]
    unsure = ("The smallest radius is only an upper bound: its solver stopped early.",)
    return Model(
        samples=len(record.H),
        ellipsoid=options.ellipsoid,
        noise_radius=frame.shown(float(frame.radius)),
        smallest_radius=frame.shown(smallest.radius),
        radius_is_estimate=frame.radius_is_estimate,
        A=centre[:, first:last],
        B=B,
        offset=centre[:, 0] if frame.offset else None,
        A_error=errors[:, first:last],
        B_error=errors[:, last:],
        offset_error=errors[:, 0] if frame.offset else None,
        E=E,
        G=G,
        log_volume=float(
            len(E) / 2 * np.linalg.slogdet(G)[1] - len(G) * np.log(np.diag(root)).sum()
        ),
        feasible=feasible,
        K=None if K is None else K / scale,
        P=None if P is None else P / np.outer(scale, scale),
        advice=tuple(advice),
        warnings=() if smallest.converged else unsure,
        state_names=frame.state_names,
        input_names=frame.input_names,
        period=frame.period,
        _basis=Basis(record, fitted.plants, float(fitted.log_volume), support, last_state, rows),
    )


def scaled_weights(weights: Weights, frame: Frame) -> tuple[Floats, Floats]:
    """Q and R in the frame's units."""
    Q = definite("Q", weights.Q, frame.states) * np.outer(frame.scale, frame.scale)
    return Q, definite("R", weights.R, frame.inputs)


def _estimated_frame(record: Record, smallest: float) -> Frame:
    frame = record.frame
    if len(record.H) <= frame.size:
        raise InputError(
            f"too few rows to estimate the noise: any {frame.size} steps fit exactly; "
            "record more, or give the noise radius"
        )
    # Noise-free data still carry rounding.
    radius = max(_AUTO_MARGIN * smallest, 1e-11 * float(np.abs(record.X_next).max()))
    return dataclasses.replace(frame, radii=(radius,) * frame.states, radius_is_estimate=True)


def _gain(plants: PlantSet, weights: Floats) -> tuple[bool | None, Floats | None, Floats | None]:
    place, solver, status = single_place(), InProcess(), np.array([Status.OK], dtype=int)
    batch = batch_of_one(plants)
    verdict = settle(
        status, place.map(screen_usable, [batch, status]), "screened", solver, Counter()
    )
    if verdict[0] != Status.OK:
        return (False if verdict[0] == Status.NO_GAIN else None), None, None
    gain = design_gains(batch, weights, place, solver, Counter())[0]
    return (True, None, None) if gain is None else (True, gain.K, gain.P)


def _rounded_up(value: float) -> str:
    """Six digits that are enough if typed back in."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 5)
    return f"{math.ceil(value / unit) * unit:.6g}"
