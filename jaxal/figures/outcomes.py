"""How the trials ended: the figure of a run that has nothing else to show."""

from matplotlib.axes import Axes

from jaxal.figures.chart import Chart, Panel, Request
from jaxal.figures.style import Pens, lettered_like, say_empty, whole_steps
from jaxal.maths.status import Status


def outcome_chart(request: Request) -> Chart:
    counts = [sum(row[status.label] for row in request.rows) for status in Status]

    def draw(axes: Axes, pens: Pens) -> None:
        bars = axes.barh([status.label for status in Status], counts, color=pens.pen([])["color"])
        axes.bar_label(bars, [f"{count:,}" for count in counts], padding=3, **lettered_like(axes))
        axes.set_xlim(0, 1.4 * max(*counts, 1))
        axes.invert_yaxis()
        whole_steps(axes)
        if not any(counts):
            say_empty(axes, "no trial has finished")

    return Chart([Panel("", "", draw)], "Trials, over all cells", "Trials by status.", left=1.0)
