"""One look for every figure. Markers and dashes repeat what colour says, for greyscale."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

INK, MUTED, SHADE = "#1a1a1a", "#5c5c5c", "#e4e4e4"
SMALL = 9
LARGEST = 1e100  # of the values drawn; an axis that nears the largest float overflows

# Colours of Okabe and Ito, which stay apart under colour blindness.
METHODS = {
    "active": ("#0072B2", "o"),
    "id-pe": ("#D55E00", "s"),
    "id-alpha-pe": ("#009E73", "^"),
    "prbs": ("#CC79A7", "D"),
}


def line_style(method: str, ellipsoid: str = "ase", points: int = 1) -> dict[str, Any]:
    """Colour and marker name the method; dashes and hollow markers name the tight set."""
    colour, marker = METHODS[method]
    tight = ellipsoid == "tight"
    return {
        "color": colour,
        "marker": marker,
        "markersize": 5.5,
        "markerfacecolor": "white" if tight else colour,
        "markevery": -(-points // 25),
        "linestyle": "--" if tight else "-",
        "linewidth": 1.5,
    }


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=SMALL)
    axes.grid(color="#ececec", linewidth=0.6)
    axes.set_axisbelow(True)


def whole_steps(axes: Axes) -> None:
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def say_empty(axes: Axes, why: str) -> None:
    axes.text(0.5, 0.5, why, transform=axes.transAxes, ha="center", va="center", color=MUTED)
