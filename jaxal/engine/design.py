"""The certified gain, terminal cost and terminal set of each trial in a batch."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxal.engine.kernels import Placement, take
from jaxal.engine.settings import Settings, stage_weights
from jaxal.maths.control.cost_estimate import estimate_cost
from jaxal.maths.control.limits import from_root
from jaxal.maths.control.tube import terminal_level
from jaxal.maths.control.tube_gain import tube_gain
from jaxal.maths.linalg import UNROLL_LIMIT
from jaxal.maths.sets.ellipsoid import PlantSet, without_offset
from jaxal.maths.status import Status
from jaxal.spec.values import Floats
from jaxal_solvers.gain import Gain, GainProblem, design_gain
from jaxal_solvers.plant_set import Uncertain
from jaxal_solvers.pool import Solver
from jaxal_solvers.terminal import TerminalProblem, design_terminal_set


class Design(NamedTuple):
    """Arrays with a row per trial; zeros where there is none."""

    K: Any
    P: Any
    terminal: Any  # a limit on the plan's last state; empty when nothing else is limited
    tube_K: Any  # the feedback along a plan; K takes over at its end


def blank_designs(count: int, settings: Settings) -> Design:
    states, inputs = len(settings.Q), len(settings.R)
    constrained = settings.limited and settings.tube != "none"
    terminal = np.shape(from_root(np.eye(states))) if constrained else (0, 1, states)  # type: ignore[arg-type]
    shapes = (inputs, states), (states, states), terminal, (inputs, states)
    return Design(*(np.zeros((count, *shape)) for shape in shapes))


def uncertain(plants: PlantSet) -> Uncertain:
    """One trial's set, as the solvers take it."""
    centre, root, G = map(np.asarray, plants)
    return Uncertain(centre, np.linalg.inv(root), G)


def definite_weights(weights: Floats, plants: PlantSet) -> Floats:
    """diag(Q, R) for each trial. A singular Q is raised a little, in the units of the data.

    A gain that lowers xᵀPx by the larger stage cost lowers it by the user's too.
    """
    count, states = np.shape(plants.G)[:2]
    each, Q = np.tile(weights, (count, 1, 1)), weights[:states, :states]
    unit = np.sqrt(np.where(np.diag(Q) > 0, np.diag(Q), 1.0))
    if np.linalg.eigvalsh(Q / np.outer(unit, unit))[0] <= 1e-12:
        sizes = np.sum(np.asarray(plants.root)[:, :states] ** 2, axis=2)
        each[:, range(states), range(states)] += 1e-6 * (sizes @ np.diag(Q))[:, None] / sizes
    return each


def design_gains(
    plants: PlantSet, weights: Floats, place: Placement, solver: Solver, counts: Counter[str]
) -> list[Gain | None]:
    """For sets without an offset that are known to have a gain."""
    if not len(plants.G):
        return []
    small = place._replace(trials_last=place.tile > 1 and len(weights) <= UNROLL_LIMIT)
    each = definite_weights(weights, plants)
    estimates = small.map(estimate_cost, [plants, each])
    problems = [
        GainProblem(uncertain(take(plants, trial)), each[trial], np.asarray(P), float(tau))
        for trial, (P, tau) in enumerate(zip(estimates.P, estimates.tau, strict=True))
    ]
    gains = solver.map(design_gain, problems)
    counts.update(
        gains_designed=sum(gain is not None for gain in gains),
        gains_from_riccati=sum(gain is not None and not gain.by_sdp for gain in gains),
    )
    return gains


def design_controllers(
    plants: PlantSet, settings: Settings, place: Placement, solver: Solver, counts: Counter[str]
) -> tuple[Design, NDArray[Any]]:
    """The designs, and each trial's status."""
    count, states, inputs = len(plants.G), len(settings.Q), len(settings.R)
    has_offset = plants.centre.shape[2] > states + inputs
    linear = without_offset(plants) if has_offset else plants
    K, P, terminal, _ = blank_designs(count, settings)
    weights = stage_weights(settings.Q, settings.R)
    status = np.full(count, Status.UNDECIDED, dtype=int)
    for trial, gain in enumerate(design_gains(linear, weights, place, solver, counts)):
        if gain is not None:
            K[trial], P[trial], status[trial] = gain.K, gain.P, Status.OK
    if not terminal.size:
        return Design(K, P, terminal, K), status

    roots: Any = np.zeros_like(P)
    ready = np.flatnonzero(status == Status.OK)
    if settings.tube == "worst-case" and len(ready):
        batch = take([plants, K, P], ready)
        levels = np.asarray(place.map(terminal_level, batch, [settings.limits, settings.radius]))
        status[ready[~(levels > 0)]] = Status.EMPTY_TUBE
        levels = np.where(levels > 0, levels, np.inf)[:, None, None]
        roots[ready] = np.linalg.cholesky(P[ready]).mT / np.sqrt(levels)
    elif len(ready):
        problems = [
            TerminalProblem(
                uncertain(take(linear, trial)),
                settings.radius + (_drift_bound(take(plants, trial)) if has_offset else 0.0),
                K[trial],
                P[trial],
                [*map(np.asarray, settings.limits.state), *(settings.limits.input @ K[trial])],
            )
            for trial in ready
        ]
        answers = solver.map(design_terminal_set, problems)
        for trial, answer in zip(ready.tolist(), answers, strict=True):
            if answer is not None and answer.root is not None:
                roots[trial] = answer.root
            else:
                status[trial] = (
                    Status.NO_TERMINAL_SET if answer and answer.decided else Status.UNDECIDED
                )
    terminal, tube_K = np.stack([from_root(root) for root in roots]), K.copy()
    ready = np.flatnonzero(status == Status.OK)
    if settings.tube == "adaptive" and len(ready):
        batch, shared = take([plants, K, terminal], ready), [settings.limits, settings.radius]
        tube_K[ready] = place.map(tube_gain, batch, shared, horizon=settings.horizon)
    return Design(K, P, terminal, tube_K), status


def _drift_bound(plants: PlantSet) -> float:
    """The most that any plant in the set moves from x = 0 with u = 0. It counts as noise."""
    centre, whitener, G = uncertain(plants)
    spread = np.sqrt(np.linalg.norm(G, 2)) * np.linalg.norm(whitener[:, 0])
    return float(np.linalg.norm(centre[:, 0]) + spread)
