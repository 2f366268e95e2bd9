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
from jaxal.maths.control.learning import holds_plant
from jaxal.maths.control.limits import Limits, worst_usage
from jaxal.maths.explore.rollout import Plant, advance
from jaxal.maths.noise import Stream, stream_key
from jaxal.maths.sets.ellipsoid import PlantSet, Samples
from jaxal.maths.status import Status
from jaxal.spec.control import Control
from jaxal.spec.values import Floats
from jaxal.study.columns import lists, numbers
from jaxal_solvers.pool import Solver

# The figures draw from these trials when the study does not save every trajectory.
_EXAMPLE_TRIALS = 20
_CPU_TILE = 64


class ClosedLoop(NamedTuple):
    """One cell's closed loop. `control`, `Q` and `R` are in the user's units."""

    control: Control
    tube: str
    update: str  # never "auto"
    Q: Floats
    R: Floats
    radius: np.float64  # the bound that learning is told
    scale: Floats  # plants, sets and samples are in the units x / scale
    seed: int
    save: list[str]
    explored_steps: int
    policy: Any = None  # the user's own, as they gave it


class Learned(NamedTuple):
    """What exploring left, with a row per trial."""

    status: NDArray[Any]
    plants: PlantSet
    log_volume: NDArray[Any]
    samples: Samples  # with the set's weights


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
    job: ClosedLoop,
    trials: range,
    plant: Plant,
    explored: Learned,
    place: Placement,
    solver: Solver,
    counts: Counter[str],
    tick: Callable[[float], None],
) -> tuple[NDArray[Any], dict[str, Any]]:
    """Return each trial's final status, and the closed loop's columns.

    Each array of the true `plant` has a row per trial.
    """
    control, count, states, inputs = job.control, len(trials), len(job.Q), len(job.R)
    tile = min(place.tile, _CPU_TILE if place.device.platform == "cpu" else 256)
    loop = Loop(_settings(job), Placement(place.device, tile), solver, counts)
    reference = _reference(control, states)
    status, steps = explored.status.copy(), control.steps + 1
    designs = blank_designs(count, loop.settings)
    flags = [np.zeros((count, steps), dtype=bool) for _ in range(5)]
    x, u, volumes = (np.zeros((count, steps, *n)) for n in ([states], [inputs], []))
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
        capacity = min(control.max_samples, job.explored_steps + control.steps)
        samples = take(chosen.samples, np.s_[:, : job.explored_steps])
        state, roomy = loop.start(
            remember(samples, chosen.plants, chosen.log_volume, capacity), design
        )
        first = loop.act(state, x[rows, 0], reference[: control.horizon + 1])
        blocked = np.where(roomy, Status.NO_FIRST_PLAN, Status.EMPTY_TUBE)
        failure = np.where(first.infeasible | ~roomy, blocked, Status.UNDECIDED)
        status[rows] = np.where(first.planned, Status.OK, failure)
        state, first, rows = take((state, first, rows), first.planned)
    if len(rows):
        shared = (take(plant, rows), np.int64(job.seed), loop.settings.limits)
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
    if "sets" in job.save:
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
        batch = [first_trial + rows, x, action.u, memory.plants, shared[0]]
        x_next, broken, missed = loop.place.map(plant_step, batch, [np.int64(step), *shared[1:]])
        record.u[rows, step], record.fallbacks[rows, step] = action.u, ~action.planned
        record.violations[rows, step], record.set_misses[rows, step] = broken, missed
        record.set_log_volume[rows, step] = memory.log_volume
        if step + 1 < steps:
            record.x[rows, step + 1] = x_next
            learned = loop.learn(state, np.hstack([x, action.u]), x_next)
            record.triggered[rows, step], record.updates[rows, step] = learned[:2]
        stepped()


def plant_step(
    trial: Any, x: Any, u: Any, plants: PlantSet, plant: Plant, step: Any, seed: Any, limits: Limits
) -> tuple[Any, Any, Any]:
    """The kernel: the next state, whether a limit is broken, and whether the set lost the plant."""
    key = stream_key(seed, trial, Stream.CONTROL_NOISE)
    within = (worst_usage(x, limits.state) <= 1) & (worst_usage(u, limits.input) <= 1)
    missed = ~holds_plant(plants, jnp.asarray(plant.matrix))
    return advance(plant, jnp.concatenate([x, u]), step, key), ~within, missed


def _settings(job: ClosedLoop) -> Settings:
    control = job.control
    return Settings(
        job.radius,
        job.Q,
        job.R,
        build_limits(control, np.zeros(len(job.Q)), np.zeros(len(job.R))),
        control.horizon,
        job.tube,
        job.update,
        control.trigger,
    )


def _reference(control: Control, states: int) -> Floats:
    reference = np.zeros((control.steps + control.horizon + 1, states))
    for segment in control.reference:
        reference[segment.start : segment.to + 1] = segment.x
    return reference


def _columns(
    job: ClosedLoop, trials: range, record: _Record, cost: Floats, started: NDArray[np.bool_]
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
    if "trajectories" not in job.save:
        prefix, kept = "example_", started & (np.array(trials) < _EXAMPLE_TRIALS)
    paths = ("x", "u", "triggered", "set_log_volume")
    return {name: numbers(values, started) for name, values in totals.items()} | {
        prefix + name: lists(getattr(record, name), kept) for name in paths
    }
