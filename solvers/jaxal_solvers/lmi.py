"""Linear matrix inequalities through CVXPY and Clarabel, compiled once per shape.

A problem gives each inequality as a stack of symmetric matrices [F₀, F₁, …], which stands for
F₀ + Σ vᵢ Fᵢ ⪰ 0. All the numbers travel in one CVXPY parameter, which keeps a solve cheap.
"""

import functools
import threading
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]

# A compiled problem holds its parameter's value, so threads take turns.
_LOCK = threading.Lock()


class Point(NamedTuple):
    """Where the solver stopped. It proves nothing until the caller has checked it."""

    values: Floats
    duals: list[Floats]


class _Compiled(NamedTuple):
    problem: Any
    data: Any
    variables: Any


def maximise(objective: Floats, blocks: Sequence[Floats], nonnegative: int = 0) -> Point | None:
    """Maximise objective @ v, with the first `nonnegative` entries ≥ 0. None on any failure."""
    rows = [block[:, *_triangle(block.shape[-1])].T for block in blocks]
    data = np.vstack([*rows, np.append(0.0, objective)])
    if not np.all(np.isfinite(data)):
        return None
    with _LOCK, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        compiled = _compile(len(objective), tuple(b.shape[-1] for b in blocks), nonnegative)
        compiled.data.value = data
        try:
            # A reused solver fails when the zeros of the data move, and depends on its past.
            compiled.problem.solve(
                solver="CLARABEL",
                warm_start=False,
                chordal_decomposition_enable=False,
                max_threads=1,
            )
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException:  # a panic in the solver is not an Exception
            return None
        if compiled.problem.status not in ("optimal", "optimal_inaccurate"):
            return None
        constraints = compiled.problem.constraints[: len(blocks)]
        return Point(compiled.variables.value, [np.atleast_2d(c.dual_value) for c in constraints])


@functools.lru_cache(maxsize=64)
def _compile(count: int, sizes: tuple[int, ...], nonnegative: int) -> _Compiled:
    import cvxpy as cp

    variables = cp.Variable(count)
    data = cp.Parameter((sum(size * (size + 1) // 2 for size in sizes) + 1, count + 1))
    entries = data @ cp.hstack([np.ones(1), variables])
    constraints, start = [], 0
    for size in sizes:
        rows, columns = _triangle(size)
        positions = np.empty((size, size), dtype=int)
        positions[rows, columns] = positions[columns, rows] = start + np.arange(len(rows))
        constraints.append(entries[start] >= 0 if size == 1 else entries[positions] >> 0)
        start += len(rows)
    if nonnegative:
        constraints.append(variables[:nonnegative] >= 0)
    return _Compiled(cp.Problem(cp.Maximize(entries[-1]), constraints), data, variables)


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
    result, start = np.zeros((len(stacks[0]), size, size)), 0
    for stack in stacks:
        stop = start + stack.shape[-1]
        result[:, start:stop, start:stop] = stack
        start = stop
    return result


def is_definite(symmetric: Floats, margin: float = 0.0) -> bool:
    """Whether every eigenvalue exceeds `margin`."""
    return bool(np.all(np.isfinite(symmetric)) and np.linalg.eigvalsh(symmetric)[0] > margin)
