"""A user's text in a figure: never markup, and never a glyph that no font has."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties, findfont, fontManager, get_font
from matplotlib.legend import Legend
from matplotlib.text import Text


def literal(text: str, longest: int) -> tuple[str, dict[str, Any]]:
    """The text as it can be drawn, and the Text properties to draw it with."""
    text = text if len(text) <= longest else text[: longest - 1] + "…"
    families = list(FontProperties().get_family())
    usual = get_font(findfont(FontProperties()))
    shown = ""
    for character in text:
        if not character.isprintable():
            character = "?"
        elif not usual.get_char_index(ord(character)):
            family = _family_with(character)
            families += [family] if family else []
            character = character if family else "?"
        shown += character
    families = list(dict.fromkeys(families))
    return shown, {"parse_math": False, "usetex": False, "fontfamily": families}


def write(artist: Text, *lines: str, longest: int = 60) -> None:
    """Make the artist show these lines as they are."""
    shown = [literal(line, longest)[0] for line in lines]
    artist.set(text="\n".join(shown), **literal("".join(shown), longest * len(lines))[1])


def line_label(text: str) -> str:
    """A label that stays text even in a legend that the caller makes.

    Matplotlib would read dollars as mathematics, and hide a label that starts with an underscore.
    """
    return " " * text.startswith("_") + text.replace("$", r"\$")


def legend_of(panels: Sequence[Axes], make: Callable[..., Legend], longest: int = 60) -> None:
    """Call `make` with a handle for each label in any of the panels, if there is one."""
    entries: dict[str, object] = {}
    for axes in panels:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(label.replace(r"\$", "$").strip(), handle)
    if entries:
        legend = make(list(entries.values()), list(entries))
        for text, label in zip(legend.get_texts(), entries, strict=True):
            write(text, label, longest=longest)


@functools.cache
def _family_with(character: str) -> str | None:
    return next((name for name, codes in _installed() if ord(character) in codes), None)


@functools.cache
def _installed() -> list[tuple[str, frozenset[int]]]:
    regular = {f.name for f in fontManager.ttflist if f.style == "normal" and f.weight == 400}
    fonts = []
    # The Last Resort font claims every character and draws a box for it.
    for name in sorted(name for name in regular if not name.startswith("Last Resort")):
        try:
            font = get_font(findfont(FontProperties(family=[name]), fallback_to_default=False))
        except (OSError, RuntimeError, ValueError):
            continue
        if font.scalable:
            fonts.append((name, frozenset(font.get_charmap())))
    return fonts
