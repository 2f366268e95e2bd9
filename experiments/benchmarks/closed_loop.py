"""The speed, cost and safety of closed-loop studies."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxal
from benchmarks import plain_mpc
from benchmarks.process import BOEING, TRACKING, Meter, timed
from reporting.tables import Entry, row

_LOOP_TRIALS = 60
_NO_UPDATE = {"control.update": "none"}
_ADAPTIVE = {"control.tube": "adaptive"}
_RUNS: list[tuple[str, int, dict[str, str]]] = [
    ("`safe-set`, `refit`", 4000, {}),
    ("`none`, no update", 4000, {"control.tube": "none"} | _NO_UPDATE),
    *((f"`safe-set`, `refit`, {trials:,} trials", trials, {}) for trials in (1000, 10_000)),
    ("`safe-set`, `refit`, boundary noise", 1000, {"noise.law": "boundary"}),
    ("`adaptive`, `refit`", 1000, _ADAPTIVE),
    ("`safe-set`, `ase`, `nested`", 200, {"learn.ellipsoid": "ase"}),
]


def tracking(meter: Meter) -> Iterator[Entry]:
    """The baseline is given each trial's set, gains and terminal set for free."""
    keys = {"trials": meter.count(_LOOP_TRIALS), "save": "sets"} | _ADAPTIVE | _NO_UPDATE
    designed = jaxal.run_study(TRACKING, overrides=keys, quiet=True)
    designs = [d for d in designed.trials(plain_mpc.DESIGN_COLUMNS).to_pylist() if d["terminal"]]
    # Half of the baseline runs on each side of the two runs that matter most.
    before, costs = timed(plain_mpc.tracking_costs, designed.study, designs[::2])
    runs = {name: meter.run(TRACKING, trials, keys) for name, trials, keys in _RUNS[:2]}
    after, more = timed(plain_mpc.tracking_costs, designed.study, designs[1::2])
    runs |= {name: meter.run(TRACKING, trials, keys) for name, trials, keys in _RUNS[2:]}
    loop_rate = len(designs) / (before + after)

    columns = ["trials", "seconds", "× the loop", "GB", "started", "median cost"]
    texts = [str(len(designs)), f"{before + after:.1f}", "1", "", ""]
    texts.append(f"{np.median(costs + more):.0f}")
    yield from row("tracking", "the loop: `adaptive`, no update", columns, texts)
    for name, (cost, results) in runs.items():
        (cell,) = results.summary
        # A trial that never starts is little work, so only those that do are counted.
        speed = cell["ok"] / cost.seconds / loop_rate
        texts = [f"{cell['trials']:,}", f"{cost.seconds:.1f}", f"{speed:.1f}"]
        texts += [f"{cost.gigabytes:.2f}", *_started_and_cost(cell)]
        yield from row("tracking", name, columns, texts)
        yield from _safety(name, results)


def _started_and_cost(cell: dict[str, Any]) -> list[str]:
    return [f"{cell['started_ratio']:.3f}", f"{cell['cost_median'] or np.nan:.1f}"]


def _safety(name: str, results: jaxal.Results) -> Iterator[Entry]:
    (cell,), counts = results.summary, Counter(results.manifest)
    totals = {f"`{c}`": cell[c] for c in ("violations", "set_misses", "fallbacks", "undecided")}
    totals |= {
        "cone programs": counts["mpc_solved"],
        "of those, on the host": counts["mpc_on_host"],
    }
    visits = 100 * counts["host_visits"] / max(counts["tile_steps"], 1)
    texts = [*(f"{total:,}" for total in totals.values()), f"{visits:.1f}"]
    yield from row("safety", name, [*totals, "host visits per 100 steps"], texts)


def price_of_safety(meter: Meter) -> Iterator[Entry]:
    """Each example as it stands, and with no tube."""
    for name in ("tracking", "quadruple_tank", "batch_reactor", "quadcopter"):
        keys = {"control.tube": ["safe-set", "none"], **({"trials": 2} if meter.quick else {})}
        results = jaxal.run_study(TRACKING.with_stem(name), overrides=keys, quiet=True)
        safe, free = results.summary
        texts = [str(safe["trials"]), *_started_and_cost(safe), f"{safe['violations']:,}"]
        texts += [_started_and_cost(free)[1], f"{free['violations']:,}"]
        columns = ["trials", "started", "median cost", "`violations`"]
        columns += ["with no tube: median cost", "with no tube: `violations`"]
        yield from row("price_of_safety", f"`{name}.toml`", columns, texts)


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
