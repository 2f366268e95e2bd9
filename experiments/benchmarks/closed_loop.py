"""The speed, cost and safety of closed-loop studies."""

from collections.abc import Iterator

import numpy as np

import jaxal
from benchmarks import plain_mpc
from benchmarks.process import BOEING, TRACKING, Meter, timed
from reporting.tables import Entry, row

_LOOP_TRIALS = 60


def tracking(meter: Meter) -> Iterator[Entry]:
    """The baseline is given each trial's set, gains and terminal set for free."""
    keys = {"trials": meter.count(_LOOP_TRIALS), "save": "sets", "control.update": "none"}
    designed = jaxal.run_study(TRACKING, overrides=keys, quiet=True)
    designs = [d for d in designed.trials(plain_mpc.DESIGN_COLUMNS).to_pylist() if d["terminal"]]
    # Half of the baseline runs on each side of the run that it is compared with.
    before, costs = timed(plain_mpc.tracking_costs, designed.study, designs[::2])
    runs = {"`tight`, no update": meter.run(TRACKING, 1000, {"control.update": "none"})}
    after, more = timed(plain_mpc.tracking_costs, designed.study, designs[1::2])
    loop_rate = len(designs) / (before + after)
    runs["`tight`, `refit`"] = meter.run(TRACKING, 1000, {})
    runs["`tight`, `refit`, boundary noise"] = meter.run(TRACKING, 1000, {"noise.law": "boundary"})
    runs["`ase`, `nested`"] = meter.run(TRACKING, 1000, {"learn.ellipsoid": "ase"})

    columns = ["trials", "seconds", "× the loop", "started", "median cost"]
    texts = [str(len(designs)), f"{before + after:.1f}", "1", "", f"{np.median(costs + more):.0f}"]
    yield from row("tracking", "the loop, no update", columns, texts)
    for name, (cost, results) in runs.items():
        (cell,) = results.summary
        # A trial that never starts is little work, so only those that do are counted.
        speed = cell["ok"] / cost.seconds / loop_rate
        texts = [f"{cell['trials']:,}", f"{cost.seconds:.1f}", f"{speed:.1f}"]
        texts += [f"{cell['started_ratio']:.3f}", f"{cell['cost_median'] or np.nan:.0f}"]
        yield from row("tracking", name, columns, texts)
        counts = ["violations", "set_misses", "fallbacks", "undecided"]
        yield from row("safety", name, [f"`{c}`" for c in counts], [f"{cell[c]:,}" for c in counts])
    manifest = runs["`ase`, `nested`"][1].manifest
    calls = [f"{manifest.get(key, 0):,}" for key in ("nested_sdps", "nested_failures")]
    yield from row("nested", "`nested` update SDP", ["calls", "failed"], calls)


def gains(meter: Meter) -> Iterator[Entry]:
    for radius in (0.03, 0.1, 0.2)[: 1 if meter.quick else None]:
        keys = {"trials": meter.count(1000), "noise.radius": radius, "gain.lmi": "screened"}
        keys |= {"control.steps": 1, "control.update": "none"}
        results = jaxal.run_study(BOEING, overrides=keys, quiet=True)
        (cell,), counts = results.summary, results.manifest
        numbers = [
            cell["ok"] + cell["undecided"],
            counts["gains_designed"],
            counts["gains_from_riccati"],
        ]
        columns = ["a gain exists", "designed and checked", "of those, from the Riccati estimate"]
        yield from row("gains", f"747, radius {radius}", columns, [f"{n:,}" for n in numbers])
