"""Runs chunks on a Dask cluster. Parts come back as bytes, so workers need no shared disk."""

import contextlib
import itertools
import time
from collections.abc import Generator, Iterator
from importlib.metadata import version
from typing import Any

from jaxal.errors import InputError, RunError
from jaxal.study import remote
from jaxal.study.chunk import Tick
from jaxal.study.job import Job
from jaxal.study.local import Finished

_CONNECT_SECONDS = 5
_NO_WORKERS_SECONDS = 600
_RETRIES = 2


@contextlib.contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """A client for an address; a caller's own client is used as it is and left open."""
    if not isinstance(scheduler, str):
        if not hasattr(scheduler, "scheduler_info"):
            raise InputError("scheduler must be a Dask client or a scheduler's address")
        yield scheduler
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask; install jaxal with its dask extra") from None
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError):
        raise InputError(
            f"no Dask scheduler answers at {scheduler}; start one with `dask scheduler`, "
            "and give the address that it prints"
        ) from None
    with client:
        yield client


class DaskBackend:
    def __init__(self, job: Job, client: Any) -> None:
        import cloudpickle

        self._job, self._client, self._packed = job, client, cloudpickle.dumps(job)
        self.workers = sum(client.nthreads().values())
        self.device = f"Dask, {len(client.nthreads())} workers"
        self._preparing: set[Any] = set()
        self._probe: tuple[str, int] | None = None

    @property
    def chunk(self) -> int:
        """Sized on a worker, since its device may differ from ours. Waits for the first one."""
        if self._probe is None:
            # All workers import at once. Those that share a cache also share out the compiling.
            for index, worker in enumerate(list(self._client.nthreads()) or [None]):
                task = (remote.prepare, self._packed, version("jaxal"), index % 2 == 1)
                where = {"workers": worker, "allow_other_workers": True} if worker else {}
                self._preparing.add(self._client.submit(*task, pure=False, **where))
            with _failures_explained():
                self._probe = self._finished(self._preparing).pop().result()
            self.device += f" on {self._probe[0]}"
        return self._probe[1]

    def run(self, chunks: Iterator[range], tick: Tick) -> Generator[Finished, None, None]:
        client = self._client
        running: set[Any] = set()
        try:
            with _failures_explained():
                while True:
                    # A few chunks per thread keep workers busy and memory bounded.
                    room = 2 * max(sum(client.nthreads().values()), 1) - len(running)
                    for trials in itertools.islice(chunks, max(room, 0)):
                        task = (remote.run, self._packed, trials.start, trials.stop)
                        running.add(client.submit(*task, pure=False, retries=_RETRIES))
                    if not running:
                        return
                    for future in self._finished(running):
                        running.remove(future)
                        for trials, content in future.result():
                            tick(len(trials) * len(self._job.cells))
                            yield trials, content
        finally:
            for future in running:
                future.release()

    def _finished(self, futures: set[Any]) -> set[Any]:
        """Wait for some to finish, for as long as the cluster has workers or may get some."""
        from distributed import wait

        last_seen = time.monotonic()
        while not (done := {future for future in futures if future.done()}):
            with contextlib.suppress(TimeoutError), self._client.as_current():
                wait(futures, timeout=2, return_when="FIRST_COMPLETED")
            if self._client.status != "running":
                raise RunError("the Dask scheduler is gone; run the same command again to go on")
            if self._client.nthreads():
                last_seen = time.monotonic()
            if time.monotonic() - last_seen > _NO_WORKERS_SECONDS:
                raise RunError("the cluster has had no workers for ten minutes; start some")
        return done


@contextlib.contextmanager
def _failures_explained() -> Iterator[None]:
    try:
        yield
    except RunError:
        raise
    except Exception as error:
        raise RunError(
            f"the cluster failed ({type(error).__name__}: {error}); "
            "run the same command again to go on"
        ) from error
