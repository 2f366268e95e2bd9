"""How often a gain exists: the three-state plant, the 747, and the 747's map."""

from collections.abc import Iterator

from paper.bench import Bench
from reporting.estimates import Estimate, share_with_gain
from reporting.tables import Entry

_CLAIMED_SHARES = {
    ("active", 5): "above 0.8",
    ("active", 7): "1",
    ("id-alpha-pe", 10): "0.5 or more",
}
_CLAIMED_STEPS = {"active": "5", "id-pe": "19"}
_QUICK_747 = {"trials": 8, "explore.method": "active", "noise.radius": [0.1, 0.2, 0.3, 0.4]}


def three_state(bench: Bench) -> Iterator[Entry]:
    quick = {"trials": 8, "explore.method": "active", "explore.steps": [5, 7, 10]}
    figures = {"feasibility": "three_state_feasibility"}
    cells = bench.run("three_state", figures, quick=quick).summary
    for cell in cells:
        method, steps = cell["method"], cell["steps"]
        if claim := _CLAIMED_SHARES.get((method, steps)):
            row = f"share with a gain, `{method}`, {steps} steps"
            yield Entry("three-state-claims", row, "paper", claim)
            yield Entry("three-state-claims", row, "jaxal", share_with_gain(cell))
        if steps in (5, 7, 10, 19, 24):
            yield Entry("three-state", f"`{method}`", f"{steps} steps", share_with_gain(cell))
    for method, claim in _CLAIMED_STEPS.items():
        own = [cell for cell in cells if cell["method"] == method]
        # The upper end of a share's interval reaches 0.8 soonest, and the lower end last.
        fewest = [
            min((cell["steps"] for cell in own if (cell[key] or 0) >= 0.8), default=None)
            for key in ("feasible_ratio", "feasible_high", "feasible_low")
        ]
        row = f"fewest steps for a share of 0.8, `{method}`"
        yield Entry("three-state-claims", row, "paper", claim)
        yield Entry("three-state-claims", row, "jaxal", Estimate(*fewest), "d")


def boeing747(bench: Bench) -> Iterator[Entry]:
    cells = bench.run(
        "boeing747", {"feasibility": "boeing747_feasibility"}, quick=_QUICK_747
    ).summary
    for cell in cells:
        if cell["noise_radius"] in (0.1, 0.2, 0.3):
            row, column = f"`{cell['method']}`", f"radius {cell['noise_radius']}"
            yield Entry("boeing747", row, column, share_with_gain(cell))


def boeing747_map(bench: Bench) -> Iterator[Entry]:
    quick = _QUICK_747 | {"explore.steps": [8, 10, 12, 16]}
    cells = bench.run("boeing747_map", {"feasibility_map": "boeing747_map"}, quick=quick).summary
    for method in dict.fromkeys(cell["method"] for cell in cells):
        own = [cell for cell in cells if cell["method"] == method]
        for steps in (8, 16, 24, 36):
            passing = [c for c in own if c["steps"] == steps and (c["feasible_low"] or 0) >= 0.5]
            radius = max((cell["noise_radius"] for cell in passing), default=None)
            yield Entry("map", f"`{method}`", f"{steps} steps", Estimate(radius), "g")
        for count in ("trials", "undecided"):
            yield Entry("map", f"`{method}`", count, Estimate(sum(c[count] for c in own)), ",d")
