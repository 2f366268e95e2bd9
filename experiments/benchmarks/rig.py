"""Fitting long logs, and one step of a live controller."""

from collections.abc import Iterator

import numpy as np

import jaxal
from benchmarks.plain_mpc import DESIGN_COLUMNS, PlainMpc, reference_of
from benchmarks.plain_study import in_ball
from benchmarks.process import TRACKING, Meter, timed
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


def live(meter: Meter) -> Iterator[Entry]:
    """One trial of the tracking example. CVXPY plans from the same states, and learns nothing."""
    keys = {"trials": 8, "save": ["sets", "data"], "control.steps": 1}
    results = jaxal.run_study(TRACKING, overrides=keys, quiet=True)
    trial = next(
        t for t in results.trials([*DESIGN_COLUMNS, "H", "X_next"]).to_pylist() if t["terminal"]
    )
    study = results.study | {"control": results.study["control"] | {"steps": 100}}
    (A, B), reference = (np.array(study["plant"][key]) for key in "AB"), reference_of(study)
    H, X_next = np.reshape(trial["H"], (-1, 5)), np.reshape(trial["X_next"], (-1, 3))
    model = jaxal.fit(np.vstack([H[:1, :3], X_next]), H[:, 3:], noise_radius=0.4)
    plain = PlainMpc(study)
    plain.load(trial)

    seconds: dict[str, list[float]] = {"CVXPY, planning only": []}
    for update in ("none", "refit"):
        controller = jaxal.Controller(model, state_radius=8, input_radius=3, R=0.1, update=update)
        own = seconds[f"`Controller.step`, update `{update}`"] = []
        x, random = np.array(study["control"]["initial"]), np.random.default_rng(0)
        for step in range(20 if meter.quick else 100):
            taken, result = timed(controller.step, x, reference[step:])
            own.append(taken)
            if update == "none":
                seconds["CVXPY, planning only"].append(timed(plain.plan, x, reference[step:])[0])
            x = A @ x + B @ result.u + 0.4 * in_ball(random, 3)
    for name, times in seconds.items():
        texts = [f"{1e3 * value:.1f}" for value in np.quantile(times, [0.5, 0.9, 1])]
        yield from row("live", name, ["median, ms", "90th percentile", "slowest"], texts)
