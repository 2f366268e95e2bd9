"""`jaxal fit`."""

import csv
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxal.cli.process import configure_process
from jaxal.errors import InputError

if TYPE_CHECKING:
    from jaxal.rig.model import Model

_JSON_KEYS = """samples noise_radius smallest_radius radius_is_estimate A B offset A_error B_error
offset_error E G log_volume feasible K P ellipsoid period state_names input_names advice warnings"""


def fit_command(
    log: Path,
    states: str,
    inputs: str,
    noise_radius: str,
    options: dict[str, Any],
    input_radius: float | None,
    input_box: str | None,
    as_json: bool,
    plot: Path | None,
) -> None:
    auto = noise_radius.strip().lower() == "auto"
    radius = "auto" if auto else _numbers("--noise-radius", noise_radius, ",", "0.5,0.02 or auto")
    choice: dict[str, Any] = {} if input_radius is None else {"input_radius": input_radius}
    if input_box is not None:
        pairs = input_box.split(",")
        choice["input_box"] = [_numbers("--input-box", p, ":", "0:100,0:100") for p in pairs]
    if plot is not None and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--plot {plot} must end in .png, .pdf or .svg")
    if plot is not None and not plot.parent.is_dir():
        raise InputError(f"--plot: there is no folder {plot.parent}; create it first")
    configure_process()
    from jaxal.rig.fitting import fit_log

    model = fit_log(
        log, states=_names(states), inputs=_names(inputs), noise_radius=radius, **options
    )
    next_input = model.next_input(**choice) if choice else None
    for warning in model.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    if plot is not None:
        model.plot(plot, title=log.name)
    if not as_json:
        print(_describe(model, next_input))
        return
    fields = {key: getattr(model, key) for key in _JSON_KEYS.split()}
    fields |= {"next_input": next_input} if choice else {}
    print(json.dumps(fields, default=lambda values: values.tolist()))
    if auto:
        print("The noise radius is an estimate from the data.", file=sys.stderr)


def _names(text: str) -> list[str]:
    """A name with a comma in it goes in double quotes."""
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True), [])]


def _numbers(option: str, text: str, separator: str, example: str) -> list[float]:
    try:
        return [float(part) for part in text.split(separator)]
    except ValueError:
        raise InputError(f"cannot read {option} {text}; write it like {example}") from None


def _describe(model: "Model", next_input: Any) -> str:
    import numpy as np

    radius, smallest = (
        ", ".join(f"{value:.6g}" for value in np.atleast_1d(values))
        for values in (model.noise_radius, model.smallest_radius)
    )
    period = f", {model.period:.4g} apart" if model.period else ""
    lines = [
        f"{model.samples:,} samples{period}; "
        f"{model.ellipsoid} set of log volume {model.log_volume:.2f}",
        f"Noise radius {radius}; the smallest that the data allow is {smallest}",
    ]
    if model.radius_is_estimate:
        lines.append(
            "That radius is an estimate: what follows holds only if the noise keeps to it."
        )
    states, inputs = model.state_names, model.input_names
    lines += _matrix("A", states, states, model.A, model.A_error)
    lines += _matrix("B", states, inputs, model.B, model.B_error)
    if model.offset is not None and model.offset_error is not None:
        lines += _matrix("offset", states, [""], model.offset[:, None], model.offset_error[:, None])
    if model.K is None:
        lines += ["", *model.advice]
    else:
        lines += [
            "",
            "A gain exists. u = K x, about an equilibrium, stabilises every plant in the set.",
        ]
        lines += _matrix("K", inputs, states, model.K, None)
    if next_input is not None:
        values = ", ".join(f"{n} = {v:.4g}" for n, v in zip(inputs, next_input, strict=True))
        lines += ["", f"Next input to try: {values}"]
    return "\n".join(lines)


def _matrix(
    title: str, rows: Sequence[str], columns: Sequence[str], values: Any, errors: Any
) -> list[str]:
    table = [[title, *columns]]
    for i, name in enumerate(rows):
        margins = [""] * len(columns) if errors is None else [f" +/- {e:.2g}" for e in errors[i]]
        table.append([name, *(f"{v:.5g}{m}" for v, m in zip(values[i], margins, strict=True))])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    padded = ([cell.ljust(width) for cell, width in zip(row, widths, strict=True)] for row in table)
    return ["", *("   ".join(row).rstrip() for row in padded)]
