"""Closes the loop on the explored trials of one cell."""

import dataclasses
from collections import Counter
from collections.abc import Callable

import jax
import numpy as np
import pyarrow as pa

from jaxal.engine.control.batch import simulate_tile
from jaxal.engine.control.setup import (
    Setup,
    build_config,
    build_parameters,
    build_tube,
    first_dataset,
    resting_input,
)
from jaxal.engine.control.terminal import Codes, blank_design, designed
from jaxal.engine.device.placement import Placement, gather, put, take
from jaxal.engine.names import find_fit
from jaxal.engine.user.policy import OwnPolicy
from jaxal.maths.control.parameters import Caveat, Parameters
from jaxal.maths.control.simulation import Row, Scenario, World
from jaxal.maths.control.tubes.base import Tube
from jaxal.maths.frame import Frame
from jaxal.maths.fused import FUSE_LIMIT
from jaxal.maths.policies.base import BuiltIn
from jaxal.maths.policies.policy import Policy
from jaxal.maths.policies.predictor import Recording
from jaxal.maths.sets.ellipsoid import PlantSet
from jaxal.maths.status import Status
from jaxal.spec.cells import Cell
from jaxal.spec.lagged import is_measured_exactly
from jaxal.spec.reference import reference_path
from jaxal.spec.values import Floats, Indices
from jaxal.study.simulate.job import Exploring, Job
from jaxal.study.simulate.loop_columns import (
    Outcome,
    blank_outcome,
    design_columns,
    loop_columns,
    metric_columns,
)
from jaxal.study.simulate.open_loop import Explored
from jaxal.study.simulate.true_plant import for_control
from jaxal_solvers.pool import Solver

# The figures draw from these trials when the study does not save every trajectory.
_EXAMPLE_TRIALS = 20
_CPU_TILE = 64
_CPU_POLICY_BYTES = 256 << 20
# The reference is padded to a multiple of this, so that a sweep over `steps` compiles once.
_REFERENCE_ROWS = 1024
_UNUSED = -1  # the status of a tile's spare rows


def close_loop(
    job: Job,
    exploring: Exploring,
    cell_index: int,
    cell: Cell,
    trials: range,
    explored: Explored,
    verdict: Codes,
    place: Placement,
    solver: Solver,
    counts: Counter[str],
    tick: Callable[[float], None],
) -> tuple[Codes, dict[str, pa.Array]]:
    """Each trial's final status, and the closed loop's columns. `verdict` says who has a gain."""
    control, policy, frame = cell.study.control, job.policies[cell_index], exploring.frame
    assert control is not None and explored.plants is not None and explored.samples is not None
    assert explored.run is not None
    run, metrics = Recording(explored.run.readings, explored.run.inputs), job.metrics[cell_index]
    tube = build_tube(control, str(cell.tube), control.objective)
    status = _starting(tube, policy, control.continues, run, explored.status, verdict)
    # With no tube, a trial whose set is empty starts on the centre alone.
    has_set = (explored.status == Status.OK)[:, None, None]
    plants = explored.plants._replace(G=np.where(has_set, explored.plants.G, 0.0))
    params = _parameters(cell, tube, frame, float(exploring.assumed_radius))
    place = _with_room_for(policy, loop_placement(place, tube, params))
    config = build_config(control, tube, str(cell.update), plants, place)
    if policy is not None and tube.terminal_design is None:
        config = dataclasses.replace(config, bare=True)
        unused = config.update == "none" or (control.update == ["auto"] and not policy.needs.centre)
        # How the set of a measured plant shrinks under a user's JAX policy is itself a result.
        if unused and not (isinstance(policy, OwnPolicy) and is_measured_exactly(cell.study)):
            config = dataclasses.replace(config, update="none", trigger="closed-form", learns=False)
    setup = Setup(config, params, place, solver, counts)

    design, rows = blank_design(setup, explored.log_volume), np.flatnonzero(status == Status.OK)
    if len(rows) and not config.bare:
        sets: tuple[PlantSet, Floats] = take((plants, explored.log_volume), rows)
        found, status[rows] = designed(setup, *sets, cell.study.gain.lmi != "screened")
        put(design, rows, found)
    samples = take(explored.samples, np.s_[:, : cell.steps])
    plant = for_control(exploring.plant, cell, explored.drawn, len(trials))
    first = _first_states(cell, explored, params, len(trials))
    length = _REFERENCE_ROWS * ((control.steps + control.horizon + 1) // _REFERENCE_ROWS + 1)
    reference = reference_path(control.reference, length, cell.outputs)
    weights = np.array(cell.study.gain.Q), np.array(control.regulariser or np.nan)
    scenario = Scenario(reference, np.array(control.steps), np.array(exploring.seed), *weights)

    kept = np.array(trials) < (trials.stop if "trajectories" in job.study.save else _EXAMPLE_TRIALS)
    outcome = blank_outcome(cell, status, len(trials) if metrics else int(kept.sum()))
    rows = np.flatnonzero(status == Status.OK)
    # The step is no faster with the trials last, and compiles sooner without.
    stepping = setup._replace(place=place._replace(trials_last=False))
    for start in range(0, len(rows), place.tile):
        tile = rows[start : start + place.tile]
        padded, used = tile[np.arange(place.tile).clip(max=len(tile) - 1)], len(tile)
        sets_of_tile = take((samples, plants, explored.log_volume), padded)
        data = first_dataset(*sets_of_tile, control.max_samples)
        world, *own = take((World(np.array(trials), plant, run), design, first), padded)
        running = np.where(np.arange(place.tile) < used, Status.OK, _UNUSED)
        given = world, (running, data, *own), scenario, policy, _recorder(outcome, tile, tick)
        trial, errors = simulate_tile(stepping, *given, lambda: tick(0))
        outcome.errors.update({int(tile[row]): error for row, error in errors.items()})
        ended = gather([(trial.status, trial.totals, trial.last)], used)
        put((outcome.status, outcome.totals, outcome.last), tile, ended)
        counts.update(tile_steps=control.steps + 1)
    tick(len(trials) - len(rows))
    counts.update(mpc_solved=int(np.sum(outcome.totals.programs)))

    columns = loop_columns(job.study.save, cell, setup, plant, outcome, kept)
    columns |= metric_columns(metrics, outcome, reference[: control.steps + 1], stepping.place)
    if "sets" in job.study.save:
        columns |= design_columns(cell, setup, plants, design, verdict, outcome.status)
    return outcome.status, columns


def loop_placement(place: Placement, tube: Tube, params: Parameters) -> Placement:
    """Size the tile from the problem and the device alone, never from the number of trials."""
    if place.device.platform == "cpu":
        return Placement(place.device, min(place.block or place.tile, _CPU_TILE), place.trials_last)
    unknowns, size = tube.unknown_count(len(params.R)), len(params.Q) + len(params.R)
    rows = (tube.horizon + tube.steps) * (3 * (size + 1) + params.constraints.groups)
    cones = (tube.horizon + tube.steps) * (1 + params.constraints.groups) * (unknowns <= FUSE_LIMIT)
    # A quarter of a tile's programs are solved at once. Each takes some six arrays of its rows,
    # and if it is small, two of a square for each round cone.
    numbers = unknowns * (6 * (rows + unknowns) + 2 * cones * unknowns)
    return _at_most(place, _memory_of(place) // 4 // (2 * numbers))


def _with_room_for(policy: Policy | None, place: Placement) -> Placement:
    """Each trial of a built-in policy holds some eight matrices of its window's size."""
    if not isinstance(policy, BuiltIn):
        return place
    room = _CPU_POLICY_BYTES if place.device.platform == "cpu" else _memory_of(place) // 8
    return _at_most(place, room // (64 * policy.size**2))


def _memory_of(place: Placement) -> int:
    return int((place.device.memory_stats() or {}).get("bytes_limit", 4 << 30))


def _at_most(place: Placement, trials: int) -> Placement:
    """A tile that must shrink takes a power of two."""
    return place._replace(tile=min(place.tile, 1 << max(trials, 1).bit_length() - 1))


def _starting(
    tube: Tube,
    policy: Policy | None,
    continues: bool,
    run: Recording,
    explored: Codes,
    verdict: Codes,
) -> Codes:
    """OK for the trials that may start. No tube needs no gain, and a bare policy no model."""
    if tube.terminal_design is not None:
        return verdict.astype(np.int64)
    starts = np.isin(explored, [Status.OK, Status.CONTRADICTED])
    if policy is not None:
        # A policy is not blamed for exploring data that overflowed.
        usable = np.isfinite(run.outputs).all(axis=(1, 2))
        usable |= not (continues or policy.needs.run_at_start)
        starts |= np.isin(explored, [Status.RANK_DEFICIENT, Status.DIVERGED]) & usable
    return np.where(starts, int(Status.OK), explored).astype(np.int64)


def _parameters(cell: Cell, tube: Tube, frame: Frame, radius: float) -> Parameters:
    gain, control = cell.study.gain, cell.study.control
    assert control is not None
    Q = np.array(gain.Q) * np.outer(frame.scale, frame.scale)
    weights = np.pad(Q, (0, frame.regressors.states - len(Q))), np.array(gain.R)
    caveats = Caveat.STATISTICAL_SET if find_fit(cell.ellipsoid).statistical else Caveat(0)
    return build_parameters(control, tube, frame, radius, weights, caveats)


def _first_states(
    cell: Cell, explored: Explored, params: Parameters, count: int
) -> tuple[Floats, Floats | None, Floats]:
    """For each trial: the true state, its reading if exploring took one, and the last input."""
    control, run = cell.study.control, explored.run
    assert control is not None and run is not None
    if control.continues:
        return (
            np.asarray(run.x_last),
            np.asarray(run.readings)[:, -1],
            np.asarray(run.inputs)[:, -1],
        )
    return (
        np.tile(np.array(control.initial), (count, 1)),
        None,
        np.tile(resting_input(params), (count, 1)),
    )


def _recorder(
    outcome: Outcome, tile: Indices, tick: Callable[[float], None]
) -> Callable[[Row, Floats], None]:
    """Takes each stretch of a tile's steps into the trajectories, and reports the progress."""
    recorded, done = np.flatnonzero(tile < len(outcome.paths.step)), 0.0

    def record(rows: Row, progress: Floats) -> None:
        nonlocal done
        if len(recorded):
            rows = take(jax.device_get(rows), recorded)
            lanes, turns = np.nonzero(np.asarray(rows.step) >= 0)
            where = tile[recorded[lanes]], rows.step[lanes, turns]
            put(outcome.paths, where, take(rows, (lanes, turns)))
        before, done = done, float(progress[: len(tile)].sum())
        tick(done - before)

    return record
