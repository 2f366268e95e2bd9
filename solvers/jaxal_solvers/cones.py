"""A batch of cone programs with one sparsity pattern, solved together by moreau.

Each minimises ½ zᵀPz + qᵀz with affine expressions of z held in cones.
"""

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxal_solvers.lmi import Floats

Indices = NDArray[np.intp]
Cone = Literal["zero", "nonnegative", "second-order"]
_ORDER: tuple[Cone, ...] = ("zero", "nonnegative", "second-order")


class Term(NamedTuple):
    """Adds values[trial, i, j] · z[columns[j]] to row `first_row + i`."""

    values: Floats
    columns: Indices
    first_row: int = 0


class Constraint(NamedTuple):
    cone: Cone
    constant: Floats  # (trial, row)
    terms: list[Term]


class Solutions(NamedTuple):
    values: Floats  # NaN where the solver found no point
    infeasible: NDArray[np.bool_]  # with a certificate that passed a check


class _Sparse(NamedTuple):
    offsets: Indices
    columns: Indices
    values: Floats


def solve_batch(quadratic: list[Term], linear: Floats, constraints: list[Constraint]) -> Solutions:
    import moreau

    count, size = linear.shape
    constraints = sorted(constraints, key=lambda constraint: _ORDER.index(constraint.cone))
    heights = [constraint.constant.shape[1] for constraint in constraints]
    starts = np.cumsum([0, *heights])
    terms = [
        Term(-term.values, term.columns, start + term.first_row)
        for constraint, start in zip(constraints, starts[:-1], strict=True)
        for term in constraint.terms
    ]
    P, A = _compress(quadratic, size, count), _compress(terms, starts[-1], count)
    b = np.hstack([constraint.constant for constraint in constraints])
    rows = {
        cone: [h for h, c in zip(heights, constraints, strict=True) if c.cone == cone]
        for cone in _ORDER
    }
    cones = moreau.Cones(
        num_zero_cones=sum(rows["zero"]),
        num_nonneg_cones=sum(rows["nonnegative"]),
        so_cone_dims=rows["second-order"],
    )
    settings = moreau.Settings(
        solver="ipm",
        device="cpu",
        batch_size=count,
        ipm_settings=moreau.IPMSettings(direct_solve_method="qdldl"),
    )
    try:
        solver = moreau.CompiledSolver(
            size, int(starts[-1]), P.offsets, P.columns, A.offsets, A.columns, cones, settings
        )
        solver.setup(P.values, A.values)
        solution = solver.solve(linear, b)
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # a panic in the solver is not an Exception
        return Solutions(np.full((count, size), np.nan), np.zeros(count, dtype=bool))

    status, states = np.array([int(s) for s in solver.info.status]), moreau.SolverStatus
    solved = np.isin(status, [states.Solved, states.AlmostSolved])
    infeasible = np.isin(status, [states.PrimalInfeasible, states.AlmostPrimalInfeasible])
    for trial in np.flatnonzero(infeasible):
        one = A._replace(values=A.values[trial])
        infeasible[trial] = _separates(one, b[trial], np.array(solution.z[trial]), constraints)
    return Solutions(np.where(solved[:, None], solution.x, np.nan), infeasible)


def _compress(terms: list[Term], height: int, count: int) -> _Sparse:
    """CSR arrays for terms that do not overlap."""
    rows = np.concatenate(
        [np.repeat(t.first_row + np.arange(t.values.shape[1]), len(t.columns)) for t in terms]
    )
    columns = np.concatenate([t.columns for t in terms for _ in range(t.values.shape[1])])
    values = np.hstack([t.values.reshape(count, -1) for t in terms])
    order = np.lexsort((columns, rows))
    # Terms are dense blocks, but many are diagonal or triangular.
    order = order[np.any(values, axis=0)[order]]
    offsets = np.searchsorted(rows[order], np.arange(height + 1))
    return _Sparse(offsets, columns[order], np.ascontiguousarray(values[:, order]))


def _separates(A: _Sparse, b: Floats, dual: Floats, constraints: list[Constraint]) -> bool:
    """Farkas: y in the dual cones with Aᵀy = 0 and bᵀy < 0 rules out every z of sane size."""
    start = 0
    for constraint in constraints:
        part = dual[start : start + constraint.constant.shape[1]]
        if constraint.cone == "nonnegative":
            np.maximum(part, 0.0, out=part)
        elif constraint.cone == "second-order":
            part[0] = max(part[0], float(np.linalg.norm(part[1:])))
        start += len(part)
    residual = np.bincount(A.columns, A.values * np.repeat(dual, np.diff(A.offsets)))
    return bool(1e3 * np.linalg.norm(residual) < -b @ dual)
