"""Runs a job's trials on this process's devices, in smaller pieces once memory has run out."""

import functools
import itertools
import sys
from collections import Counter
from collections.abc import Callable
from typing import TypeVar

import jax

from jaxal.engine.device.executables import link_lapack
from jaxal.engine.device.placement import Placement
from jaxal.errors import RunError
from jaxal.study.simulate import chunk
from jaxal.study.simulate.chunk import Placer, Simulated, Tick
from jaxal.study.simulate.job import Exploring, Job
from jaxal.study.simulate.open_loop import compile_ahead, compile_rollout
from jaxal.study.simulate.sizing import Sizes, placement, power_of_two_below
from jaxal.study.store.parts import EncodedPart, encode_part
from jaxal_solvers.pool import Solver

Result = TypeVar("Result")

# XLA raises these as a ValueError or as a RuntimeError, depending on when memory runs out.
_OUT_OF_MEMORY = ("resource_exhausted", "out of memory", "bad_alloc")


class Devices:
    """Taken in turn. Many threads may use one at once."""

    def __init__(self, job: Job, sizes: Sizes) -> None:
        self.job, self.sizes, self._devices = job, sizes, jax.local_devices()
        self._turns = {"simulate": itertools.count(), "solve": itertools.count()}
        self._most = sys.maxsize  # trials at once, and in a tile

    def compile_ahead(self) -> None:
        """Prepare what the first trials need later, while their first rollout is made ready."""
        (first, *later), study = self.job.rollouts, self.job.study
        place = functools.partial(placement, self._devices[0], at_once=self.sizes.batch)
        compile_ahead(study, first, place(first))
        kinds = {(jax.tree.structure(each.strategy), each.steps): each for each in later[::-1]}
        for exploring in reversed(kinds.values()):
            compile_rollout(exploring, place(exploring))
        if study.control is not None:
            link_lapack()

    def simulate(self, trials: range) -> Simulated:
        """The first of these trials: all of them, unless memory runs out."""
        return self._within_memory(
            lambda count, placer: chunk.simulate(self.job, trials[:count], placer),
            len(trials),
            self._next("simulate"),
            self.sizes.batch,
        )

    def solve(self, simulated: Simulated, solver: Solver, tick: Tick) -> list[EncodedPart]:
        """One part, or several smaller ones if memory runs out."""

        def part(start: int, count: int, placer: Placer) -> EncodedPart:
            rows, counts = simulated.rows(slice(start, start + count)), Counter[str]()
            table = chunk.solve(self.job, rows, placer, solver, counts, tick)
            return rows.trials, encode_part(table, counts, solver.take_failure())

        device, parts, done = self._next("solve"), [], 0
        while left := len(simulated.trials) - done:
            attempt = functools.partial(part, done)
            parts.append(self._within_memory(attempt, left, device, self.sizes.part))
            done += len(parts[-1][0])
        return parts

    def _next(self, stage: str) -> jax.Device:
        return self._devices[next(self._turns[stage]) % len(self._devices)]

    def _within_memory(
        self, attempt: Callable[[int, Placer], Result], count: int, device: jax.Device, at_once: int
    ) -> Result:
        while True:
            most = self._most
            placer = functools.partial(_shrunk, device, at_once, most)
            try:
                return attempt(min(count, most), placer)
            except (MemoryError, RuntimeError, ValueError) as error:
                if not _out_of_memory(error):
                    raise
            tried = max(min(count, most), *(placer(each).tile for each in self.job.rollouts))
            if tried == 1:
                raise RunError("one trial does not fit in memory; lower the steps, or save less")
            self._most = min(self._most, power_of_two_below(tried - 1))


def _shrunk(device: jax.Device, at_once: int, most: int, exploring: Exploring) -> Placement:
    place = placement(device, exploring, at_once)
    tile, block = min(place.tile, most), place.block or 1
    return place._replace(tile=tile // block * block or tile)


def _out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError) or any(s in str(error).lower() for s in _OUT_OF_MEMORY)
