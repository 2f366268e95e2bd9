"""Worker processes for the convex problems.

Each worker has a loky executor of its own, so one that dies or hangs takes only its own task with
it. The task is then retried a problem at a time, and a problem that fails again is answered None.
"""

import os
import queue
import signal
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, ThreadPoolExecutor
from typing import Any, Protocol, Self, TypeVar

Problem = TypeVar("Problem")
Answer = TypeVar("Answer")

_LONGEST_TASK = 32
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"), "1"
)


class Solver(Protocol):
    def map(
        self, solve: Callable[[Problem], Answer], problems: Sequence[Problem]
    ) -> list[Answer | None]:
        """Answer each problem, in order; None where solving failed."""


class InProcess:
    """Solves in the calling thread: for a live plant, or a handful of problems."""

    def map(
        self, solve: Callable[[Problem], Answer], problems: Sequence[Problem]
    ) -> list[Answer | None]:
        return _solve_each(solve, problems)


class Pool:
    """Workers start on first use. Many threads may call `map` at once."""

    def __init__(self, workers: int, patience: float = 60.0) -> None:
        """A task that takes over `patience` seconds has hung."""
        self._workers = [_Worker() for _ in range(workers)]
        self._idle: queue.LifoQueue[_Worker] = queue.LifoQueue()
        for worker in self._workers:
            self._idle.put(worker)
        self._threads = ThreadPoolExecutor(workers, thread_name_prefix="jaxal-solver")
        self._patience = patience
        self._seconds_each: dict[object, float] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def warm_up(self) -> None:
        """Start the workers now, so that they import CVXPY while the caller compiles."""
        for _ in self._workers:
            self._threads.submit(self._run, _import_cvxpy, [None])

    def map(
        self, solve: Callable[[Problem], Answer], problems: Sequence[Problem]
    ) -> list[Answer | None]:
        # Tasks of about a quarter of a second hide the cost of sending them.
        affordable = int(0.25 / self._seconds_each.get(solve, 0.05))
        even_share = -(-len(problems) // len(self._workers))
        size = max(1, min(_LONGEST_TASK, affordable, even_share))
        tasks = [
            self._threads.submit(self._run, solve, problems[start : start + size])
            for start in range(0, len(problems), size)
        ]
        return [answer for task in tasks for answer in task.result()]

    def close(self) -> None:
        """Stop at once. Calls to `map` that are waiting raise CancelledError."""
        self._threads.shutdown(wait=False, cancel_futures=True)
        for worker in self._workers:
            worker.close()

    def _run(self, solve: Callable[[Any], Any], problems: Sequence[Any]) -> list[Any]:
        worker = self._idle.get()
        try:
            started = time.monotonic()
            answers = worker.attempt(solve, problems, self._patience)
            if answers is not None:
                self._seconds_each[solve] = (time.monotonic() - started + 1e-6) / len(problems)
                return answers
            return [(worker.attempt(solve, [one], self._patience) or [None])[0] for one in problems]
        finally:
            self._idle.put(worker)


class _Worker:
    def __init__(self) -> None:
        self._executor: Any = None
        self._closed = False
        self._lock = threading.Lock()

    def attempt(
        self, solve: Callable[[Any], Any], problems: Sequence[Any], patience: float
    ) -> list[Any] | None:
        """The answers, or None after replacing a process that died or hung."""
        try:
            with self._lock:
                if self._closed:
                    raise CancelledError
                self._executor = self._executor or _start_process()
                task = self._executor.submit(_solve_each, solve, problems)
            return list(task.result(timeout=patience))
        except (BrokenExecutor, TimeoutError):
            self._kill()
            return None
        except RuntimeError:
            if self._closed:
                raise CancelledError from None
            raise

    def close(self) -> None:
        self._closed = True
        self._kill()

    def _kill(self) -> None:
        with self._lock:
            executor, self._executor = self._executor, None
        if executor is not None:
            executor.shutdown(wait=True, kill_workers=True)


def _start_process() -> Any:
    from loky import ProcessPoolExecutor

    return ProcessPoolExecutor(
        1, initializer=_prepare_worker, initargs=(os.getpid(),), env=_ONE_THREAD
    )


def _prepare_worker(parent: int) -> None:
    import psutil

    def leave_with_parent() -> None:
        try:
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.25)
        finally:
            os._exit(1)

    # moreau, which CVXPY imports too, would load these if they are installed. A worker that
    # started JAX could take most of a GPU's memory.
    sys.modules.update(jax=None, torch=None)  # type: ignore[call-overload]
    # Ctrl-C reaches the whole process group; the parent decides what happens.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=leave_with_parent, daemon=True).start()


def _import_cvxpy(_: None) -> None:
    import cvxpy  # noqa: F401


def _solve_each(
    solve: Callable[[Problem], Answer], problems: Sequence[Problem]
) -> list[Answer | None]:
    def guarded(problem: Problem) -> Answer | None:
        try:
            return solve(problem)
        except (KeyboardInterrupt, SystemExit, ImportError):
            raise
        except BaseException:  # a panic in a solver is not an Exception
            return None

    return [guarded(problem) for problem in problems]
