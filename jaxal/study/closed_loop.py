"""Closes the loop on the explored trials of one cell, and records what happens."""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxal.engine.design import blank_designs, design_controllers
from jaxal.engine.kernels import Placement, put, take
from jaxal.engine.loop import Action, Loop, LoopState
from jaxal.engine.settings import Settings, build_limits
from jaxal.engine.updates import remember
from jaxal.maths.ellipsoid import PlantSet
from jaxal.maths.learning import holds_plant
from jaxal.maths.limits import Limits, worst_usage
from jaxal.maths.noise import Stream, stream_key
from jaxal.maths.rollout import Plant, advance
from jaxal.maths.status import Status
from jaxal.spec.cells import Cell
from jaxal.spec.schema import Control
from jaxal.spec.values import Floats
from jaxal.study.columns import lists, numbers
from jaxal.study.job import Job
from jaxal.study.open_loop import Explored
from jaxal_solvers.pool import Solver

# The figures draw from these trials when the study does not save every trajectory.
_EXAMPLE_TRIALS = 20
_CPU_TILE = 64


class _Record(NamedTuple):
    """Arrays of (trial, step, …)."""

    x: Floats
    u: Floats
    triggered: NDArray[np.bool_]
    set_log_volume: Floats
    updates: NDArray[np.bool_]
    fallbacks: NDArray[np.bool_]
    violations: NDArray[np.bool_]
    set_misses: NDArray[np.bool_]


def close_loop(
    job: Job,
    cell: Cell,
    trials: range,
    explored: Explored,
    place: Placement,
    solver: Solver,
    counts: Counter[str],
    tick: Callable[[float], None],
) -> tuple[NDArray[Any], dict[str, Any]]:
    """Return each trial's final status, and the closed loop's columns."""
    control, count = job.study.control, len(trials)
    assert control is not None
    tile = min(place.tile, _CPU_TILE if place.device.platform == "cpu" else 256)
    loop = Loop(_settings(job, cell, control), Placement(place.device, tile), solver, counts)
    reference = _reference(control, job.states)
    status, steps = explored.status.copy(), control.steps + 1
    designs = blank_designs(count, loop.settings)
    flags = [np.zeros((count, steps), dtype=bool) for _ in range(5)]
    x, u, volumes = (np.zeros((count, steps, *n)) for n in ([job.states], [job.inputs], []))
    record = _Record(x, u, flags[0], volumes, *flags[1:])
    x[:, 0] = control.initial

    rows = np.flatnonzero(status == Status.OK)
    if len(rows):
        plants: Any = take(explored.plants, rows)
        design, status[rows] = design_controllers(plants, loop.settings, loop.place, solver, counts)
        put(designs, rows, design)
        design, rows = take((design, rows), status[rows] == Status.OK)
    if len(rows):
        chosen: Any = take(explored, rows)
        capacity = min(control.max_samples, cell.steps + control.steps)
        samples = take(chosen.samples, np.s_[:, : cell.steps])
        state, roomy = loop.start(
            remember(samples, chosen.plants, chosen.log_volume, capacity), design
        )
        first = loop.act(state, x[rows, 0], reference[: control.horizon + 1])
        blocked = np.where(roomy, Status.NO_FIRST_PLAN, Status.EMPTY_TUBE)
        failure = np.where(first.infeasible | ~roomy, blocked, Status.UNDECIDED)
        status[rows] = np.where(first.planned, Status.OK, failure)
        state, first, rows = take((state, first, rows), first.planned)
    if len(rows):
        shared = (job.plant(cell), np.int64(job.study.seed), loop.settings.limits)
        stepped = lambda: tick(count / steps)  # noqa: E731
        _simulate(loop, state, first, rows, trials.start, reference, shared, record, stepped)
    else:
        tick(count)

    with np.errstate(all="ignore"):
        error = x - reference[:steps]
        cost = np.sum(error @ loop.settings.Q * error, axis=(1, 2))
        cost += np.sum(u @ loop.settings.R * u, axis=(1, 2))
    started = status == Status.OK
    # A loop that runs away, which only tube = "none" allows, must count against the median.
    columns = _columns(job, trials, record, np.where(np.isnan(cost), np.inf, cost), started)
    if "sets" in job.study.save:
        designed = designs.P[:, 0, 0] > 0
        columns |= {"K": lists(designs.K, designed), "P": lists(designs.P, designed)}
        # Of a terminal set's two half-spaces on a line, the first says all.
        columns["terminal"] = lists(designs.terminal[:, :1], started)
        columns["tube_K"] = lists(designs.tube_K, started)
    return status, columns


def _simulate(
    loop: Loop,
    state: LoopState,
    action: Action,
    rows: NDArray[np.intp],
    first_trial: int,
    reference: Floats,
    shared: tuple[Plant, np.int64, Limits],
    record: _Record,
    stepped: Callable[[], None],
) -> None:
    steps, memory = record.x.shape[1], state.memory
    for step in range(steps):
        x = record.x[rows, step]
        if step:
            action = loop.act(state, x, reference[step : step + loop.settings.horizon + 1])
        batch = [first_trial + rows, x, action.u, memory.plants]
        x_next, broken, missed = loop.place.map(plant_step, batch, [np.int64(step), *shared])
        record.u[rows, step], record.fallbacks[rows, step] = action.u, ~action.planned
        record.violations[rows, step], record.set_misses[rows, step] = broken, missed
        record.set_log_volume[rows, step] = memory.log_volume
        if step + 1 < steps:
            record.x[rows, step + 1] = x_next
            learned = loop.learn(state, np.hstack([x, action.u]), x_next)
            record.triggered[rows, step], record.updates[rows, step] = learned[:2]
        stepped()


def plant_step(
    trial: Any, x: Any, u: Any, plants: PlantSet, step: Any, plant: Plant, seed: Any, limits: Limits
) -> tuple[Any, Any, Any]:
    """The kernel: the next state, whether a limit is broken, and whether the set lost the plant."""
    key = stream_key(seed, trial, Stream.CONTROL_NOISE)
    within = (worst_usage(x, limits.state) <= 1) & (worst_usage(u, limits.input) <= 1)
    missed = ~holds_plant(plants, jnp.asarray(plant.matrix))
    return advance(plant, jnp.concatenate([x, u]), step, key), ~within, missed


def _settings(job: Job, cell: Cell, control: Control) -> Settings:
    return Settings(
        job.radius(cell),
        np.array(job.study.gain.Q),
        np.array(job.study.gain.R),
        build_limits(control, np.zeros(job.states), np.zeros(job.inputs)),
        control.horizon,
        str(cell.tube),
        str(cell.update),
        control.trigger,
    )


def _reference(control: Control, states: int) -> Floats:
    reference = np.zeros((control.steps + control.horizon + 1, states))
    for segment in control.reference:
        reference[segment.start : segment.to + 1] = segment.x
    return reference


def _columns(
    job: Job, trials: range, record: _Record, cost: Floats, started: NDArray[np.bool_]
) -> dict[str, Any]:
    totals = {
        "cost": cost,
        "violations": record.violations.sum(axis=1),
        "triggers": record.triggered.sum(axis=1),
        "updates": record.updates.sum(axis=1),
        "fallbacks": record.fallbacks.sum(axis=1),
        "set_misses": record.set_misses.sum(axis=1),
        "final_log_volume": record.set_log_volume[:, -1],
    }
    prefix, kept = "", started
    if "trajectories" not in job.study.save:
        prefix, kept = "example_", started & (np.array(trials) < _EXAMPLE_TRIALS)
    paths = ("x", "u", "triggered", "set_log_volume")
    return {name: numbers(values, started) for name, values in totals.items()} | {
        prefix + name: lists(getattr(record, name), kept) for name in paths
    }
