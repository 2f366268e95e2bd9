"""The smallest noise radius that lets one linear model explain every sample."""

import warnings
from typing import NamedTuple

import numpy as np

from jaxal_solvers.lmi import Floats

_BATCH = 100
_MOST_ROUNDS = 200


class LeastRadius(NamedTuple):
    radius: float  # the largest residual of `model`, so never too small
    model: Floats
    converged: bool


def least_radius(H: Floats, X_next: Floats) -> LeastRadius:
    """Solve on the worst-fitting rows, and add rows until the model fits them all."""
    lengths = np.maximum(np.linalg.norm(H, axis=0), 1e-300)
    basis, values, right = np.linalg.svd(H / lengths, full_matrices=False)
    rank = int(np.sum(values > 1e-13 * values[0]))
    basis = basis[:, :rank] * np.sqrt(len(H))
    to_model = right[:rank].T / values[:rank] / lengths[:, None] * np.sqrt(len(H))
    fitted = basis.T @ X_next / len(H)
    misfit = X_next - basis @ fitted
    distances = np.linalg.norm(misfit, axis=1)
    scale = float(distances.max())
    if scale == 0 or rank in (0, len(H)):
        return LeastRadius(scale, (to_model @ fitted).T, True)

    misfit /= scale
    best, best_correction, chosen = 1.0, 0 * fitted, np.empty(0, dtype=int)
    converged = False
    for _ in range(_MOST_ROUNDS):
        distances[chosen] = -1.0
        worst = np.argpartition(-distances, min(_BATCH, len(H) - 1))[:_BATCH]
        chosen = np.union1d(chosen, worst)
        correction = _minimax(basis[chosen], misfit[chosen])
        if correction is None:
            break
        distances = np.linalg.norm(misfit - basis @ correction, axis=1)
        if distances.max() < best:
            best, best_correction = float(distances.max()), correction
        if converged := bool(best <= distances[chosen].max() * (1 + 1e-7)):
            break
    return LeastRadius(scale * best, (to_model @ (fitted + scale * best_correction)).T, converged)


def _minimax(basis: Floats, misfit: Floats) -> Floats | None:
    import cvxpy as cp

    correction = cp.Variable((basis.shape[1], misfit.shape[1]))
    largest = cp.max(cp.norm(misfit - basis @ correction, 2, axis=1))
    # The optimum keeps every residual under 1, which bounds it; a subset alone would not.
    problem = cp.Problem(cp.Minimize(largest), [cp.abs(correction) <= 1])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            problem.solve(solver="CLARABEL")
        except cp.SolverError:
            return None
    solved = problem.status in ("optimal", "optimal_inaccurate")
    return np.asarray(correction.value) if solved else None
