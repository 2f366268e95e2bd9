"""A user's text in a figure: never markup, and never a glyph that no font has."""

import functools
from typing import Any

from matplotlib.font_manager import FontProperties, findfont, fontManager, get_font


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
