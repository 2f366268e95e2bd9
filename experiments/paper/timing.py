"""The time that the learning trigger and the update SDP take, against the number of samples."""

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from matplotlib.figure import Figure

import jaxal
from benchmarks.plain_study import in_ball
from paper.bench import Bench, two_panels
from reporting import estimates
from reporting.estimates import Estimate
from reporting.tables import Entry, machine

_UPDATE = "update SDP"
_TRIGGERS: dict[Literal["lmi", "closed-form"], str] = {
    "lmi": "trigger, LMI",
    "closed-form": "trigger, closed form",
}
_LOOKS = {_UPDATE: ("v", "-"), "trigger, LMI": ("P", "--"), "trigger, closed form": ("X", ":")}
# The first calls compile kernels and build problems.
_WARM_UP, _MOST_STEPS = 2, 400


def timing(bench: Bench) -> Iterator[Entry]:
    results = bench.run("timing", {}, quick={"explore.method": "active", "explore.steps": 16})
    times: dict[str, dict[int, Estimate]] = {name: {} for name in _LOOKS}
    for log in results.trials(["steps", "H", "X_next"]).to_pylist():
        for name, sample in _measure(results.study, log, 2 if bench.quick else 15).items():
            times[name][log["steps"]] = estimate = estimates.median(sample)
            yield Entry("timing", f"{log['steps']} samples", name, estimate, "#.3g")
    bench.save(_figure(times), "timing")
    yield from machine(results.manifest)


def _measure(study: dict[str, Any], log: dict[str, Any], calls: int) -> dict[str, list[float]]:
    """Milliseconds for each call of a controller whose memory is full with the log's samples."""
    A, B = (np.array(study["plant"][name]) for name in "AB")
    (radius,), samples = study["noise"]["radius"], log["steps"]
    H, X_next = (np.reshape(log[name], (samples, -1)) for name in ("H", "X_next"))
    states = np.vstack([H[:1, : len(A)], X_next])
    model = jaxal.fit(states, H[:, len(A) :], noise_radius=radius, ellipsoid="ase")
    weights = {name: study["gain"][name] for name in "QR"}
    times: dict[str, list[float]] = {name: [] for name in _LOOKS}
    for trigger, name in _TRIGGERS.items():
        controller = jaxal.Controller(
            model, **weights, tube="none", trigger=trigger, update="nested", max_samples=samples
        )
        random, x = np.random.default_rng(0), np.ones(len(A))
        triggers, updates = [], []
        for _ in range(_MOST_STEPS):
            noise = radius * in_ball(random, len(A))
            x = A @ x + B @ controller.step(x).u + noise
            seen = controller.observe(x)
            triggers.append(1000 * seen.trigger_seconds)
            if seen.triggered:
                updates.append(1000 * seen.update_seconds)
            if len(updates) == _WARM_UP + calls:
                break
        times[name] += triggers[_WARM_UP:]
        times[_UPDATE] += updates[_WARM_UP:]
    return times


def _figure(times: dict[str, dict[int, Estimate]]) -> Figure:
    figure, panels = two_panels("boeing747: median time of one call, 95% intervals", sharey=False)
    for axes, names in zip(panels, (list(times), list(_TRIGGERS.values())), strict=True):
        for name in names:
            middle, low, high = np.array(list(times[name].values()), dtype=float).T
            samples, (marker, dashes) = list(times[name]), _LOOKS[name]
            axes.fill_between(samples, low, high, color="black", alpha=0.12, linewidth=0)
            axes.plot(samples, middle, color="black", marker=marker, linestyle=dashes, label=name)
        axes.set(xlabel="Samples held", ylabel="Time (ms)")
        axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    panels[0].legend(frameon=False)
    panels[0].set_title("Update and triggers", size=10)
    panels[1].set_title("Triggers alone", size=10)
    return figure
