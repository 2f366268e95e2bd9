"""The set of plants for a record of any length, through the batch's fixed-size kernels."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxal.maths.sets import ellipsoid
from jaxal.maths.sets.ellipsoid import Fitted, Samples
from jaxal.rig.record import Record, run_one
from jaxal.spec.values import Floats

_WORKING_ROWS = 512
_ROUNDS, _MOST_PASSES = 1000, 12
_CLOSE_ENOUGH = 1.002


def fit_as_weighted(record: Record, radius: np.float64, *, tight: bool = False) -> Fitted:
    """The set for the record's weights. The R of their QR has the same moments in few rows."""
    rows = np.hstack([record.H, record.X_next])
    rows *= np.sqrt(record.weights / record.weights.sum())[:, None]
    width, size = rows.shape[1], record.frame.size
    few = np.zeros((width, width))
    few[: min(len(rows), width)] = np.linalg.qr(rows, mode="r") * np.sqrt(width)
    parts: Any = (few[:, :size], few[:, size:], np.ones(width))
    fitted: Fitted = run_one(ellipsoid.fit, Samples(*parts), radius, tight=tight)
    return fitted


def fit_tight(record: Record, radius: np.float64) -> tuple[Fitted, Samples]:
    """The least-volume set, and the samples that carry it with their weights.

    Few samples end with any weight. So the iteration runs on a working set, which takes in the
    rows whose weights would grow fastest until there are none.
    """
    count, room = len(record.H), max(_WORKING_ROWS, 8 * record.frame.size * record.frame.states)
    if count <= room:
        anchors = rows = np.arange(count)
    else:
        anchors = _spanning_rows(record.H)
        growth = _growth(record, fit_as_weighted(record, radius, tight=True), radius)
        rows = np.union1d(anchors, _largest(growth, room - len(anchors)))
    weights, best = np.ones(len(rows)), None
    for _ in range(_MOST_PASSES):
        parts: list[Any] = [record.H[rows], record.X_next[rows], weights]
        filled: list[Any] = [
            np.pad(part, [(0, room - len(rows))] + [(0, 0)] * (part.ndim - 1)) for part in parts
        ]
        padded = Samples(*filled)
        improved = run_one(ellipsoid.least_volume_weights, padded, radius, np.int64(_ROUNDS))
        fitted = run_one(ellipsoid.fit, padded._replace(weights=improved), radius, tight=True)
        weights = fitted.weights[: len(rows)]
        if best is None or fitted.log_volume < best[0].log_volume:
            best = fitted, Samples(parts[0], parts[1], weights)
        if count <= room or not fitted.consistent:
            break
        growth = _growth(record, fitted, radius)
        if growth.max() < _CLOSE_ENOUGH:
            break
        kept = _largest(weights, room // 2)
        growth[rows[kept]] = 0.0
        previous = dict(zip(rows[kept].tolist(), weights[kept], strict=True))
        fresh = _largest(growth, room // 2 - len(anchors))
        rows = np.unique(np.concatenate([anchors, rows[kept], fresh]))
        weights = np.array([previous.get(row, 0.0) for row in rows.tolist()]) + 0.1 / room
    assert best is not None
    return best


def _growth(record: Record, fitted: Fitted, radius: np.float64) -> Floats:
    """The factor by which one round of the iteration would multiply each row's weight."""
    centre, root, G = map(np.asarray, fitted.plants)
    whitened, residual = record.H @ np.linalg.inv(root).T, record.X_next - record.H @ centre.T
    leverage, misfit = (np.einsum("ij,ij->i", rows, rows) for rows in (whitened, residual))
    return np.asarray((G[0, 0] * leverage / len(root) + misfit) / radius**2)


def _spanning_rows(H: Floats) -> NDArray[np.intp]:
    """As many independent rows as H has columns; with them the working set is bounded."""
    # Greedy pivoting. LAPACK's would take a workspace several times the size of the log.
    whitened = H @ np.linalg.inv(np.linalg.qr(H, mode="r"))
    novelty, unseen = np.einsum("ij,ij->i", whitened, whitened), np.eye(H.shape[1])
    rows = []
    for _ in range(H.shape[1]):
        rows.append(int(np.argmax(novelty)))
        direction = unseen @ whitened[rows[-1]]
        direction /= np.linalg.norm(direction)
        novelty -= (whitened @ direction) ** 2
        unseen -= np.outer(direction, direction)
    return np.array(rows)


def _largest(values: Floats, count: int) -> NDArray[np.intp]:
    return np.argpartition(-values, min(count, len(values) - 1))[:count]
