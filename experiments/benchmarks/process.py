"""Times whole `jaxal` processes, each with an empty compilation cache."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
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


@dataclass(frozen=True)
class Meter:
    scratch: Path
    quick: bool

    def count(self, full: int) -> int:
        """A number of trials or rows; tiny in quick mode, which only checks the script."""
        return max(full // 1000, 4) if self.quick else full

    def cold_environment(self) -> dict[str, str]:
        cache = self.scratch if self.quick else tempfile.mkdtemp(dir=self.scratch)
        environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
        return environment | {"JAXAL_CACHE_DIR": str(cache)}

    def command(self, *arguments: object) -> Cost:
        started, peak = time.perf_counter(), 0
        with psutil.Popen(
            [sys.executable, "-m", "jaxal", *map(str, arguments)],
            env=self.cold_environment(),
            stdout=subprocess.DEVNULL,
        ) as process:
            while process.poll() is None:
                with contextlib.suppress(psutil.Error):
                    family = [process, *process.children(recursive=True)]
                    peak = max(peak, sum(member.memory_info().rss for member in family))
                    process.wait(0.2)
        if process.returncode:
            raise RuntimeError(f"jaxal {arguments[0]} ended with status {process.returncode}")
        return Cost(time.perf_counter() - started, peak / 1e9)

    def run(
        self, study: Path, trials: int, keys: Mapping[str, object], *options: str
    ) -> tuple[Cost, jaxal.Results]:
        keys = {**keys, "trials": self.count(trials)}
        print(f"{study.stem} {keys}", file=sys.stderr)
        settings = [f"--set={key}={json.dumps(value)}" for key, value in keys.items()]
        out = tempfile.mkdtemp(dir=self.scratch)
        cost = self.command("run", study, "--out", out, "--quiet", *settings, *options)
        return cost, jaxal.Results(out)
