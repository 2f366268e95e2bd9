"""How curves are told apart. Markers and dashes repeat what colour says, for greyscale."""

from collections.abc import Hashable, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

INK, MUTED = "#1a1a1a", "#5c5c5c"
SMALL, SMALLEST = 8, 7  # points, at the size that a figure is printed
LARGEST_DRAWN = 1e100  # an axis that nears the largest float overflows

# Okabe and Ito's, which stay apart under colour blindness, without the yellow that print loses.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#000000", "#E69F00", "#56B4E9")
_MARKERS = "os^DvP<X>*"
_DASHES = ("-", "--", "-.", (0, (1, 1)), (0, (5, 1, 1, 1, 1, 1)), (0, (7, 2)))

Pen = dict[str, Any]


class Pens:
    """Styles in the order that curves ask for them, from the cycle of the first axes."""

    def __init__(self, axes: Axes, **sizes: float) -> None:
        self._axes, self._sizes = axes, sizes
        self._taken = len(axes.get_legend_handles_labels()[0])
        self._pens: dict[Hashable, Pen] = {}
        self._variants: dict[Hashable, int] = {}

    def pen(self, name: Sequence[Hashable], points: int = 1) -> Pen:
        """Colour and marker stand for the first part of `name`; dashes and fill for the rest."""
        family, variant = tuple(name[:1]), tuple(name[1:])
        if family not in self._pens:
            self._pens[family] = self._next()
        pen = self._pens[family] | self._sizes | {"markevery": -(-points // 16)}
        if variant:
            index = self._variants.setdefault(variant, len(self._variants))
            pen["linestyle"] = _DASHES[index % len(_DASHES)]
            pen["fillstyle"] = ("full", "none", "left", "bottom")[index % 4]
        return pen

    def _next(self) -> Pen:
        # A line that is drawn and taken back is the public way to read an axes' cycle.
        [probe] = self._axes.plot([], [])
        probe.remove()
        index = self._taken + len(self._pens)
        marker, dashes = probe.get_marker(), probe.get_linestyle()
        return {
            "color": probe.get_color(),
            "marker": _MARKERS[index % len(_MARKERS)] if marker == "None" else marker,
            "linestyle": _DASHES[index % len(_DASHES)] if dashes == "-" else dashes,
        }


def tidy(axes: Axes) -> None:
    """jaxal's own look. A caller's axes never get it."""
    axes.set_prop_cycle(color=_COLOURS)
    axes.set_facecolor("white")
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[:].set_color(INK)
    axes.tick_params(which="both", labelsize=SMALLEST, colors=INK, pad=2)
    axes.grid(color="#ececec", linewidth=0.5)
    axes.set_axisbelow(True)
    for axis in (axes.xaxis, axes.yaxis):
        axis.label.set(size=SMALL, color=INK)
        axis.get_offset_text().set(size=SMALLEST, color=INK)
        axis.labelpad = 2.5


def lettered_like(axes: Axes) -> dict[str, Any]:
    """Text properties that suit the axes, be they ours or a caller's."""
    return {"color": axes.xaxis.label.get_color(), "size": axes.xaxis.label.get_fontsize()}


def whole_steps(axes: Axes) -> None:
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def say_empty(axes: Axes, why: str) -> None:
    axes.text(
        0.5, 0.5, why, lettered_like(axes), transform=axes.transAxes, ha="center", va="center"
    )
