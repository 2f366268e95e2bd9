"""report.html: one file that needs no network and runs no script."""

import base64
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2

from jaxal.figures.failures import failures_of
from jaxal.study.results import Results
from jaxal.study.table import display_rows

_TEMPLATE = Path(__file__).with_name("page.html.jinja")
_MOST_ROWS = 1_000
_LONGEST_VALUE = 400


def render_page(results: Results, images: Mapping[str, bytes]) -> str:
    """`images` maps a caption to a PNG."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["thousands"] = "{:,}".format
    plant = results.study["plant"]
    return environment.from_string(_TEMPLATE.read_text(encoding="utf-8")).render(
        name="".join(c if c.isprintable() else "?" for c in plant["name"]),
        states=len(plant["B"]),
        inputs=len(plant["B"][0]),
        closed_loop="control" in results.study,
        partial=results.partial,
        done=results.trials_done,
        planned=results.study["trials"],
        cells=len(results.summary),
        rows=display_rows(results.summary)[:_MOST_ROWS],
        figures={caption: base64.b64encode(png).decode() for caption, png in images.items()},
        failures=failures_of(results),
        study=_dotted(results.study),
        manifest=_dotted({k: v for k, v in results.manifest.items() if k != "format"}),
    )


def _dotted(table: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    """Nested tables as the dotted keys that --set takes."""
    flat: dict[str, str] = {}
    for key, value in table.items():
        if isinstance(value, Mapping):
            flat |= _dotted(value, f"{prefix}{key}.")
        elif value is not None:
            text = json.dumps(value, ensure_ascii=False).replace("Infinity", "inf")
            text = value if isinstance(value, str) else text
            cut = len(text) > _LONGEST_VALUE
            flat[prefix + key] = text[:_LONGEST_VALUE] + " … (see study.toml)" * cut
    return flat
