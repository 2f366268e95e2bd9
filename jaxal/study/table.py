"""The summary as a person reads it: a short table, then what would help the trials that failed."""

from typing import Any

from jaxal.maths.status import Status

Row = dict[str, Any]


def display_rows(summary: list[Row]) -> list[dict[str, str]]:
    """The columns worth showing, formatted. A status appears only if some trial has it."""
    statuses = [status.label for status in _failures(summary)]
    rows = []
    for row in summary:
        shown: dict[str, str] = {
            key: str(row[key])
            for key in ("method", "steps", "ellipsoid", "tube", "update")
            if key in row
        }
        shown = {"method": "", "radius": f"{row['noise_radius']:g}"} | shown
        shown["trials"] = f"{row['trials']:,}"
        shown["has a gain (95%)"] = "-"
        if row["feasible_ratio"] is not None:
            interval = f"{row['feasible_low']:.3f}-{row['feasible_high']:.3f}"
            shown["has a gain (95%)"] = f"{row['feasible_ratio']:.3f} ({interval})"
        shown["log volume"] = _number(row["log_volume_mean"], ".2f")
        if "tube" in row:
            shown["started"] = _number(row["started_ratio"], ".3f")
            shown["median cost"] = _number(row["cost_median"], ".4g")
            shown["violations"] = f"{row['violations']:,}"
        rows.append(shown | {label: f"{row[label]:,}" for label in statuses})
    return rows


def failure_advice(summary: list[Row]) -> list[tuple[str, int, str]]:
    """Each failing status, with its count over all cells and what would help."""
    advice = []
    for status in _failures(summary):
        rows = [row for row in summary if row[status.label]]
        in_use = set.intersection(*({row["ellipsoid"], row.get("tube", "")} for row in rows))
        advice.append(
            (status.label, sum(row[status.label] for row in rows), status.advice(*in_use))
        )
    return advice


def summary_text(study: dict[str, Any], summary: list[Row]) -> str:
    rows = display_rows(summary)
    widths = {key: max(len(key), *(len(row[key]) for row in rows)) for key in rows[0]}
    name = "".join(c if c.isprintable() else "?" for c in study["plant"]["name"])
    lines = [f"Plant: {name}"]
    if summary[0]["trials"] < study["trials"]:
        lines.append(
            f"This run is partial: {summary[0]['trials']:,} of {study['trials']:,} trials."
        )
    for row in [{key: key for key in widths}, *rows]:
        cells = (f"{row[k]:<{w}}" if k == "method" else f"{row[k]:>{w}}" for k, w in widths.items())
        lines.append("  ".join(cells))
    lines += [f"{label} ({count:,}): {advice}" for label, count, advice in failure_advice(summary)]
    return "\n".join(lines)


def _failures(summary: list[Row]) -> list[Status]:
    return [s for s in Status if s != Status.OK and any(row[s.label] for row in summary)]


def _number(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)
