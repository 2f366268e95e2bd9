"""The design of each trial's controller: its terminal set, and the gains and cost that go with it.

Sets and designs are NumPy arrays with a row per trial. A tube names its design in `_DESIGNS`.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from jaxal.engine.control.setup import Setup
from jaxal.engine.device.placement import put, take
from jaxal.engine.sets.gains import definite_weights, design_gains
from jaxal.maths.constraints import Region
from jaxal.maths.control.error_bounds import terminal_level
from jaxal.maths.control.parameters import Design, Parameters, Translation
from jaxal.maths.control.tube_gain import tube_gain
from jaxal.maths.sets.ellipsoid import PlantSet
from jaxal.maths.status import Status
from jaxal.spec.values import Floats, Indices
from jaxal_solvers.equilibria import LimitedPlant, anchors
from jaxal_solvers.gain import Gain
from jaxal_solvers.lmi import block_diagonal
from jaxal_solvers.plant_set import Uncertain, closed_loop, lqr, triangle_of
from jaxal_solvers.pool import Solver
from jaxal_solvers.safe_set import (
    FIRST_GAP,
    SafeSetProblem,
    SafeSets,
    design_safe_sets,
    log_size,
    trials_at_once,
)
from jaxal_solvers.terminal import TerminalProblem, design_terminal_set

Codes = NDArray[np.int64]


def designed(
    setup: Setup, plants: PlantSet, log_volume: Floats, by_sdp: bool = True
) -> tuple[Design, Codes]:
    """The designs, and each one's status. A design that failed is zeros in part.

    Without `by_sdp`, a certified gain is the checked Riccati solution wherever that passes.
    """
    design, name = blank_design(setup, log_volume), setup.config.tube.terminal_design
    status = np.full(len(log_volume), Status.OK, dtype=np.int64)
    certifies, terminal_sets = (False, None) if name is None else _DESIGNS[name]
    if certifies:
        for trial, gain in enumerate(certified_gains(setup, plants, by_sdp)):
            if gain is None:
                status[trial] = Status.UNDECIDED
            else:
                _take_gains(setup.params, design, trial, gain.K, gain.P)
    else:
        linear = setup.params.frame.regressors.state_space(plants)
        weights, n = definite_weights(_weights(setup.params), linear), linear.G.shape[1]
        K, P = lqr(np.asarray(linear.centre), weights[:, :n, :n], weights[:, n:, n:])
        _take_gains(setup.params, design, slice(None), K, P)
    if terminal_sets is not None and setup.params.constraints.groups:
        terminal_sets(setup, plants, design, status)
    return design, status


def blank_design(setup: Setup, log_volume: Floats) -> Design:
    n, m, groups = len(setup.params.Q), len(setup.params.R), setup.params.constraints.groups

    def zeros(*shape: int) -> Floats:
        return np.zeros((len(log_volume), *shape))

    moved = None
    if setup.config.tube.terminal_design == "largest-set" and groups:
        drift, volume = zeros(1 + m, 1 + m), np.array(log_volume)
        moved = Translation(zeros(n + m, m), zeros(), drift, zeros(groups), zeros(), volume)
    return Design(zeros(m, n), zeros(n + m), zeros(n, n), zeros(m, n), zeros(n, n), moved)


def certified_gains(setup: Setup, plants: PlantSet, by_sdp: bool) -> list[Gain | None]:
    """On the frame's state, for sets that are known to have a gain."""
    linear, weights = setup.params.frame.regressors.state_space(plants), _weights(setup.params)
    return design_gains(linear, weights, setup.place, setup.solver, setup.counts, by_sdp)


def redesign(setup: Setup, plants: PlantSet, log_volume: Floats, design: Design) -> None:
    """Change `design` in place, where the sets now allow a larger ellipsoid."""
    assert design.translation is not None
    limited = limited_plants(setup.params, plants)
    sets = _safe_sets(setup.solver, SafeSetProblem(limited, np.asarray(design.translation.gap)))
    larger = log_size(sets.root) > log_size(np.asarray(design.terminal))
    rows = np.flatnonzero(sets.found & larger)
    _adopt(design, rows, limited.take(rows), sets.take(rows))
    put([design.translation.log_volume], slice(None), [log_volume])
    setup.counts.update(safe_sets_redesigned=len(log_volume))


def limited_plants(params: Parameters, plants: PlantSet) -> LimitedPlant:
    """The sets with the limits, as the solvers take them."""
    (centre, root, G), first, limits = (
        map(np.asarray, plants),
        len(params.exogenous),
        params.constraints,
    )
    n, m, count = len(params.Q), len(params.R), len(plants.G)
    known = np.tile(np.pad(params.shift, ((0, 0), (first, 0))), (count, 1, 1))
    dynamics = np.hstack([np.asarray(params.widened(centre)), known])
    width = np.sqrt(np.linalg.eigvalsh(G)[:, -1, None, None])
    uncertainty = width * np.asarray(params.widened(np.linalg.inv(root)))
    # Disturbances that vary within their box count as noise.
    varied = sum(np.linalg.norm(M[:, :, :first], axis=1) for M in (dynamics, uncertainty))
    radii = params.radius + varied @ np.asarray(params.exogenous_range)
    affine = [
        np.dstack([M[:, :, :first] @ params.exogenous, M[:, :, first:]])
        for M in (dynamics, uncertainty)
    ]

    linear = root[:, first:, first:]
    whitener = np.asarray(params.widened(np.linalg.inv(linear)))
    whitener = np.pad(whitener, ((0, 0), (0, n + m - len(linear[0])), (0, 0)))
    sizes = np.linalg.norm(linear, axis=2)
    sizes = np.hstack([sizes, sizes[:, -m:]])[:, : n + m]
    G = np.pad(G, [(0, 0), *[(0, n - G.shape[1])] * 2])
    groups = _groups(limits.state, m) + _groups(limits.input, 0)
    linear_plants = Uncertain(dynamics[:, :, first:], whitener, G)
    return LimitedPlant(linear_plants, centre.shape[1], affine[0], affine[1], radii, groups, sizes)


def _groups(region: Region, padding: int) -> list[tuple[Floats, Floats]]:
    rows = (region.F / region.depth[:, None])[:, None], (region.g / region.depth - 1)[:, None]
    groups = [*zip(*rows, strict=True), *region.balls]
    return [(np.pad(M, ((0, 0), (0, padding))), np.asarray(c)) for M, c in groups]


def _weights(params: Parameters) -> Floats:
    n, Q, R = params.frame.regressors.states, np.asarray(params.Q), np.asarray(params.R)
    return np.asarray(block_diagonal(Q[None, :n, :n], R[None])[0])


def _take_gains(
    params: Parameters, design: Design, rows: int | slice, K: Floats, P: Floats
) -> None:
    """A last input that was added to the state gets no gain, and half of its stage cost in P.

    xᵀPx then still falls at each step.
    """
    n, added = P.shape[-1], len(params.Q) - P.shape[-1]
    put([design.K, design.tube_K], (rows, slice(None), slice(n)), [K, K])
    put([design.P], (rows, slice(n), slice(n)), [P])
    put([design.P], (rows, slice(n, None), slice(n, None)), [params.R[:added, :added] / 2])


def _anchored(
    setup: Setup, plants: PlantSet, design: Design, status: Codes
) -> tuple[Indices, LimitedPlant]:
    """The origin if it is within the limits, else the deepest equilibrium; and who has one."""
    limited, rows = limited_plants(setup.params, plants), np.flatnonzero(status == Status.OK)
    if np.any(setup.params.constraints.middle):
        answers = setup.solver.map(anchors, [limited.take(trial) for trial in rows])
        for trial, found in zip(rows, answers, strict=True):
            if found:
                put([design.anchor], trial, [found[0]])
            else:
                status[trial] = _none_found(found is not None)
    return np.flatnonzero(status == Status.OK), limited


def _level_sets(setup: Setup, plants: PlantSet, design: Design, status: Codes) -> None:
    """The highest level set of the certified gain's cost, as in the paper."""
    rows, _ = _anchored(setup, plants, design, status)
    if len(rows):
        batch = take([plants, design], rows)
        levels = np.asarray(setup.place.map(terminal_level, batch, [setup.params]))
        status[rows[~(levels > 0)]] = Status.EMPTY_TUBE
        levels = np.where(levels > 0, levels, np.inf)[:, None, None]
        put([design.terminal], rows, [np.linalg.cholesky(design.P[rows]).mT / np.sqrt(levels)])


def _invariant_sets(setup: Setup, plants: PlantSet, design: Design, status: Codes) -> None:
    """An ellipsoid that the certified gain keeps."""
    rows, limited = _anchored(setup, plants, design, status)
    anchor, K, P = map(np.asarray, (design.anchor, design.K, design.P))
    problems = [TerminalProblem(limited.take(i), anchor[i], K[i], P[i]) for i in rows]
    for trial, answer in zip(rows, setup.solver.map(design_terminal_set, problems), strict=True):
        if answer is not None and answer.root is not None:
            put([design.terminal], trial, [answer.root])
        else:
            status[trial] = _none_found(answer is not None and answer.decided)
    # The cost's gain knows nothing of the rate. With no limit on the state, too, it is only that
    # gain which asks too much of the input.
    limits = setup.params.constraints
    if limits.rate is not None or not limits.state.groups:
        _largest_sets(setup, plants, design, status, rows[status[rows] != Status.OK])
    if len(rows := np.flatnonzero(status == Status.OK)):
        batch, horizon = take([plants, design], rows), setup.config.tube.horizon
        put(design.tube_K, rows, setup.place.map(tube_gain, batch, [setup.params], horizon=horizon))


def _largest_sets(
    setup: Setup, plants: PlantSet, design: Design, status: Codes, rows: Indices | None = None
) -> None:
    """The largest ellipsoid that any gain keeps, with that gain."""
    rows = np.arange(len(status)) if rows is None else rows
    limited = limited_plants(setup.params, plants).take(rows)
    sets = _safe_sets(setup.solver, SafeSetProblem(limited, np.full(len(rows), FIRST_GAP)))
    status[rows] = [_none_found(decided) for decided in sets.decided]
    status[rows[sets.found]] = Status.OK
    _adopt(design, rows[sets.found], limited.take(sets.found), sets.take(sets.found))
    setup.counts.update(safe_sets_designed=len(rows))


# Whether each needs the certified gain, where otherwise the centre's LQR cost serves; and its sets.
_DESIGNS: dict[str, tuple[bool, Callable[[Setup, PlantSet, Design, Codes], None]]] = {
    "level-set": (True, _level_sets),
    "invariant-set": (True, _invariant_sets),
    "largest-set": (False, _largest_sets),
}


def _none_found(decided: bool) -> Status:
    return Status.NO_TERMINAL_SET if decided else Status.UNDECIDED


def _safe_sets(solver: Solver, problem: SafeSetProblem, alone: bool = False) -> SafeSets:
    """If a stack fails, its trials are tried alone, so that only the bad one is lost."""
    sets, count = SafeSets.none(problem), len(problem.gap)
    size = 1 if alone else min(trials_at_once(problem.plant.states), count // solver.workers + 1)
    stacks = [np.arange(start, min(start + size, count)) for start in range(0, count, size)]
    problems = [SafeSetProblem(problem.plant.take(rows), problem.gap[rows]) for rows in stacks]
    for rows, own, found in zip(
        stacks, problems, solver.map(design_safe_sets, problems), strict=True
    ):
        if found is not None or len(rows) > 1:
            sets.put(rows, _safe_sets(solver, own, alone=True) if found is None else found)
    return sets


def _adopt(design: Design, rows: Indices, plant: LimitedPlant, sets: SafeSets) -> None:
    root, F, anchor, tolerance = sets.root, sets.gain, sets.anchor, sets.tolerance
    put([design.K, design.anchor, design.terminal, design.tube_K], rows, [F, anchor, root, F])
    if (moved := design.translation) is None:
        return
    directions = plant.equilibria()[1]
    points = np.pad(np.dstack([anchor, directions]), ((0, 0), (1, 0), (0, 0)))
    points[:, 0, 0] = 1.0
    # The directions are equilibria but for rounding, which the second block of rows takes in.
    rounding = (plant.dynamics @ points - points[:, 1 : 1 + plant.states]) * 1e3
    drift = triangle_of(plant.uncertainty @ points * (1 + 1e-6), rounding)
    loop = closed_loop(F) @ np.linalg.inv(root)
    reach = np.hstack([np.linalg.svdvals(M @ loop)[:, :1] for M, _ in plant.limits])
    scaled = plant.radius / tolerance, drift / tolerance[:, None, None]
    fields = [moved.directions, moved.floor, moved.drift, moved.reach, moved.gap]
    put(fields, rows, [directions, *scaled, np.maximum(reach, 1e-12), sets.gap])
