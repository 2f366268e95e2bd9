"""Fitting long logs."""

from collections.abc import Iterator

import numpy as np

from benchmarks.process import Meter
from reporting.tables import Entry, row

_MODELS = {"4 states": ["--states=a,b,c,d"], "2 outputs and 2 lags": ["--states=a,b", "--lags=2"]}


def logs(meter: Meter) -> Iterator[Entry]:
    """Four states and two inputs, as CSV with seven digits; with 2 lags, two states are hidden."""
    random, count = np.random.default_rng(0), meter.count(1_000_000)
    A, B = 0.8 * np.linalg.qr(random.normal(size=(4, 4)))[0], random.normal(size=(4, 2))
    u = random.uniform(-1, 1, (count, 2))
    x = np.roll(u @ B.T, 1, axis=0) + random.uniform(-0.02, 0.02, (count, 4))
    for step in range(1, count):
        x[step] += A @ x[step - 1]
    paths = {rows: meter.scratch / f"log{rows}.csv" for rows in (count // 10, count)}
    for rows, path in paths.items():
        np.savetxt(path, np.hstack([x, u])[:rows], "%.7g", ",", header="a,b,c,d,f,g", comments="")
    for name, model in _MODELS.items():
        first = None
        for rows, path in paths.items():
            options = [*model, "--inputs=f,g", "--noise-radius=auto", "--offset"]
            cost = meter.command("fit", path, *options)
            first = first or cost.seconds
            texts = [f"{cost.seconds:.1f}", f"{cost.seconds / first:.1f}", f"{cost.gigabytes:.2f}"]
            headings = ["seconds", "× the shorter", "GB"]
            yield from row("logs", f"{rows:,} rows, {name}", headings, texts)
