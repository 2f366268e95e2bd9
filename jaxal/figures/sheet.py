"""A figure as a titled grid of axes. Margins are fixed, since a layout engine draws twice."""

import io
import textwrap
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxal.figures.lettering import literal
from jaxal.figures.style import METHODS, MUTED, SMALL, tidy

_DPI = 130
_LEGEND_WIDTH, _LINE = 1.9, 0.19  # inches


class Sheet:
    """`count` axes, `columns` to a row, each `size` inches. `note` goes under the title."""

    def __init__(
        self,
        title: str,
        note: str,
        count: int = 1,
        *,
        columns: int = 3,
        size: tuple[float, float] | None = None,
        gap: tuple[float, float] = (0.75, 0.8),
        left: float = 0.85,
        right: float = _LEGEND_WIDTH,
        headed: bool | None = None,
    ) -> None:
        columns = min(columns, count)
        rows = -(-count // columns)
        wide, high = size or ((5.0, 3.4) if count == 1 else (3.1, 2.3))
        width = left + columns * (wide + gap[0]) - gap[0] + right
        lines = textwrap.wrap(note, int((width - 0.4) * 14))
        top = 0.5 + _LINE * len(lines) + 0.35 * (count > 1 if headed is None else headed)
        height = top + rows * (high + gap[1]) - gap[1] + 0.6
        self.figure = Figure((width, height), dpi=_DPI, facecolor="white")
        self.figure.set_layout_engine("none")
        self.axes: list[Axes] = []
        for index in range(count):
            row, column = divmod(index, columns)
            x, y = left + column * (wide + gap[0]), height - top - high - row * (high + gap[1])
            self.axes.append(
                self.figure.add_axes((x / width, y / height, wide / width, high / height))
            )
            tidy(self.axes[-1])
        self._margin = ((width - right + 0.12) / width, 1 - top / height)
        heading, properties = literal(title, int(width * 9))
        place = 0.2 / width
        self.figure.text(place, 1 - 0.12 / height, heading, va="top", size=12, **properties)
        self.figure.text(
            place, 1 - 0.38 / height, "\n".join(lines), va="top", size=SMALL, color=MUTED
        )

    def add_legend(self) -> None:
        """One entry for each label in any of the axes, methods first, in the right margin."""
        entries: dict[str, Any] = {}
        for axes in self.axes:
            for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
                entries.setdefault(label, handle)
        labels = sorted(entries, key=lambda label: label.partition(",")[0] not in METHODS)
        if labels:
            self.figure.legend(
                [entries[label] for label in labels],
                labels,
                loc="upper left",
                bbox_to_anchor=self._margin,
                borderaxespad=0,
                frameon=False,
                fontsize=SMALL,
                handlelength=2.6,
            )

    def margin_axes(self) -> Axes:
        """A narrow axes in the right margin, for a colour bar."""
        first = self.axes[0].get_position()
        width = self.figure.get_figwidth()
        return self.figure.add_axes(
            (self._margin[0] + 0.1 / width, first.y0, 0.15 / width, first.height)
        )

    def encode(self, kind: str) -> bytes:
        """The figure as png, pdf or svg. It carries no date, so redrawing changes no byte."""
        undated = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(kind)
        stream = io.BytesIO()
        self.figure.savefig(stream, format=kind, dpi=_DPI, metadata=undated)
        return stream.getvalue()


def share_y(panels: list[Axes]) -> None:
    """Give the panels that hold data the same vertical range."""
    limits = [axes.get_ylim() for axes in panels if axes.dataLim.y0 <= axes.dataLim.y1]
    for axes in panels if limits else []:
        axes.set_ylim(min(low for low, _ in limits), max(high for _, high in limits))
