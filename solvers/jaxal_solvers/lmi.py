"""Linear matrix inequalities through CVXPY and Clarabel, compiled once per shape.

A problem gives each inequality as a stack of symmetric matrices [F₀, F₁, …], which stands for
F₀ + Σ vᵢ Fᵢ ⪰ 0. All the numbers travel in one CVXPY parameter.

`Problem.solve` spends longer moving that parameter into sparse matrices, and the answer out of
them, than Clarabel takes. So compiling notes where CVXPY puts each number, and a call fills those
places and hands them to CVXPY's `solve_via_data`.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxal_solvers.failures import note_setback

Floats = NDArray[Any]

_OPTIONS = {"chordal_decomposition_enable": False, "max_threads": 1}
# Half the time, for a problem that was posed with room to spare.
_ROUGH = {"tol_gap_rel": 1e-3, "tol_feas": 1e-5, "iterative_refinement_enable": False}


class Point(NamedTuple):
    """Where the solver stopped. It proves nothing until the caller has checked it."""

    values: Floats
    duals: list[Floats]


class _Compiled(NamedTuple):
    """The solver's [b A; 0 c] is `constant + scale * parameter[source]`, row by row."""

    solver: Any
    template: dict[str, Any]
    constant: Floats
    scale: Floats
    source: NDArray[np.intp]


def maximise(
    objective: Floats, blocks: Sequence[Floats], nonnegative: int = 0, *, rough: bool = False
) -> Point | None:
    """Maximise objective @ v, with the first `nonnegative` entries ≥ 0. None on any failure."""
    rows = [block[:, *_triangle(block.shape[-1])].T for block in blocks]
    parameter = np.vstack([*rows, np.append(0.0, objective)])
    if not np.all(np.isfinite(parameter)):
        note_setback("the LMI's data hold NaN or infinity")
        return None
    sizes = tuple(block.shape[-1] for block in blocks)
    compiled = _compile(len(objective), sizes, nonnegative)
    filled = compiled.constant + compiled.scale * parameter[compiled.source]
    numbers = {"b": filled[:-1, 0], "A": _by_columns(filled[:-1, 1:]), "c": filled[-1, 1:]}
    options = _OPTIONS | (_ROUGH if rough else {})
    try:
        # A reused solver fails when the zeros of the data move, and depends on its past.
        solution = compiled.solver.solve_via_data(
            compiled.template | numbers, warm_start=False, verbose=False, solver_opts=options
        )
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in the solver is not an Exception
        note_setback(error)
        return None
    if str(solution.status) not in ("Solved", "AlmostSolved"):
        note_setback(f"Clarabel stopped with {solution.status}")
        return None
    prices = np.bincount(compiled.source[:-1], compiled.scale[:-1, 0] * solution.z, len(parameter))
    return Point(np.array(solution.x), _symmetric_matrices(prices, sizes))


def _by_columns(dense: Floats) -> object:
    """SciPy's own conversion takes several times as long."""
    from scipy.sparse import csc_array

    columns, rows = np.nonzero(dense.T)
    starts = np.searchsorted(columns, np.arange(dense.shape[1] + 1))
    indices = rows.astype(np.int32), starts.astype(np.int32)
    return csc_array((dense[rows, columns], *indices), shape=dense.shape)


@functools.lru_cache(maxsize=64)
def _compile(count: int, sizes: tuple[int, ...], nonnegative: int) -> _Compiled:
    import cvxpy as cp

    variables = cp.Variable(count)
    parameter = cp.Parameter((sum(size * (size + 1) // 2 for size in sizes) + 1, count + 1))
    entries = parameter @ cp.hstack([np.ones(1), variables])
    constraints, start = [], 0
    for size in sizes:
        rows, columns = _triangle(size)
        positions = np.empty((size, size), dtype=int)
        positions[rows, columns] = positions[columns, rows] = start + np.arange(len(rows))
        constraints.append(entries[start] >= 0 if size == 1 else entries[positions] >> 0)
        start += len(rows)
    if nonnegative:
        constraints.append(variables[:nonnegative] >= 0)
    problem = cp.Problem(cp.Maximize(entries[-1]), constraints)

    def canonical(value: Floats) -> tuple[Floats, dict[str, Any], Any]:
        parameter.value = np.array(np.broadcast_to(value, parameter.shape), dtype=float)
        data, chain, _ = problem.get_problem_data("CLARABEL", solver_opts=dict(_OPTIONS))
        constraint_rows = np.column_stack([data["b"], data["A"].toarray()])
        return np.vstack([constraint_rows, np.append(0.0, data["c"])]), data, chain

    constant, template, chain = canonical(np.zeros(1))
    scale = canonical(np.ones(1))[0] - constant
    numbered = canonical(np.arange(parameter.shape[0])[:, None])[0] - constant
    source = np.rint(numbered[:, -1] / np.where(scale[:, -1], scale[:, -1], 1.0)).astype(np.intp)
    probe = np.random.default_rng(0).normal(size=parameter.shape)
    if not np.allclose(canonical(probe)[0], constant + scale * probe[source]):
        raise ImportError(f"CVXPY {cp.__version__} lays its data out in a way jaxal cannot read")
    return _Compiled(chain.solver, template, constant, scale, source)


def _symmetric_matrices(prices: Floats, sizes: tuple[int, ...]) -> list[Floats]:
    """The dual matrices, from the price of each entry of the blocks' upper triangles."""
    matrices, start = [], 0
    for size in sizes:
        upper, stop = np.zeros((size, size)), start + size * (size + 1) // 2
        upper[_triangle(size)] = prices[start:stop]
        matrices.append((upper + upper.T) / 2)
        start = stop
    return matrices


@functools.cache
def _triangle(size: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    rows, columns = np.triu_indices(size)
    return rows, columns


@functools.cache
def unknowns(*sizes: int) -> tuple[Floats, ...]:
    """Stacks that stand for the constant 1, then for symmetric unknowns of these sizes.

    Any expression that is linear in them, evaluated by broadcasting, is a block for `maximise`.
    """
    total = 1 + sum(size * (size + 1) // 2 for size in sizes)
    stacks, start = [], 0
    for size in (1, *sizes):
        rows, columns = _triangle(size)
        layers = start + np.arange(len(rows))
        stack = np.zeros((total, size, size))
        stack[layers, rows, columns] = stack[layers, columns, rows] = 1.0
        stack.flags.writeable = False
        stacks.append(stack)
        start += len(rows)
    return tuple(stacks)


def evaluate(stack: Floats, values: Floats) -> Floats:
    """The matrix that a stack stands for at the point `values`."""
    return np.asarray(
        stack[0] + (values @ stack[1:].reshape(len(values), -1)).reshape(stack[0].shape)
    )


def block_diagonal(*stacks: Floats) -> Floats:
    size = sum(stack.shape[-1] for stack in stacks)
    leading = np.broadcast_shapes(*(stack.shape[:-2] for stack in stacks))
    result, start = np.zeros((*leading, size, size)), 0
    for stack in stacks:
        stop = start + stack.shape[-1]
        result[..., start:stop, start:stop] = stack
        start = stop
    return result


def with_corner(top: Floats, corner: Floats, bottom: Floats) -> Floats:
    """[top, corner; cornerᵀ, bottom]. The corner has the most leading axes."""
    split, whole = top.shape[-1], block_diagonal(top, bottom)
    whole = np.array(np.broadcast_to(whole, corner.shape[:-2] + whole.shape[-2:]))
    whole[..., :split, split:], whole[..., split:, :split] = corner, corner.mT
    return whole


def is_definite(symmetric: Floats, margin: float = 0.0) -> bool:
    """Whether every eigenvalue exceeds `margin`."""
    return bool(np.all(np.isfinite(symmetric)) and np.linalg.eigvalsh(symmetric)[0] > margin)
