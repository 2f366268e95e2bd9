"""A batch of cone programs with one sparsity pattern, solved together by moreau.

Each minimises ½ zᵀPz + qᵀz with affine expressions of z held in cones.
"""

import importlib.util
from typing import Any, Literal, NamedTuple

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


class _Batch(NamedTuple):
    """Minimise ½ zᵀPz + qᵀz with b − Az in the cones."""

    P: _Sparse
    q: Floats
    A: _Sparse
    b: Floats
    heights: dict[Cone, list[int]]


class _Raw(NamedTuple):
    statuses: list[str]
    primal: Floats
    dual: Floats


def solve_batch(quadratic: list[Term], linear: Floats, constraints: list[Constraint]) -> Solutions:
    count, size = linear.shape
    constraints = sorted(constraints, key=lambda constraint: _ORDER.index(constraint.cone))
    starts = np.cumsum([0, *(constraint.constant.shape[1] for constraint in constraints)])
    terms = [
        Term(-term.values, term.columns, start + term.first_row)
        for constraint, start in zip(constraints, starts[:-1], strict=True)
        for term in constraint.terms
    ]
    P, A = _compress(quadratic, size, count), _compress(terms, starts[-1], count)
    b = np.hstack([constraint.constant for constraint in constraints])
    heights = {
        cone: [c.constant.shape[1] for c in constraints if c.cone == cone] for cone in _ORDER
    }
    solve = _by_moreau if importlib.util.find_spec("moreau") else _by_clarabel
    statuses, primal, dual = solve(_Batch(P, linear, A, b, heights))
    solved = np.isin(statuses, ["Solved", "AlmostSolved"])
    infeasible = np.isin(statuses, ["PrimalInfeasible", "AlmostPrimalInfeasible"])
    for trial in np.flatnonzero(infeasible):
        one = A._replace(values=A.values[trial])
        infeasible[trial] = _separates(one, b[trial], np.array(dual[trial]), constraints)
    return Solutions(np.where(solved[:, None], primal, np.nan), infeasible)


def _by_moreau(batch: _Batch) -> _Raw:
    import moreau

    P, q, A, b, heights = batch
    cones = moreau.Cones(
        num_zero_cones=sum(heights["zero"]),
        num_nonneg_cones=sum(heights["nonnegative"]),
        so_cone_dims=heights["second-order"],
    )
    settings = moreau.Settings(
        solver="ipm",
        device="cpu",
        batch_size=len(q),
        ipm_settings=moreau.IPMSettings(direct_solve_method="qdldl"),
    )
    solver = moreau.CompiledSolver(
        q.shape[1], b.shape[1], P.offsets, P.columns, A.offsets, A.columns, cones, settings
    )
    solver.setup(P.values, A.values)
    solution = solver.solve(q, b)
    names = [moreau.SolverStatus(int(status)).name for status in solver.info.status]
    return _Raw(names, solution.x, solution.z)


def _by_clarabel(batch: _Batch) -> _Raw:
    """One problem at a time, where there is no build of moreau."""
    import clarabel
    from scipy import sparse

    def matrix(stack: _Sparse, trial: int) -> Any:
        shape = len(stack.offsets) - 1, batch.q.shape[1]
        return sparse.csr_array((stack.values[trial], stack.columns, stack.offsets), shape).tocsc()

    cones = [
        clarabel.ZeroConeT(sum(batch.heights["zero"])),
        clarabel.NonnegativeConeT(sum(batch.heights["nonnegative"])),
        *map(clarabel.SecondOrderConeT, batch.heights["second-order"]),
    ]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    solutions = [
        clarabel.DefaultSolver(
            sparse.triu(matrix(batch.P, trial), format="csc"),
            q,
            matrix(batch.A, trial),
            b,
            cones,
            settings,
        ).solve()
        for trial, (q, b) in enumerate(zip(batch.q, batch.b, strict=True))
    ]
    primal, dual = (np.array([getattr(one, name) for one in solutions]) for name in "xz")
    return _Raw([str(one.status) for one in solutions], primal, dual)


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
