"""The samples' weights and a gain, chosen together.

A multiplier per sample is the design of Bisoffi, De Persis and Tesi (arXiv:2103.08629). Here the
noise's weighted scatter is bounded by its trace too. With V = Σ λᵢ vᵢvᵢᵀ and any S for which
Q = V − diag(S, 0) ⪰ 0, the `tight` set of these weights has G ⪯ g I, where g = Σλ − tr S.
Eliminating the gain, as in `feasibility`, leaves

    diag(Y − g NNᵀ, 0) + J Q Jᵀ − [A; I] Y [A; I]ᵀ ≻ 0,    Y − g NNᵀ ≻ 0,    J = [N 0 −B; 0 I 0].

Only the weights are returned. Any weights give a sound set, and the caller proves its gain.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxal_solvers import lmi
from jaxal_solvers.failures import note_setback
from jaxal_solvers.lmi import Floats

Rows = NDArray[np.intp]

_MOST_PASSES = 30
# The problem is scaled to order 1; a margin or a price this small may be the solver's error.
_TOLERANCE = 1e-7
# No sample is worth another pass once all of them could raise the margin by just this share.
_CLOSE_ENOUGH = 0.05
_LEAST_WEIGHT = 1e-12


class JointQuestion(NamedTuple):
    """x⁺ = A x + B v + N Θ [leading; x; v], in the coordinates that whiten a first fit.

    Θ fits sample i if ‖[I Θ] vᵢ‖ ≤ 1.
    """

    A: Floats
    B: Floats
    N: Floats
    P: Floats  # a Riccati iterate, which only sets the coordinates
    samples: Floats  # a row vᵢ = [residual / radius; −whitened h] for each
    weights: Floats  # of the first fit


class JointWeights(NamedTuple):
    rows: Rows  # at most `working_rows` of them
    weights: Floats
    promising: bool  # the solver believes that their set has a gain


class _Pass(NamedTuple):
    margin: float
    weights: Floats
    prices: Floats  # Π: a unit of weight on v raises the margin by vᵀΠv, less a constant


def working_rows(outputs: int, sample_size: int) -> int:
    """How many samples one SDP is given. About one for each unknown of the plant gets weight."""
    return 2 * outputs * sample_size + 16


def joint_weights(question: JointQuestion) -> JointWeights | None:
    """None if the solver failed."""
    for P in (question.P, np.eye(len(question.A))):
        try:
            answer = _over_all_samples(question, np.linalg.cholesky(P).T)
        except np.linalg.LinAlgError:
            continue
        if answer is not None:
            return answer
    note_setback("the search for weights did not settle")
    return None


def _over_all_samples(question: JointQuestion, coordinates: Floats) -> JointWeights | None:
    """Solve on a working set, which takes in the samples of highest price while they help."""
    samples, (states, outputs) = question.samples, question.N.shape
    room = working_rows(outputs, samples.shape[1] - outputs)
    lengths = np.einsum("ij,ij->i", samples, samples)
    rows = _choose(np.argsort(-question.weights, kind="stable")[: 3 * room // 4], lengths, room)
    answer = None
    for _ in range(_MOST_PASSES):
        solved = _solve(question, samples[rows], coordinates)
        if solved is None:
            break
        weights = np.maximum(solved.weights / solved.weights.sum(), _LEAST_WEIGHT)
        answer = JointWeights(rows, weights, solved.margin > _TOLERANCE)
        prices = np.einsum("ij,ij->i", samples @ solved.prices, samples)
        # The weights sum to at most states + 1, so the other samples can add no more than this.
        to_gain = (states + 1) * (prices.max() - prices[rows].max())
        enough = _CLOSE_ENOUGH * solved.margin if solved.margin > 0 else -solved.margin
        if to_gain <= enough + _TOLERANCE:
            return answer
        rows = _choose(
            rows[np.argsort(-prices[rows], kind="stable")[: 3 * room // 4]], prices, room
        )
    return answer if answer is not None and answer.promising else None


def _choose(kept: Rows, scores: Floats, room: int) -> Rows:
    """The rows `kept`, and those of highest score until there is no more room."""
    if len(scores) <= room:
        return np.arange(len(scores))
    scores = scores.copy()
    scores[kept] = np.inf
    return np.sort(np.argpartition(-scores, room)[:room])


def _solve(question: JointQuestion, samples: Floats, coordinates: Floats) -> _Pass | None:
    (states, outputs), (count, width) = question.N.shape, samples.shape
    back = np.linalg.inv(coordinates)
    B, N = coordinates @ question.B, coordinates @ question.N
    known = width - outputs - B.shape[1]
    # Directions that the input reaches easily would dwarf the rest.
    calm = np.linalg.inv(np.linalg.cholesky(np.eye(states) + B @ B.T))
    J = np.vstack(
        [calm @ np.hstack([N, np.zeros((states, known)), -B]), np.eye(known, width, outputs)]
    )
    moved = np.vstack(
        [calm @ coordinates @ question.A @ back, np.zeros((known - states, states)), back]
    )

    # The unknowns are the weights, then Y, S and the margin.
    _, Y, S, margin = (
        np.insert(stack, [1] * count, 0.0, axis=0) for stack in lmi.unknowns(states, outputs, 1)
    )
    V, total = np.zeros((len(Y), width, width)), np.zeros((len(Y), 1, 1))
    V[1 : count + 1], total[1 : count + 1] = samples[:, :, None] * samples[:, None, :], 1.0
    # The inequalities are homogeneous, so Y's first entry gives way to tr Y + Σλ = states + 1.
    first = count + 1
    size = total + _trace(Y)
    size[0] = -(states + 1)
    Y = Y - size * Y[first]

    Q = V - _leading(S, width)
    room = Y - (total - _trace(S)) * (N @ N.T)
    main = _leading(calm @ room @ calm.T, len(J)) + J @ Q @ J.T - moved @ Y @ moved.T
    blocks = [main - margin * np.eye(len(J)), room - margin * np.eye(states), Q]
    point = lmi.maximise(
        np.delete(margin, first, 0)[1:, 0, 0], [np.delete(b, first, 0) for b in blocks], count
    )
    if point is None or not point.values[:count].sum() > 0:
        return None
    prices = J.T @ point.duals[0] @ J + point.duals[2]
    return _Pass(float(point.values[-1]), point.values[:count], prices)


def _trace(stack: Floats) -> Floats:
    return np.asarray(np.trace(stack, axis1=1, axis2=2)[:, None, None])


def _leading(stack: Floats, size: int) -> Floats:
    """Each matrix as the leading block of a larger one."""
    extra = size - stack.shape[-1]
    return np.pad(stack, [(0, 0), (0, extra), (0, extra)])
