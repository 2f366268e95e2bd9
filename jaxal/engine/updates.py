"""Takes one new sample per trial into the trials' memories."""

import time
from collections import Counter
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxal.engine.design import uncertain
from jaxal.engine.kernels import Placement, put, take
from jaxal.engine.settings import Settings
from jaxal.maths.control.learning import Memory, judge, refit
from jaxal.maths.linalg import UNROLL_LIMIT
from jaxal.maths.sets import ellipsoid
from jaxal.maths.sets.ellipsoid import PlantSet, Samples
from jaxal.spec.values import Floats
from jaxal_solvers.evidence import Evidence
from jaxal_solvers.nested import nested_weights
from jaxal_solvers.pool import Solver
from jaxal_solvers.trigger import is_informative

Mask = NDArray[np.bool_]


class Learned(NamedTuple):
    triggered: Mask
    updated: Mask
    impossible: Mask  # the sample contradicts the set and the noise bound, and was left out
    trigger_seconds: float
    update_seconds: float


def remember(samples: Samples, plants: PlantSet, log_volume: Any, capacity: int) -> Memory:
    """Memories of `capacity` rows that start with the weightiest of the samples."""
    count, steps = np.shape(samples.weights)
    order = np.sort(np.argsort(-np.asarray(samples.weights), axis=1, kind="stable")[:, :capacity])
    padded: list[Any] = [np.zeros((count, capacity, *np.shape(part)[2:])) for part in samples]
    for target, part in zip(padded, samples, strict=True):
        target[:, : order.shape[1]] = np.asarray(part)[np.arange(count)[:, None], order]
    filled: Any = np.tile(np.arange(capacity) < steps, (count, 1))
    return Memory(Samples(*padded), filled, *jax.tree.map(np.array, (plants, log_volume)))


def learn(
    memory: Memory,
    H: Floats,
    X_next: Floats,
    settings: Settings,
    place: Placement,
    solver: Solver,
    counts: Counter[str],
) -> Learned:
    """Change `memory` in place. Only the trials whose trigger fires do any more work."""
    started = time.perf_counter()
    surprise = place.map(judge, [memory.plants, H, X_next], [settings.radius])
    triggered, impossible = np.array(surprise.informative), np.array(surprise.impossible)
    if settings.trigger == "lmi":
        questions = [
            Evidence(
                uncertain(take(memory.plants, i)), settings.radius, H[i, None], X_next[i, None]
            )
            for i in range(len(H))
        ]
        triggered = np.array([a is not False for a in solver.map(is_informative, questions)])
        counts.update(trigger_lmis=len(questions))
    triggered &= ~impossible
    judged, updated = time.perf_counter(), np.zeros_like(triggered)

    rows = np.flatnonzero(triggered)
    if len(rows) and settings.update != "none":
        trying = _with_sample(take(memory, rows), H[rows], X_next[rows])
        fast = place._replace(trials_last=place.tile > 1 and H.shape[1] <= UNROLL_LIMIT)
        if settings.update == "refit":
            fitted = fast.map(refit, [trying.samples, trying.filled], [settings.radius])
            adopted = np.asarray(fitted.log_volume < trying.log_volume)
            reweighted = np.asarray(fitted.bounded)
        else:
            samples, adopted = _nested(trying, settings, solver, counts)
            fitted = fast.map(ellipsoid.fit, [samples], [settings.radius], tight=False)
            reweighted = adopted
        # No plant explains the stored samples together, so the new one is not kept.
        impossible[rows] = reweighted & ~np.asarray(fitted.consistent)
        adopted = adopted & np.asarray(fitted.bounded & fitted.consistent)
        put(trying.samples.weights, reweighted, take(fitted.weights, reweighted))
        new = take([fitted.plants, fitted.log_volume], adopted)
        put([trying.plants, trying.log_volume], adopted, new)
        put(memory, rows[~impossible[rows]], take(trying, ~impossible[rows]))
        updated[rows] = adopted
    return Learned(triggered, updated, impossible, judged - started, time.perf_counter() - judged)


def _with_sample(memory: Memory, H: Floats, X_next: Floats) -> Memory:
    """Use a free row, or else the one of least weight. The set in use does not depend on it."""
    row = np.argmin(np.where(memory.filled, memory.samples.weights, -1.0), axis=1)
    samples = memory.samples
    targets: list[Any] = [samples.H, samples.X_next, samples.weights, memory.filled]
    put(targets, (np.arange(len(H)), row), [H, X_next, 0.0, True])
    return memory


def _nested(
    memory: Memory, settings: Settings, solver: Solver, counts: Counter[str]
) -> tuple[Samples, Mask]:
    trials = [take(memory, trial) for trial in range(len(memory.filled))]
    problems = [
        Evidence(
            uncertain(one.plants),
            settings.radius,
            np.asarray(one.samples.H)[one.filled],
            np.asarray(one.samples.X_next)[one.filled],
        )
        for one in trials
    ]
    weights: Any = np.array(memory.samples.weights)
    found = np.zeros(len(trials), dtype=bool)
    for trial, answer in enumerate(solver.map(nested_weights, problems)):
        counts.update(nested_sdps=1, nested_failures=int(answer is None or not answer.solved))
        if answer is not None and answer.weights is not None:
            weights[trial, trials[trial].filled], found[trial] = answer.weights, True
    return memory.samples._replace(weights=weights), found
