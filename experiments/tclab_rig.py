"""Explore the two heaters of a Temperature Control Lab, then hold them at 50 and 40 °C."""

import argparse
import random
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import tclab
from numpy.typing import NDArray

import jaxal

Floats = NDArray[np.float64]
Policy = Callable[[Floats], Floats]
Observer = Callable[[Floats], object]
PERIOD, GOAL = 30, np.array([50.0, 40.0])
LIMITS: dict[str, Any] = {"input_box": [[0, 100]] * 2, "state_box": [[0, 60]] * 2}


def run(lab: tclab.TCLab, policy: Policy, steps: int, observe: Observer | None = None) -> Floats:
    """A row [T1, T2, Q1, Q2] for each period."""
    rows, y = [], np.array([lab.T1, lab.T2])
    for _ in range(steps):
        u = policy(y)
        rows.append([*y, lab.Q1(u[0]), lab.Q2(u[1])])
        lab.update(lab.tlast + PERIOD) if isinstance(lab, tclab.TCLabModel) else time.sleep(PERIOD)
        y = np.array([lab.T1, lab.T2])
        if observe:
            observe(y)
    return np.array(rows)


def from_cold(lab: tclab.TCLab, policy: Policy) -> Floats:
    run(lab, np.zeros_like, 40)
    return run(lab, policy, 60)


def explore(lab: tclab.TCLab, seed: int) -> tuple[Floats, jaxal.Model]:
    explorer = jaxal.Explorer(2, 2, noise_radius=0.55, offset=True, lags=2, seed=seed, **LIMITS)
    return run(lab, explorer.step, 120, explorer.observe), explorer.model()


def pi_loop(gains: tuple[float, float] = (4, 7), reset_seconds: float = 180) -> Policy:
    """Tuned by tclab_seeds.py. The integral follows the applied input, so it cannot wind up."""
    integral = np.zeros(2)

    def policy(y: Floats) -> Floats:
        u: Floats = np.clip(gains * (GOAL - y) + integral, 0, 100)
        integral[:] += (u - integral) * PERIOD / reset_seconds
        return u

    return policy


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--board", action="store_true", help="use the real board (untried)")
    parser.add_argument("--out", default=Path(__file__).parents[1] / "plots" / "tclab.png")
    options = parser.parse_args()
    random.seed(0)  # the simulator's sensor noise
    with tclab.TCLab() if options.board else tclab.TCLabModel(synced=False) as lab:
        explored, model = explore(lab, seed=0)
        controller = jaxal.Controller(model, R=1e-3, **LIMITS)
        runs = {"Explorer": explored}
        runs["Controller"] = from_cold(lab, lambda y: controller.step(y, GOAL).u)
        runs["Tuned PI"] = from_cold(lab, pi_loop())

    figure, axes = plt.subplots(2, 3, sharex="col", sharey="row", figsize=(10, 5), layout="tight")
    for (top, bottom), (title, rows) in zip(axes.T, runs.items(), strict=True):
        minutes = np.arange(len(rows)) * PERIOD / 60
        top.plot(minutes, rows[:, :2], label=["heater 1", "heater 2"])
        top.hlines([*GOAL, 60], 0, minutes[-1], ["grey", "grey", "red"], "dotted")
        bottom.step(minutes, rows[:, 2:], where="post")
        top.set(title=title, ylabel="temperature (°C)")
        bottom.set(xlabel="time (min)", ylabel="power (%)")
    top.legend(loc="lower right")
    figure.savefig(options.out, dpi=120)
