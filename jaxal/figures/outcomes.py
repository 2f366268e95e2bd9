"""How the trials ended: the figure of a run that has nothing else to show."""

from collections.abc import Sequence

from matplotlib.axes import Axes

from jaxal.figures.panels import Row
from jaxal.figures.sheet import Sheet
from jaxal.figures.style import MUTED, SMALL, say_empty, whole_steps
from jaxal.maths.status import Status


def draw_outcomes(axes: Axes, rows: Sequence[Row]) -> None:
    counts = [sum(row[status.label] for row in rows) for status in Status]
    bars = axes.barh([status.label for status in Status], counts, color=MUTED)
    axes.bar_label(bars, [f"{count:,}" for count in counts], padding=3, fontsize=SMALL)
    axes.set(xlabel="Trials, over all cells", xlim=(0, 1.15 * max(*counts, 1)))
    axes.invert_yaxis()
    whole_steps(axes)
    if not any(counts):
        say_empty(axes, "no trial has finished")


def outcome_sheet(title: str, rows: Sequence[Row]) -> Sheet:
    sheet = Sheet(title, "Trials by status.", left=1.4, right=0.4)
    draw_outcomes(sheet.axes[0], rows)
    return sheet
