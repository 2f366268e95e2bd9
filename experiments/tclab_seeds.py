"""Measure tclab_rig.py on ten seeds of the simulator, and tune its PI loop."""

import contextlib
import io
import itertools
import random

import numpy as np
import tclab

import jaxal
from tclab_rig import GOAL, LIMITS, PERIOD, Floats, Policy, explore, from_cold, pi_loop, run

ROOMS = (21, 26)  # °C; it explores in the first


def simulator(seed: int) -> tclab.TCLabModel:
    random.seed(seed)
    with contextlib.redirect_stdout(io.StringIO()):
        return tclab.TCLabModel(synced=False)


def settling_seconds(rows: Floats) -> int:
    """From then on, both readings stay within 1 °C of the goal."""
    return PERIOD * int(np.flatnonzero(np.abs(rows[:, :2] - GOAL).max(axis=1) > 1)[-1] + 1)


def figures_of(rows: Floats) -> dict[str, float]:
    return {
        "within 1 °C after, s": settling_seconds(rows),
        "mean error in the last 15 minutes, °C": np.abs(rows[30:, :2].mean(axis=0) - GOAL).max(),
        "highest reading, °C": rows[:, :2].max(),
    }


def controlled(lab: tclab.TCLabModel, model: jaxal.Model) -> dict[str, float]:
    controller, guaranteed = jaxal.Controller(model, R=1e-3, **LIMITS), [False]

    def policy(y: Floats) -> Floats:
        step = controller.step(y, GOAL)
        guaranteed.append(step.guaranteed)
        return step.u

    figures = figures_of(from_cold(lab, policy))
    return figures | {"last step of 60 not `guaranteed`": np.flatnonzero(~np.array(guaranteed))[-1]}


def measure(seed: int) -> dict[str, dict[str, float]]:
    lab = simulator(seed)
    explored, model = explore(lab, seed)
    figures = {"exploring": {"highest reading, °C": explored[:, :2].max()}}
    for lab.Ta in ROOMS:
        figures[f"`Controller`, {lab.Ta} °C"] = controlled(lab, model)
        figures[f"PI, {lab.Ta} °C"] = figures_of(from_cold(lab, pi_loop()))
    return figures


def score(policy: Policy) -> tuple[int, float]:
    """The settling time, and then the summed error."""
    rows = run(simulator(0), policy, 30)
    return settling_seconds(rows), np.abs(rows[:, :2] - GOAL).sum()


def main() -> None:
    gains = [3, 4, 5, 6, 7, 8, 10, 12, 15, 20]
    grid = itertools.product(itertools.product(gains, gains), range(90, 271, 30))
    print("The best PI gains and reset time:", min(grid, key=lambda one: score(pi_loop(*one))))
    seeds = [measure(seed) for seed in range(10)]
    for case, figures in seeds[0].items():
        for name in figures:
            values = [seed[case][name] for seed in seeds]
            print(f"{case:22} {name:40} {min(values):.3g} to {max(values):.3g}")


if __name__ == "__main__":
    main()
