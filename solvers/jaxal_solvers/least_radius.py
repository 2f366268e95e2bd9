"""The smallest noise radius that lets one linear model explain every sample."""

from typing import NamedTuple

import clarabel
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats = NDArray[np.float64]

_BATCH = 100
_MOST_ROUNDS = 200
_BLOCK_ROWS = 1 << 14


class LeastRadius(NamedTuple):
    radius: float  # the largest residual of `model`, so never too small
    model: Floats
    converged: bool


def triangle(*parts: Floats, weights: Floats | None = None) -> Floats:
    """The square R of a QR of these columns side by side. Blocks spare copies of a long log."""
    width = sum(part.shape[1] for part in parts)
    upper = np.zeros((width, width))
    for start in range(0, len(parts[0]), _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        block = np.hstack([part[rows] for part in parts])
        if weights is not None:
            block *= np.sqrt(weights[rows, None])
        upper = np.asarray(np.linalg.qr(np.vstack([block, upper]), mode="r"))
    return upper


def least_squares(H: Floats, X_next: Floats) -> tuple[Floats, Floats]:
    """The fit C of X_next ≈ H Cᵀ, and W such that H W is an orthonormal basis of H's span."""
    size = H.shape[1]
    upper = triangle(H, X_next)[:size]
    lengths = np.maximum(np.linalg.norm(upper[:, :size], axis=0), 1e-300)
    left, values, right = np.linalg.svd(upper[:, :size] / lengths)
    rank = int(np.sum(values > 1e-13 * values[0]))
    whitener = right[:rank].T / values[:rank] / lengths[:, None]
    return (whitener @ (left[:, :rank].T @ upper[:, size:])).T, whitener


def least_radius(H: Floats, X_next: Floats) -> LeastRadius:
    """Solve on the worst-fitting rows, and add rows until the model fits them all."""
    fitted, whitener = least_squares(H, X_next)
    misfit = X_next - H @ fitted.T
    distances = _lengths(misfit)
    scale = float(distances.max(initial=0.0))
    if scale == 0 or whitener.shape[1] in (0, len(H)):
        return LeastRadius(scale, fitted, True)

    misfit /= scale
    whitener *= np.sqrt(len(H))
    best, best_correction, chosen = 1.0, 0 * fitted.T, np.empty(0, dtype=int)
    converged = False
    for _ in range(_MOST_ROUNDS):
        distances[chosen] = -1.0
        worst = np.argpartition(-distances, min(_BATCH, len(H) - 1))[:_BATCH]
        chosen = np.union1d(chosen, worst)
        whitened = _minimax(H[chosen] @ whitener, misfit[chosen])
        if whitened is None:
            break
        correction = whitener @ whitened
        distances = _lengths(misfit - H @ correction)
        if distances.max() < best:
            best, best_correction = float(distances.max()), correction
        if converged := bool(best <= distances[chosen].max() * (1 + 1e-7)):
            break
    return LeastRadius(scale * best, fitted + scale * best_correction.T, converged)


def _lengths(rows: Floats) -> Floats:
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", rows, rows)))


def _minimax(basis: Floats, misfit: Floats) -> Floats | None:
    """Minimise t over [t; C] with ‖misfitᵢ − basisᵢ C‖ ≤ t.

    It goes straight to Clarabel: a search for bad rows solves it many times, at a new size each.
    """
    (rows, outputs), unknowns = misfit.shape, basis.shape[1] * misfit.shape[1]
    below_t = np.eye(outputs + 1)
    # The optimum keeps every residual under 1, which bounds it; a subset alone would not.
    bounds = sparse.kron([[1.0], [-1.0]], sparse.eye(unknowns))
    cones = [
        np.tile(-below_t[:, :1], (rows, 1)),
        sparse.kron(sparse.csc_array(basis), below_t[:, 1:], "csc"),
    ]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix((unknowns + 1, unknowns + 1)),
        np.eye(1, unknowns + 1)[0],
        sparse.bmat([[None, bounds], cones], "csc"),
        np.append(np.ones(2 * unknowns), np.pad(misfit, ((0, 0), (1, 0)))),
        [clarabel.NonnegativeConeT(2 * unknowns), *[clarabel.SecondOrderConeT(outputs + 1)] * rows],
        settings,
    ).solve()
    solved = str(solution.status) in ("Solved", "AlmostSolved")
    return np.reshape(solution.x[1:], (-1, outputs)) if solved else None
