"""Times whole processes. Each starts with an empty cache of kernels, unless it is given one."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, TypeVar

import psutil

import jaxal

Result = TypeVar("Result")

BOEING = Path(__file__).with_name("boeing747.toml")
TRACKING = Path(__file__).parents[1] / "examples" / "tracking.toml"


def timed(work: Callable[..., Result], *arguments: object) -> tuple[float, Result]:
    started = time.perf_counter()
    result = work(*arguments)
    return time.perf_counter() - started, result


class Cost(NamedTuple):
    seconds: float
    gigabytes: float  # the peak of the resident memory, summed over all its processes
    cpu: float  # seconds, of all its processes
    workers_cpu: float  # those of its solver workers alone


@dataclass(frozen=True)
class Meter:
    scratch: Path
    quick: bool
    cache: str | None = None

    def count(self, full: int) -> int:
        """A number of trials or rows; tiny in quick mode, which only checks the script."""
        return max(full // 1000, 4) if self.quick else full

    def with_cache(self) -> "Meter":
        """One whose processes share a cache, which starts empty."""
        return replace(self, cache=self.cold_environment()["JAXAL_CACHE_DIR"])

    def cold_environment(self) -> dict[str, str]:
        cache = self.scratch if self.quick else tempfile.mkdtemp(dir=self.scratch)
        # An installed jaxal has its bytecode, as the libraries beside it do.
        unset = ("JAX_COMPILATION_CACHE_DIR", "JAXAL_CACHE", "PYTHONDONTWRITEBYTECODE")
        environment = {k: v for k, v in os.environ.items() if k not in unset}
        return environment | {"JAXAL_CACHE_DIR": self.cache or str(cache)}

    def python(self, *arguments: object) -> tuple[Cost, str]:
        """What a new interpreter cost, and what it printed."""
        command = [sys.executable, *map(str, arguments)]
        environment, before, started = self.cold_environment(), os.times(), time.perf_counter()
        with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) as process:
            family = _Family(process.pid)
            printed = process.communicate()[0].decode()
        seconds, after = time.perf_counter() - started, os.times()
        family.stop()
        if process.returncode:
            raise RuntimeError(f"{command} ended with status {process.returncode}")
        cpu = sum(after[2:4]) - sum(before[2:4])
        return Cost(seconds, family.peak / 1e9, cpu, sum(family.workers.values())), printed

    def command(self, *arguments: object) -> Cost:
        return self.python("-m", "jaxal", *arguments)[0]

    def run(
        self, study: Path, trials: int, keys: Mapping[str, object], *options: str
    ) -> tuple[Cost, jaxal.Results]:
        keys = {**keys, "trials": self.count(trials)}
        print(f"{study.stem} {keys}", file=sys.stderr)
        settings = [f"--set={key}={json.dumps(value)}" for key, value in keys.items()]
        out = tempfile.mkdtemp(dir=self.scratch)
        cost = self.command("run", study, "--out", out, "--quiet", *settings, *options)
        return cost, jaxal.Results(out)


class _Family:
    """Watches a process and its children, five times a second."""

    def __init__(self, pid: int) -> None:
        self.peak, self.workers = 0, dict[int, float]()
        self._head, self._stopped = psutil.Process(pid), threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stopped.set()
        self._thread.join()

    def _watch(self) -> None:
        while not self._stopped.wait(0.2):
            with contextlib.suppress(psutil.Error):
                members = [self._head, *self._head.children(recursive=True)]
                self.peak = max(self.peak, sum(each.memory_info().rss for each in members))
                for each in members[1:]:
                    # jaxal hides the GPU from its solver workers, and from no other process.
                    if each.environ().get("CUDA_VISIBLE_DEVICES") == "":
                        self.workers[each.pid] = sum(each.cpu_times()[:2])
