"""Explores, fits and screens a range of trials on one device."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jaxtyping import ArrayLike
from numpy.typing import NDArray

from jaxal.engine.device.placement import Placement, gather, put, take
from jaxal.engine.sets.reweighting import finish_fit
from jaxal.engine.sets.verdicts import screen_usable
from jaxal.maths.explore.assessment import Assessment, Run, assess
from jaxal.maths.explore.method import Strategy
from jaxal.maths.explore.rollout import Rollout, Trajectory, records_trajectory, rollout
from jaxal.maths.frame import Frame, Regressors
from jaxal.maths.linalg import Array, Matrix
from jaxal.maths.plant import Plant
from jaxal.maths.random_plant import random_plant
from jaxal.maths.sets.ellipsoid import PlantSet, Samples
from jaxal.maths.sets.screen import Screened
from jaxal.maths.sets.snapshot import Snapshot, snapshot
from jaxal.maths.status import Status
from jaxal.spec.schema import Study
from jaxal.spec.values import Floats
from jaxal.study.simulate.job import Exploring, Learning
from jaxal.study.simulate.true_plant import Drawn, in_learners_terms
from jaxal_solvers.pool import Solver

Tree = TypeVar("Tree")

# Questions that nobody asked are views of this, and take no memory.
_UNASKED = np.zeros(())
_take_on_device = jax.jit(take)


class Explored(NamedTuple):
    """Arrays with a row per trial. Parts that the study does not need are None."""

    status: NDArray[np.int64]
    collected: NDArray[np.int64]
    log_volume: Floats
    log_volume_bound: Floats
    holds_plant: NDArray[np.bool_]
    needed_radius: Floats
    peak: Floats
    violations: NDArray[np.int64] | None  # of the limits on exploring
    screened: Screened | None  # its question is zero unless the trial goes to a solver
    plants: PlantSet | None
    samples: Samples | None  # with the set's weights
    drawn: Drawn | None
    run: Run | None


class Unfinished(NamedTuple):
    """A fit whose weights the solvers have yet to choose."""

    shot: Snapshot
    explored: Rollout
    drawn: Drawn | None


class _RunKernel(Protocol):
    """`Placement.call` for a tile on the device, or `Placement.map` for arrays on the host."""

    def __call__(
        self,
        function: Callable[..., Tree],
        batched: Sequence[object],
        shared: Sequence[object] = (),
        **static: Hashable,
    ) -> Tree: ...


def explore_trials(
    study: Study, exploring: Exploring, place: Placement, trials: range
) -> list[Explored | Unfinished]:
    """What each of the rollout's sets learns. The device holds one tile at a time."""
    tiles: list[list[Explored | Unfinished]] = []
    for start, tile in zip(
        trials[:: place.tile], place.tiles(np.arange(trials.start, trials.stop)), strict=True
    ):
        count = min(place.tile, trials.stop - start)
        place = place._replace(rows=count)
        explored, drawn = _roll_out(exploring, place, tile)
        tiles.append([])
        for learning in exploring.sets:
            learned = _learn(study, exploring, learning, place, explored, drawn)
            tiles[-1].append(_fetch(learned, learning, place, count))
    return [_joined(parts) for parts in zip(*tiles, strict=True)]


def finished(
    study: Study,
    exploring: Exploring,
    learning: Learning,
    learned: Explored | Unfinished,
    place: Placement,
    solver: Solver,
    counts: Counter[str],
) -> Explored:
    if isinstance(learned, Unfinished):
        fit, radius, shape = learning.fit, exploring.assumed_radius, exploring.strategy.regressors
        samples, steps = learned.explored.samples, learning.steps
        shot = finish_fit(fit, samples, radius, steps, learned.shot, place, solver, counts, shape)
        learned = _assess(study, exploring, learning, place.map, learned._replace(shot=shot))
    if learned.run is None:
        return learned
    (x_last, readings, inputs, outputs), steps = learned.run, learning.steps
    run = Run(x_last, readings[:, : steps + 1], inputs[:, :steps], outputs[:, :steps])
    return learned._replace(run=run)


def compile_ahead(study: Study, exploring: Exploring, place: Placement) -> None:
    """Compile the later kernels, so that another core can do it while the rollout compiles."""

    def zeros(*shape: int) -> Array:
        with place.active():
            blank: Array = jax.device_put(np.zeros((place.tile, *shape)))
        return blank

    shape, steps, plant = exploring.strategy.regressors, exploring.steps, exploring.plant
    samples = Samples(zeros(steps, shape.size), zeros(steps, shape.outputs), zeros(steps))
    recorded = drawn = None
    if records_trajectory(plant, exploring.strategy):
        states, readings = zeros(steps + 1, len(plant.matrix)), zeros(steps + 1, shape.outputs)
        recorded = Trajectory(states, readings, zeros(steps, shape.inputs))
    if exploring.random is not None:
        drawn = Drawn(zeros(*plant.matrix.shape), zeros(shape.outputs, shape.size))
    place = place._replace(rows=1)
    _learn(study, exploring, exploring.sets[0], place, Rollout(samples, recorded), drawn)


def compile_rollout(exploring: Exploring, place: Placement) -> None:
    """By computing none of a tile's blocks. A tile without blocks would be computed whole."""
    if place.block and place.block < place.tile and place.tile % place.block == 0:
        _roll_out(exploring, place._replace(rows=0), np.arange(place.tile))


def rollout_drawn(
    trial: ArrayLike,
    matrix: Matrix,
    plant: Plant,
    radius: ArrayLike,
    strategy: Strategy,
    seed: ArrayLike,
    *,
    steps: int,
) -> Rollout:
    """The kernel for a trial that has a plant of its own."""
    plant = dataclasses.replace(plant, matrix=matrix)
    return rollout(trial, plant, radius, strategy, seed, steps=steps)


def assess_drawn(
    learned: PlantSet,
    status: Array,
    explored: Rollout,
    lagged: Matrix,
    plant: Plant,
    frame: Frame,
    radius: ArrayLike,
    steps: ArrayLike,
    *,
    keeps_run: bool,
) -> Assessment:
    plant = dataclasses.replace(plant, lagged=lagged)
    return assess(learned, status, explored, plant, frame, radius, steps, keeps_run=keeps_run)


def screen_lagged(learned: PlantSet, status: Array, regressors: Regressors) -> Screened:
    return screen_usable(regressors.state_space(learned), status)


def _roll_out(
    exploring: Exploring, place: Placement, trials: NDArray[np.intp]
) -> tuple[Rollout, Drawn | None]:
    seed, steps, random = np.int64(exploring.seed), exploring.steps, exploring.random
    shared = (exploring.plant, exploring.assumed_radius, exploring.strategy, seed)
    if random is None:
        return place.call(rollout, [trials], shared, steps=steps), None
    law = (seed, np.float64(random.spectral_radius))
    matrix = place.call(random_plant, [trials], law, states=random.states, inputs=random.inputs)
    explored = place.call(rollout_drawn, [trials, matrix], shared, steps=steps)
    return explored, Drawn(matrix, in_learners_terms(exploring.cell, matrix))


def _learn(
    study: Study,
    exploring: Exploring,
    learning: Learning,
    place: Placement,
    explored: Rollout,
    drawn: Drawn | None,
) -> Explored | Unfinished:
    shape, steps = exploring.strategy.regressors, learning.steps
    # The rows that fill the lags are no samples, and must not make up a region's fewest.
    if learning.fit.statistical and steps - shape.past_inputs < shape.size + shape.outputs:
        steps = min(steps, shape.size + shape.outputs - 1)
    shared = (exploring.assumed_radius, np.int64(steps), np.float64(learning.quantile))
    shot = place.call(snapshot, [explored.samples], shared, fit=learning.fit)
    if learning.fit.for_gain:
        return Unfinished(shot, explored, drawn)
    return _assess(study, exploring, learning, place.call, Unfinished(shot, explored, drawn))


def _assess(
    study: Study,
    exploring: Exploring,
    learning: Learning,
    run_kernel: _RunKernel,
    learned: Unfinished,
) -> Explored:
    shot, explored, drawn = learned
    fitted, shape, closed = shot.fitted, exploring.strategy.regressors, study.control is not None
    found = run_kernel(
        assess if drawn is None else assess_drawn,
        [fitted.plants, shot.status, explored, *([] if drawn is None else [drawn.lagged])],
        [exploring.plant, exploring.frame, exploring.assumed_radius, np.int64(learning.steps)],
        keeps_run=closed,
    )
    if learning.lmi == "off":
        screened = None
    elif shape.size == shape.outputs + shape.inputs:
        screened = run_kernel(screen_usable, [fitted.plants, shot.status])
    else:
        screened = run_kernel(screen_lagged, [fitted.plants, shot.status], [shape])
    samples, sets = explored.samples._replace(weights=fitted.weights), "sets" in study.save
    kept = {
        "status": found.status,
        "collected": shot.collected,
        "log_volume": fitted.log_volume,
        "log_volume_bound": fitted.log_volume_bound,
        "holds_plant": found.holds_plant,
        "needed_radius": found.needed_radius,
        "peak": found.peak,
        "violations": found.violations,
        "screened": screened,
        "plants": fitted.plants if closed or sets else None,
        "samples": samples if closed or "data" in study.save else None,
        "drawn": drawn if closed or sets or exploring.plant.C is not None else None,
        "run": found.run,
    }
    # Its fields are NumPy arrays once it is fetched.
    return Explored._make(kept[name] for name in Explored._fields)


def _fetch(
    tile: Explored | Unfinished, learning: Learning, place: Placement, count: int
) -> Explored | Unfinished:
    if isinstance(tile, Unfinished) or tile.screened is None or learning.lmi == "cvxpy":
        return gather([tile], count)
    # The screen decides nearly all trials, and their questions are most of a tile's bytes.
    verdict, questions = tile.screened
    fetched, verdict = gather([(tile._replace(screened=None), verdict)], count)
    asked = np.flatnonzero(
        (fetched.status == Status.OK) & (np.asarray(verdict) == Status.UNDECIDED)
    )
    few = tuple(np.broadcast_to(_UNASKED, (count, *part.shape[1:])) for part in questions)
    if len(asked):
        few = tuple(np.zeros(part.shape) for part in few)
        # Each number of rows compiles a kernel, so few are used.
        padded = np.resize(asked, max(16, 1 << (len(asked) - 1).bit_length()))
        with place.active():
            put(few, asked, gather([_take_on_device(questions, padded)], len(asked)))
    return fetched._replace(screened=Screened._make((verdict, few)))


def _joined(tiles: Sequence[Tree]) -> Tree:
    def join(*parts: NDArray[np.generic]) -> NDArray[np.generic]:
        if all(part.base is _UNASKED for part in parts):
            return np.broadcast_to(_UNASKED, (sum(map(len, parts)), *parts[0].shape[1:]))
        return np.concatenate(parts)

    joined: Tree = jax.tree.map(join, *tiles)
    return joined
