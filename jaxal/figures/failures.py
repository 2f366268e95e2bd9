"""The trials that failed: how many, what would help, and where to find the first few."""

from typing import NamedTuple

from jaxal.figures import panels
from jaxal.study.results import Results
from jaxal.study.table import failure_advice

_EXAMPLES = 5
# Rows to search: a few serve common failures, and a huge run is never read whole.
_SEARCHES = (10_000, 300_000)


class Failure(NamedTuple):
    status: str
    total: int
    advice: str
    worst_cell: str
    first_trials: list[int]  # in that cell; empty if none is among the trials searched


def failures_of(results: Results) -> list[Failure]:
    summary, advice = results.summary, failure_advice(results.summary)
    worst = {status: _cell_with_most(summary, status) for status, _, _ in advice}
    found: dict[str, list[int]] = {status: [] for status in worst}
    for rows in _SEARCHES:
        if all(len(found[s]) >= min(summary[cell][s], _EXAMPLES) for s, cell in worst.items()):
            break
        table = results.trials(["trial", "status"], first=max(rows // len(summary), 1))
        each = len(table) // len(summary)
        for status, cell in worst.items():
            trials, labels = table.slice(cell * each, each).to_pydict().values()
            matches = [t for t, label in zip(trials, labels, strict=True) if label == status]
            found[status] = matches[:_EXAMPLES]
    keys = panels.swept(summary) or ["method"]
    return [
        Failure(status, total, text, panels.describe(summary[worst[status]], keys), found[status])
        for status, total, text in advice
    ]


def _cell_with_most(summary: list[panels.Row], status: str) -> int:
    return max(range(len(summary)), key=lambda cell: summary[cell][status])
