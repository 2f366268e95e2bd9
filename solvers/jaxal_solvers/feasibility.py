"""Does one gain stabilise every plant in a set?

The gain is eliminated from the centred LMI, which leaves, in a matrix Y and a number ε,

    diag(Y − εG + εBBᵀ, εI) − [A; F] Y [A; F]ᵀ ≻ 0,    Y − εG ≻ 0.

That has 2 n_x rows in place of 3 n_x + n_u. A "yes" is checked on the solver's point and a "no"
on its dual, so neither rests on its status.
"""

from typing import NamedTuple

import numpy as np

from jaxal_solvers import lmi
from jaxal_solvers.failures import note_setback
from jaxal_solvers.lmi import Floats

# The matrices are scaled to order 1; an eigenvalue smaller than this may be rounding.
_MARGIN = 1e-11


class GainQuestion(NamedTuple):
    """x⁺ = A x + B v + G^½ D [x; v] with ‖D‖ ≤ 1: the set, with its samples whitened."""

    A: Floats
    B: Floats
    G: Floats
    P: Floats  # a Riccati iterate. It only sets the coordinates, and cannot sway the verdict.


def gain_exists(question: GainQuestion) -> bool | None:
    """True or False with a checked certificate; None if the solver found neither."""
    for P in (question.P, np.eye(len(question.A))):
        try:
            verdict = _decide(question, np.linalg.cholesky(P).T)
        except np.linalg.LinAlgError:
            continue
        if verdict is not None:
            return verdict
    note_setback("neither the solver's point nor its dual passed the check")
    return None


def _decide(question: GainQuestion, coordinates: Floats) -> bool | None:
    size = len(coordinates)
    unit, back = np.eye(size), np.linalg.inv(coordinates)
    B, G = coordinates @ question.B, coordinates @ question.G @ coordinates.T
    # Directions that the input reaches easily would dwarf the rest.
    calm = np.linalg.inv(np.linalg.cholesky(unit + B @ B.T))
    stacked = np.vstack([calm @ coordinates @ question.A @ back, back])

    def inequalities(Y: Floats, multiplier: Floats) -> list[Floats]:
        first = calm @ (Y + multiplier * (B @ B.T - G)) @ calm.T
        main = lmi.block_diagonal(first, multiplier * unit) - stacked @ Y @ stacked.T
        return [main, Y - multiplier * G]

    # They are homogeneous, so fix tr Y + ε and maximise the least eigenvalue.
    one, Y, margin = lmi.unknowns(size, 1)
    multiplier = (size + 1) * one - np.trace(Y, axis1=1, axis2=2)[:, None, None]
    blocks = inequalities(Y, multiplier)
    point = lmi.maximise(margin[1:, 0, 0], [b - margin * np.eye(b.shape[-1]) for b in blocks])
    if point is None:
        return None
    if all(lmi.is_definite(lmi.evaluate(block, point.values), _MARGIN) for block in blocks):
        return True

    # For Z ⪰ 0 a solution would make Σ ⟨Z, block⟩ = ⟨slope, Y⟩ + rate · ε positive.
    _, Y, multiplier = lmi.unknowns(size, 1)
    duals = [_nearest_semidefinite(dual) for dual in point.duals]
    pairing = sum(
        np.tensordot(block, dual)
        for block, dual in zip(inequalities(Y, multiplier), duals, strict=True)
    )
    slope = np.tensordot(pairing, Y, 1) * (1 + unit) / 2
    rate = np.asarray(pairing)[-1]
    return False if rate < -_MARGIN and lmi.is_definite(-slope, _MARGIN) else None


def _nearest_semidefinite(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.maximum(values, 0.0)) @ vectors.T)
