"""A real Dask scheduler and workers on loopback, each in a folder of its own."""

import contextlib
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

_START_SECONDS = 90


@contextlib.contextmanager
def loopback_cluster(
    *worker_options: str, environment: dict[str, str] | None = None
) -> Iterator[tuple[str, list["subprocess.Popen[bytes]"]]]:
    """Yield the scheduler's address and two workers of one thread each."""
    import psutil
    from distributed import Client

    def stop(process: "subprocess.Popen[bytes]") -> None:
        with contextlib.suppress(psutil.NoSuchProcess):
            for member in (
                psutil.Process(process.pid),
                *psutil.Process(process.pid).children(True),
            ):
                member.kill()
        process.wait()

    with contextlib.ExitStack() as stack:

        def start(*arguments: str) -> "subprocess.Popen[bytes]":
            private = [
                "--host",
                "127.0.0.1",
                "--no-dashboard",
                "--dashboard-address",
                "127.0.0.1:0",
            ]
            process = subprocess.Popen(
                [sys.executable, "-m", "dask", *arguments, *private],
                cwd=stack.enter_context(tempfile.TemporaryDirectory()),
                env=environment,
                stderr=subprocess.DEVNULL,
            )
            stack.callback(stop, process)
            return process

        card = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "scheduler.json"
        start("scheduler", "--port", "0", "--scheduler-file", str(card))
        deadline = time.monotonic() + _START_SECONDS
        while not (card.exists() and card.read_text().endswith("}")):
            if time.monotonic() > deadline:
                raise TimeoutError("the Dask scheduler did not start")
            time.sleep(0.1)
        address = json.loads(card.read_text())["address"]
        workers = [start("worker", address, "--nthreads", "1", *worker_options) for _ in range(2)]
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, _START_SECONDS)
        yield address, workers
