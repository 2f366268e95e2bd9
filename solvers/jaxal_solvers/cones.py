"""Clarabel, for a cone program that the device could not finish. The caller checks the plan."""

from typing import NamedTuple

import numpy as np

from jaxal_solvers.lmi import Floats

# A certificate of infeasibility must rule out every point up to this size.
_SANE_SIZE = 1e3


class ConeProgram(NamedTuple):
    """Minimise ½ Σ weights z² + price · z, with each stack[:, i] @ [1; z] in its round cone."""

    weights: Floats
    price: Floats
    stacks: tuple[Floats, ...]


class ConeAnswer(NamedTuple):
    values: Floats  # NaN if the solver found no point
    infeasible: bool  # with a certificate that passed a check


def solve_cone_program(program: ConeProgram) -> ConeAnswer:
    import clarabel
    from scipy import sparse

    blocks = [cone for stack in program.stacks for cone in stack.swapaxes(0, 1)]
    rows = np.vstack(blocks)
    nothing = np.full(len(program.weights), np.nan)
    if not np.all(np.isfinite(rows)):
        return ConeAnswer(nothing, False)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    solution = clarabel.DefaultSolver(
        sparse.diags_array(program.weights, format="csc"),
        program.price,
        sparse.csc_array(-rows[:, 1:]),
        rows[:, 0],
        [
            clarabel.SecondOrderConeT(len(cone)) if len(cone) > 1 else clarabel.NonnegativeConeT(1)
            for cone in blocks
        ],
        settings,
    ).solve()
    if str(solution.status) in ("Solved", "AlmostSolved"):
        return ConeAnswer(np.array(solution.x), False)

    # Farkas: y in the cones with yᵀ rows = [negative, 0, …] contradicts every z.
    duals = np.split(np.array(solution.z), np.cumsum([len(cone) for cone in blocks[:-1]]))
    for dual in duals:
        dual[0] = max(dual[0], np.linalg.norm(dual[1:]))
    pairing = np.concatenate(duals) @ rows
    return ConeAnswer(nothing, bool(_SANE_SIZE * np.linalg.norm(pairing[1:]) < -pairing[0]))
