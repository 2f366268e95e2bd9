"""Runs chunks on this machine: threads feed the devices, and processes solve the LMIs."""

import contextlib
import itertools
import threading
from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from typing import Any

import jax

from jaxal.engine.kernels import Placement, place_exploring
from jaxal.errors import RunError
from jaxal.study.chunk import Tick, run_chunk
from jaxal.study.job import Job
from jaxal.study.machine import core_count, describe_devices
from jaxal.study.open_loop import compile_ahead
from jaxal.study.sizing import chunk_size, patience
from jaxal_solvers.pool import Pool, Solver

Finished = tuple[range, bytes]


class Machine:
    """This process's devices, taken in turn. It remembers a size that ran out of memory."""

    def __init__(self, job: Job) -> None:
        self._job = job
        steps = max(job.study.explore.steps)
        self.places = [
            place_exploring(d, job.states, job.inputs, steps) for d in jax.local_devices()
        ]
        self._fits = job.study.trials

    def run(self, trials: range, solver: Solver, tick: Tick) -> list[Finished]:
        """One part, or several smaller ones if memory runs out."""
        turn = trials.start // len(trials)
        place, finished = self.places[turn % len(self.places)], []
        while trials:
            piece = trials[: self._fits]
            try:
                finished.append(
                    (piece, run_chunk(self._job, piece, self._shrunk(place), solver, tick))
                )
                trials = trials[len(piece) :]
            except (MemoryError, jax.errors.JaxRuntimeError) as error:
                if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                if len(piece) == 1:
                    raise RunError("one trial does not fit in memory; lower the steps") from None
                self._fits = min(self._fits, len(piece) // 2)
        return finished

    def _shrunk(self, place: Placement) -> Placement:
        if self._fits == self._job.study.trials:
            return place
        return place._replace(tile=min(place.tile, self._fits))


class LocalBackend:
    def __init__(self, job: Job, workers: int | None) -> None:
        self._job, self._machine = job, Machine(job)
        self.workers = workers or core_count()
        self.device = describe_devices()
        self.chunk = chunk_size(job, self._machine.places[0], self.workers)

    def run(self, chunks: Iterator[range], tick: Tick) -> Generator[Finished, None, None]:
        """Yield parts as they finish. Closing the generator stops all work."""
        job, places, stopping = self._job, self._machine.places, threading.Event()
        # Small kernels use one core each. One thread more lets a device work during a solve.
        feeders = len(places) * 2 if places[0].device.platform != "cpu" else min(core_count(), 8)
        threads = max(2 if job.solver_bound else feeders, len(places)) + 1

        def checked_tick(rows: float) -> None:
            if stopping.is_set():
                raise CancelledError
            tick(rows)

        with contextlib.ExitStack() as stack:
            executor = ThreadPoolExecutor(threads + 1, thread_name_prefix="jaxal-chunk")
            stack.callback(executor.shutdown, cancel_futures=True)
            pool = stack.enter_context(Pool(self.workers, patience(job.states)))
            stack.callback(stopping.set)
            if job.solver_bound:
                pool.warm_up()
            executor.submit(compile_ahead, job, places[0])
            running: set[Future[Any]] = set()
            while True:
                for trials in itertools.islice(chunks, threads - len(running)):
                    running.add(executor.submit(self._machine.run, trials, pool, checked_tick))
                if not running:
                    return
                done, running = wait(running, return_when=FIRST_COMPLETED)
                for future in done:
                    yield from future.result()
