"""The smallest noise radius that lets one linear model explain every sample."""

import warnings
from typing import NamedTuple

import numpy as np

from jaxal_solvers.lmi import Floats

_BATCH = 100
_MOST_ROUNDS = 200


class LeastRadius(NamedTuple):
    radius: float  # the largest residual of an actual model, so never too small
    converged: bool


def least_radius(H: Floats, X_next: Floats) -> LeastRadius:
    """Solve on the worst-fitting rows, and add rows until the model fits all. H has full rank."""
    basis = np.linalg.qr(H)[0]
    misfit = X_next - basis @ (basis.T @ X_next)
    distances = np.linalg.norm(misfit, axis=1)
    scale = float(distances.max())
    if scale == 0:
        return LeastRadius(0.0, True)
    basis *= np.sqrt(len(H))
    misfit /= scale
    best, chosen = 1.0, np.empty(0, dtype=int)
    for _ in range(_MOST_ROUNDS):
        distances[chosen] = -1.0
        worst = np.argpartition(-distances, min(_BATCH, len(H) - 1))[:_BATCH]
        chosen = np.union1d(chosen, worst)
        correction = _minimax(basis[chosen], misfit[chosen])
        if correction is None:
            break
        distances = np.linalg.norm(misfit - basis @ correction, axis=1)
        best = min(best, float(distances.max()))
        if best <= distances[chosen].max() * (1 + 1e-7):
            return LeastRadius(scale * best, True)
    return LeastRadius(scale * best, False)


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
