"""Which figures a run gets."""

from collections.abc import Iterator

from jaxal.figures import panels, trajectories
from jaxal.figures.costs import cost_sheet
from jaxal.figures.curves import FEASIBILITY, VOLUME, curve_sheet
from jaxal.figures.ellipses import ellipse_sheet
from jaxal.figures.feasibility_map import map_sheet
from jaxal.figures.outcomes import outcome_sheet
from jaxal.figures.sheet import Sheet
from jaxal.study.results import Results

# By file name.
CAPTIONS = {
    "cost": "Closed-loop cost, and the share of trials that started",
    "states": "States against the reference",
    "inputs": "Inputs against their limits",
    "set_volume": "The set's volume while the loop is closed",
    "feasibility_map": "How often a gain exists, over noise and steps",
    "feasibility": "How often one gain holds every plant in the learned set",
    "volume": "The learned set's volume after exploring; lower is better",
    "ellipses": "The learned sets and the true plant",
    "outcomes": "How the trials ended",
}
_MAP_VALUES = 4  # of both noise and steps; with fewer, curves say more


def sheets_of(results: Results) -> Iterator[tuple[str, Sheet]]:
    """At least one figure, with its name in CAPTIONS. Each is drawn as it is asked for."""
    title = results.study["plant"]["name"]
    if results.partial:
        title = f"Partial run: {title}"
    drawn = False
    if results.trials_done:
        for source in (_closed_loop, _exploring):
            for entry in source(title, results):
                drawn = True
                yield entry
    if not drawn:
        yield "outcomes", outcome_sheet(title, results.summary)


def _closed_loop(title: str, results: Results) -> Iterator[tuple[str, Sheet]]:
    control = results.study.get("control")
    if control is None:
        return
    yield "cost", cost_sheet(title, results)
    if examples := trajectories.load_examples(results):
        yield "states", trajectories.signal_sheet(title, examples, control, "state")
        yield "inputs", trajectories.signal_sheet(title, examples, control, "input")
        yield "set_volume", trajectories.set_volume_sheet(title, examples)


def _exploring(title: str, results: Results) -> Iterator[tuple[str, Sheet]]:
    # Cells that differ only in their controller explored alike.
    numbered = [row | {"cell": cell} for cell, row in enumerate(results.summary)]
    rows = [group[0] for group in panels.grouped(numbered, panels.EXPLORING_KEYS)]
    radii, steps = (len(panels.values_of(rows, key)) for key in ("noise_radius", "steps"))
    along = "method" if radii == steps == 1 else "noise_radius" if radii >= steps else "steps"
    if FEASIBILITY.known(rows):
        if min(radii, steps) >= _MAP_VALUES:
            yield "feasibility_map", map_sheet(title, rows)
        yield "feasibility", curve_sheet(title, rows, FEASIBILITY, along)
    if VOLUME.known(rows):
        yield "volume", curve_sheet(title, rows, VOLUME, "steps" if steps > 1 else along)
        B = results.study["plant"]["B"]
        if "sets" in results.study["save"] and len(B) == len(B[0]) == 1:
            yield "ellipses", ellipse_sheet(title, results, [row["cell"] for row in rows])
