"""What `look-ahead`, `joint` and a user's own rule cost."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jaxal
from benchmarks import plain_study
from benchmarks.process import BOEING, Meter, timed
from reporting.tables import Entry, row

_OWN_PRBS = Path(__file__).with_name("own_prbs.py")


def look_ahead(meter: Meter) -> Iterator[Entry]:
    """A whole process, between two pieces of the plain loop, which runs `active` with `ase`."""
    study = jaxal.run_study(BOEING, overrides={"trials": 1, "gain.lmi": "off"}, quiet=True).study
    plant, piece = np.hstack([study["plant"][key] for key in "AB"]), meter.count(400)
    keys = {"explore.method": "look-ahead", "learn.ellipsoid": "tight", "gain.lmi": "screened"}
    before = timed(plain_study.share_with_gain, plant, 0.2, 16, piece, 0)[0]
    cost, results = meter.run(BOEING, 100_000, keys)
    loop = (before + timed(plain_study.share_with_gain, plant, 0.2, 16, piece, 1)[0]) / 2

    columns, trials = ["trials", "seconds", "× the loop", "GB"], results.trials_done
    yield from row("look-ahead", "the loop", columns, [f"{piece:,}", f"{loop:.2f}", "1", ""])
    speed = trials / cost.seconds * loop / piece
    texts = [f"{trials:,}", f"{cost.seconds:.1f}", f"{speed:,.1f}", f"{cost.gigabytes:.2f}"]
    yield from row("look-ahead", "`look-ahead`, `tight`, `screened`", columns, texts)


def joint(meter: Meter) -> Iterator[Entry]:
    """In one process, on random plants with two inputs, over the trials that need the SDP."""
    sizes = {2: 200, 4: 200, 6: 60, 8: 24, 10: 12, 12: 8}
    for states, trials in list(sizes.items())[: 1 if meter.quick else None]:
        random, steps = np.random.default_rng(states), 3 * (states + 2)
        A = random.normal(size=(states, states))
        A, B = 0.9 * A / np.abs(np.linalg.eigvals(A)).max(), random.normal(size=(states, 2))
        radii = np.geomspace(1e-3, 10, 2000)
        data = jaxal.explore(A, B, noise_radius=radii, steps=steps, method="prbs")
        # The lowest noise at which `tight` has no gain is where `joint` can help.
        hard = jaxal.has_gain(jaxal.learn(data, "tight")) == "no_gain"
        chosen = np.flatnonzero(hard)[: meter.count(trials)]
        jaxal.learn(jaxal.Data(*(part[chosen[:1]] for part in data)), "joint")
        seconds, sets = timed(jaxal.learn, jaxal.Data(*(part[chosen] for part in data)), "joint")
        status = jaxal.has_gain(sets)
        counts = steps, len(chosen), np.sum(status == "ok"), np.sum(status == "undecided")
        yield from row(
            "joint",
            f"{states} states",
            ["steps", "trials", "gains found", "undecided", "ms a trial"],
            [*map(str, counts), f"{1e3 * seconds / len(chosen):,.0f}"],
        )


def own_rule(meter: Meter) -> Iterator[Entry]:
    """Whole processes, in the order built-in, own, own, built-in."""

    def seconds(method: str, *options: str) -> float:
        keys = {"explore.method": method, "gain.lmi": "screened"}
        return meter.run(BOEING, 1_000_000, keys, *options)[0].seconds

    first = seconds("prbs")
    own = np.mean([seconds("own_prbs", "--plugin", str(_OWN_PRBS)) for _ in range(2)])
    built_in = (first + seconds("prbs")) / 2
    yield from row(
        "own-rule",
        f"`prbs`, {meter.count(1_000_000):,} trials",
        ["built in, s", "as a user's rule, s", "ratio"],
        [f"{built_in:.1f}", f"{own:.1f}", f"{own / built_in:.2f}"],
    )
