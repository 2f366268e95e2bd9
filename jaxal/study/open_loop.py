"""Explores, fits and screens a range of trials on one device."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxal.engine.kernels import Placement, gather
from jaxal.engine.verdicts import screen_usable
from jaxal.maths.explore.rollout import rollout
from jaxal.maths.sets.ellipsoid import PlantSet, Samples
from jaxal.maths.sets.screen import Screened
from jaxal.maths.sets.snapshot import Snapshot, snapshot
from jaxal.spec.cells import Cell
from jaxal.study.job import Job


class Explored(NamedTuple):
    """Arrays with a row per trial. Parts that the study does not need are None."""

    status: NDArray[Any]
    collected: NDArray[Any]
    log_volume: NDArray[Any]
    log_volume_bound: NDArray[Any]
    screened: Screened | None
    plants: PlantSet | None
    samples: Samples | None  # with the set's weights


def explore_cells(
    job: Job, place: Placement, trials: range
) -> Iterator[tuple[list[Cell], Explored]]:
    """Yield each learned set with the cells that use it. Cells share rollouts where they can."""
    study = job.study
    for _, group in itertools.groupby(job.cells, lambda cell: (cell.method, cell.noise_radius)):
        cells = list(group)
        shared = (job.plant(cells[0]), job.strategy(cells[0]), np.int64(study.seed))
        rollouts = [
            place.call(rollout, [tile], shared, steps=max(study.explore.steps))
            for tile in place.tiles(np.arange(trials.start, trials.stop))
        ]
        for _, same_set in itertools.groupby(cells, lambda cell: (cell.steps, cell.ellipsoid)):
            users = list(same_set)
            tiles = [_learn(job, place, users[0], samples) for samples in rollouts]
            yield users, gather(tiles, len(trials))


def compile_ahead(job: Job, place: Placement) -> None:
    """Compile the later kernels, so that another core can do it while the rollout compiles."""
    steps = max(job.study.explore.steps)
    shapes = [(steps, job.states + job.inputs), (steps, job.states), (steps,)]
    with place.active():
        blank = jax.device_put(Samples(*(np.zeros((place.tile, *shape)) for shape in shapes)))  # type: ignore[arg-type]
    _learn(job, place, job.cells[0], blank)


def _learn(job: Job, place: Placement, cell: Cell, samples: Samples) -> Explored:
    study = job.study
    shot: Snapshot = place.call(
        snapshot,
        [samples],
        (job.radius(cell), np.int64(cell.steps)),
        tight=cell.ellipsoid == "tight",
    )
    fitted, closed = shot.fitted, study.control is not None
    kept: tuple[Any, ...] = (
        shot.status,
        shot.collected,
        fitted.log_volume,
        fitted.log_volume_bound,
        None
        if study.gain.lmi == "off"
        else place.call(screen_usable, [fitted.plants, shot.status]),
        fitted.plants if closed or "sets" in study.save else None,
        samples._replace(weights=fitted.weights) if closed or "data" in study.save else None,
    )
    return Explored(*kept)
