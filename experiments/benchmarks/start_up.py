"""Small jobs, whose time goes into starting: with an empty cache of kernels, and again."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks.process import TRACKING, Cost, Meter
from reporting.tables import Entry, row

_COLUMNS = ["empty cache, s", "again, s", "again, CPU s", "again over empty", "× the import"]
_TWO_STUDIES = """
import sys, time, jaxal
for seed in range(2):
    started = time.perf_counter()
    jaxal.run_study(sys.argv[1], overrides={"trials": 4, "seed": seed}, quiet=True)
    print(time.perf_counter() - started)
"""
_FIRST_STEP = """
import time, numpy as np, jaxal
from jaxal.spec.plants import BUILT_IN
data = jaxal.explore(*BUILT_IN["three_state"], noise_radius=0.4, steps=10)
H, X_next = data.H[0], data.X_next[0]
model = jaxal.fit(np.vstack([H[:1, :3], X_next]), H[:, 3:], noise_radius=0.4)
started = time.perf_counter()
jaxal.Controller(model, state_radius=8, input_radius=3, R=0.1).step([2, 1, -1])
print(time.perf_counter() - started)
"""


def start_up(meter: Meter) -> Iterator[Entry]:
    """Medians of five. Each time is divided by that of the imports just before and after it."""
    meter, repeats = meter.with_cache(), 1 if meter.quick else 5
    fresh, imports = Meter(meter.scratch, meter.quick).with_cache(), list[Cost]()
    meter.command("new", new := meter.scratch / "new.toml")

    def run(study: Path, options: list[str], seed: int) -> tuple[float, float]:
        out = meter.scratch / f"{study.stem}-{seed}"
        cost = meter.command("run", study, "--quiet", "--out", out, f"--set=seed={seed}", *options)
        return cost.seconds, cost.cpu

    def printed(meter: Meter, code: str, _: int) -> tuple[float, float]:
        return float(meter.python("-c", code, TRACKING)[1].split()[-1]), 0.0

    def time_import() -> float:
        imports.append(meter.python("-c", "import jax, pyarrow")[0])
        return imports[-1].seconds

    second = "a second `run_study` in one process, 4 closed-loop trials"
    jobs = {
        "the `jaxal new` study, whole process": partial(run, new, []),
        "`tracking.toml`, 20 trials, whole process": partial(run, TRACKING, ["--set=trials=20"]),
        "making a `Controller`, and its first step": partial(printed, fresh, _FIRST_STEP),
        second: partial(printed, meter, _TWO_STUDIES),
    }
    rows = {}
    for name, job in jobs.items():
        empty = None if name == second else job(0)[0]
        before, samples = time_import(), []
        for seed in range(1, 1 + repeats):
            (seconds, cpu), after = job(seed), time_import()
            samples.append((seconds, cpu, 2 * seconds / (before + after)))
            before = after
        again, cpu, ratio = map(median, zip(*samples, strict=True))
        texts = [f"{empty:.1f}" if empty else "", f"{again:.2f}", f"{cpu:.2f}" if cpu else ""]
        rows[name] = [*texts, f"{again / empty:.2f}" if empty else "", f"{ratio:.2f}"]

    seconds, cpu = median(each.seconds for each in imports), median(each.cpu for each in imports)
    rows = {
        "the import: JAX and pyarrow alone": ["", f"{seconds:.2f}", f"{cpu:.2f}", "", "1"]
    } | rows
    for name, texts in rows.items():
        yield from row("start_up", name, _COLUMNS, texts)
