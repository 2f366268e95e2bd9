"""The largest ellipsoid inside the limits that some gain F keeps, whatever the plant and noise.

For a rate ρ, with Z = [Y; F Y] and N the noise's matrix, it maximises det Y subject to

    [ Y − εG − N/(1−ρ)   C Z       0       ]
    [ (C Z)ᵀ             ρY        ZᵀE^-½  ]  ⪰ 0.
    [ 0                  E^-½ Z    εI      ]

Each trial has its own SDPs. The NumPy around them is done for a stack of trials at once.
"""

import functools
import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxal_solvers import lmi
from jaxal_solvers.equilibria import LimitedPlant, anchors
from jaxal_solvers.lmi import Floats
from jaxal_solvers.plant_set import Uncertain, closed_loop, lqr, triangle_of

# The design withstands this much more noise than there is, which leaves the set room to move.
_SPARE_NOISE = 1.02
# Where no limit bounds the set, it ends at about this many times the size of the data.
_WIDEST = 100.0
FIRST_GAP = 0.1  # 1 − ρ
_GAPS = (0.5, 0.25, 0.1, 0.05, 0.025, 0.01, 0.003, 1e-3, 1e-4)
_GAP_FACTOR = 2.5
# Past this many states a solve takes a second or more, so the climb is short and bold.
_SMALL_PLANT = 8
# At smaller gaps the spare noise no longer outweighs the error of a rough solve.
_ROUGH_FROM = 0.02
# A slower rate must promise this much more log det Y for each state.
_WORTHWHILE = 0.03


class SafeSetProblem(NamedTuple):
    plant: LimitedPlant
    gap: Floats  # where the search for 1 − ρ starts


class SafeSets(NamedTuple):
    """‖root (x − x_a)‖ ≤ α is invariant under u = u_a + gain (x − x_a), for noise α · tolerance."""

    found: Floats  # without it, only `decided` means anything
    decided: Floats  # False: a solver failed, so its search proves nothing
    root: Floats
    gain: Floats
    anchor: Floats  # [x_a; u_a]
    tolerance: Floats
    gap: Floats

    @classmethod
    def none(cls, problem: SafeSetProblem) -> "SafeSets":
        (count, size), n = problem.plant.sizes.shape, problem.plant.states
        shapes = (n, n), (size - n, n), (size,), (), ()
        flags = (np.zeros(count, dtype=bool) for _ in range(2))
        return cls(*flags, *(np.zeros((count, *shape)) for shape in shapes))

    def take(self, rows: Floats) -> "SafeSets":
        return SafeSets(*(part[rows] for part in self))

    def put(self, rows: Floats, new: "SafeSets") -> None:
        for part, values in zip(self, new, strict=True):
            part[rows] = values


class _Scaled(NamedTuple):
    """The problem in coordinates where the answer is near the unit ball."""

    plants: Uncertain
    noise: Floats  # its square root, for radius 1
    radius: Floats
    state_limits: list[Floats]
    input_limits: list[Floats]  # on [x; u], since a rate limit involves both
    cap: Floats
    states: Floats  # from the user's coordinates to these
    inputs: Floats


class _Solved(NamedTuple):
    """All NaN where the solver failed."""

    Y: Floats
    L: Floats
    multiplier: Floats
    value: Floats  # det Y^(1/n), or how many times the noise's variance it withstands
    slope: Floats  # of the value's logarithm, against that of 1 − ρ


def trials_at_once(states: int) -> int:
    """For a larger plant the solver takes all the time, and the blocks much memory."""
    return 32 if states <= _SMALL_PLANT else 1


def design_safe_sets(problem: SafeSetProblem) -> SafeSets:
    """Each trial tries its anchors in turn."""
    plant, sets = problem.plant, SafeSets.none(problem)
    places = [anchors(plant.take(row)) for row in range(len(sets.found))]
    decided = np.array([each is not None for each in places])
    for turn in itertools.count():
        tries = {i: at[turn] for i, at in enumerate(places) if at and turn < len(at)}
        rows = np.array([row for row in tries if not sets.found[row]])
        if not len(rows):
            break
        anchor = np.array([tries[row] for row in rows])
        sets.put(rows, _design_at(plant.take(rows), anchor, problem.gap[rows]))
        decided[rows] &= sets.decided[rows]
    return sets._replace(decided=decided | sets.found)


def _design_at(plant: LimitedPlant, anchor: Floats, gap: Floats) -> SafeSets:
    def attempt(
        rows: Floats, coordinates: Floats, gap: Floats, largest: bool = True
    ) -> tuple[SafeSets, _Solved]:
        scaled = _scaled(plant.take(rows), anchor[rows], coordinates)
        solved = _solve(scaled, gap, largest=largest)
        return _checked(scaled, solved, anchor[rows], gap), solved

    first = _first_coordinates(plant, anchor)
    best, solved = attempt(np.arange(len(gap)), first, gap)
    slope = solved.slope
    for row in np.flatnonzero(~best.found)[:, None]:
        # This problem always has a solution, so a solver's failure is told from there being none.
        sturdy, margins = zip(
            *(attempt(row, first[row], np.array([each]), largest=False) for each in _GAPS),
            strict=True,
        )
        values = np.concatenate([each.value for each in margins])
        sturdiest = sturdy[np.argmax(np.nan_to_num(values, nan=-1.0))]
        if sturdiest.found.all():
            grown, solved = attempt(row, sturdiest.root, sturdiest.gap)
            best.put(row, grown if grown.found.all() else sturdiest)
            slope[row] = solved.slope
        best.decided[row] = np.all(values < 1)

    # Climb along the slope that the dual gives, and halve the stride on passing the top.
    climbs, first_stride = (6, 1.0) if plant.states <= _SMALL_PLANT else (2, 1.5)
    stride = np.full(len(gap), first_stride * np.log(_GAP_FACTOR))
    for _ in range(climbs):
        rows = np.flatnonzero(best.found & (np.abs(slope) * stride >= 2 * _WORTHWHILE))
        if not len(rows):
            break
        gap = np.clip(best.gap[rows] * np.exp(np.sign(slope[rows]) * stride[rows]), 1e-5, 0.9)
        tried, solved = attempt(rows, best.root[rows], gap)
        larger = tried.found & (log_size(tried.root) > log_size(best.root[rows]))
        stride[rows] /= np.where(larger & (solved.slope * slope[rows] >= 0), 1, 2)
        best.put(rows[larger], tried.take(larger))
        slope[rows[larger]] = solved.slope[larger]
    return best


def log_size(root: Floats) -> Floats:
    return np.asarray(-np.linalg.slogdet(root)[1])


def _largest_norm(matrices: Iterable[Floats]) -> Floats:
    """For each trial, as a 1 × 1 matrix."""
    return np.asarray(np.max([np.linalg.svdvals(M)[:, :1, None] for M in matrices], axis=0))


def _cap(plant: LimitedPlant, limits: list[Floats]) -> Floats:
    """A row of 1 over the size of the data, scaled up to the limits if those are far wider."""
    sizes = plant.sizes[:, None]
    return np.asarray(np.minimum(_largest_norm(M * sizes for M in limits), 1.0) / sizes)


def _first_coordinates(plant: LimitedPlant, anchor: Floats) -> Floats:
    """Those of the centre's LQR cost, with the limits for weights."""
    n, limits = plant.states, plant.limits_around(anchor)
    limits.append(np.eye(anchor.shape[1]) * _cap(plant, limits) / _WIDEST**0.5)
    weights = np.hstack(limits).mT @ np.hstack(limits)
    K, P = lqr(plant.plants.centre, weights[:, :n, :n], weights[:, n:, n:])
    root = np.linalg.cholesky(P).mT
    loop = closed_loop(K) @ np.linalg.inv(root)
    return np.asarray(root * _largest_norm(M @ loop for M in limits))


def _scaled(plant: LimitedPlant, anchor: Floats, states: Floats) -> _Scaled:
    n, limits, back = plant.states, plant.limits_around(anchor), np.linalg.inv(states)
    on_inputs = [M for M in limits if np.any(M[..., n:])]
    exposed = plant.uncertainty[..., 1 + n :] * _largest_norm([states])
    effects = states @ plant.plants.centre[..., n:], *(M[..., n:] for M in on_inputs)
    inputs = triangle_of(*effects, exposed)
    return _Scaled(
        plant.plants.in_coordinates(states, inputs).balanced(),
        states[..., : plant.outputs],
        plant.noise_at(anchor),
        [M[..., :n] @ back for M in limits if not np.any(M[..., n:])],
        [M @ lmi.block_diagonal(back, np.linalg.inv(inputs)) for M in on_inputs],
        _cap(plant, limits).mT[:, :n] * back / _WIDEST,
        states,
        inputs,
    )


@functools.cache
def _unknowns(states: int, inputs: int, largest: bool) -> tuple[list[Floats], list[Floats]]:
    """1, Y, L, ε and the value; and blocks that keep the value below det Y^(1/n), if `largest`."""
    leaves = 1 << max(states - 1, 1).bit_length()
    extra = (states, *[1] * (leaves - 2)) if largest else ()
    one, Y, multiplier, value, *rest = lmi.unknowns(states, 1, 1, *[1] * (inputs * states), *extra)
    L = np.concatenate(rest[: inputs * states], axis=2).reshape(-1, inputs, states)
    if not largest:
        return [one, Y, L, multiplier, value], [Y]
    # det Y ≥ Π Δᵢᵢ for a triangular Δ in this block, and a tree of 2 × 2 blocks takes their mean.
    triangle, means = np.tril(rest[inputs * states]), rest[inputs * states + 1 :]
    diagonal = [triangle[:, i : i + 1, i : i + 1] for i in range(states)]
    tree = [value, *means, *diagonal, *[value] * (leaves - states)]
    blocks = [np.block([[Y, triangle], [triangle.mT, triangle * np.eye(states)]])]
    for node in range(leaves - 1):
        blocks.append(
            np.block([[tree[2 * node + 1], tree[node]], [tree[node], tree[2 * node + 2]]])
        )
    return [one, Y, L, multiplier, value], blocks


def _solve(scaled: _Scaled, gap: Floats, *, largest: bool) -> _Solved:
    """The largest set, or else the one that withstands the most noise.

    A block has an axis for the trials, and then one for 1 and the unknowns.
    """
    (count, n, _), m = scaled.states.shape, scaled.inputs.shape[1]
    (one, Y, L, multiplier, value), shared = _unknowns(n, m, largest)
    centre, whitener, G = (part[:, None] for part in scaled.plants)
    variance = (_SPARE_NOISE * scaled.radius) ** 2 / gap
    noise = variance[:, None, None] * scaled.noise @ scaled.noise.mT
    unit = np.ones(count) if largest else np.linalg.trace(noise)
    noise = (noise / unit[:, None, None])[:, None] * (one if largest else value)

    Z = np.concatenate([Y, L], axis=1)
    main = lmi.with_corner(
        lmi.block_diagonal(Y - multiplier * G - noise, multiplier * np.eye(n + m)),
        np.concatenate([centre, whitener], axis=2) @ Z,
        (1 - gap)[:, None, None, None] * Y,
    )
    cap = np.sum(Y * (scaled.cap.mT @ scaled.cap / n)[:, None], axis=(2, 3), keepdims=True)
    blocks = [main, one - cap]
    for M in scaled.state_limits:
        blocks.append(one * np.eye(M.shape[1]) - M[:, None] @ Y @ M[:, None].mT)
    for M in scaled.input_limits:
        blocks.append(lmi.with_corner(one * np.eye(M.shape[1]), M[:, None] @ Z, Y))

    values, duals = np.full((count, len(one)), np.nan), np.full_like(main[:, 0], np.nan)
    for row in range(count):
        own, rough = [block[row] for block in blocks], largest and gap[row] >= _ROUGH_FROM
        if point := lmi.maximise(value[1:, 0, 0], own + shared, rough=rough):
            values[row], duals[row] = np.append(1.0, point.values), point.duals[0]
    Y, L, multiplier, value, noise = (
        np.sum(values[:, :, None, None] * part, axis=1) for part in (Y, L, multiplier, value, noise)
    )
    rise = np.sum(duals[:, :n, :n] * noise, axis=(1, 2))
    rise -= gap * np.sum(duals[:, -n:, -n:] * Y, axis=(1, 2))
    slope = rise / np.maximum(value[:, 0, 0], 1e-300)
    return _Solved(Y, L, multiplier[:, 0, 0], value[:, 0, 0] / unit, slope)


def _checked(scaled: _Scaled, solved: _Solved, anchor: Floats, gap: Floats) -> SafeSets:
    """Draw each set strictly inside the limits. It is found if it withstands the noise."""
    Y, usable = _definite(np.nan_to_num(solved.Y), 0.0)
    usable &= solved.multiplier > 0
    F, shape = np.linalg.solve(Y, np.nan_to_num(solved.L).mT).mT, np.linalg.cholesky(Y)
    limits = [*scaled.state_limits, *(M @ closed_loop(F) for M in scaled.input_limits)]
    excess = np.maximum(_largest_norm(M @ shape for M in limits), 1.0) * (1 + 1e-9)
    shape = shape / excess
    root, loop, plants = np.linalg.inv(shape), closed_loop(F) @ shape, scaled.plants
    closed = Uncertain(
        root @ plants.centre @ loop, plants.whitener @ loop, root @ plants.G @ root.mT
    )
    multiplier = np.where(usable, solved.multiplier, 1.0)[:, None, None] / excess**2
    tolerance = _tolerance(closed, root @ scaled.noise, gap, multiplier)
    found = usable & (tolerance > scaled.radius * (1 + 1e-4))
    gain = np.linalg.solve(scaled.inputs, F @ scaled.states)
    return SafeSets(found, found.copy(), root @ scaled.states, gain, anchor, tolerance, gap.copy())


def _tolerance(closed: Uncertain, noise: Floats, gap: Floats, multiplier: Floats) -> Floats:
    """The largest radius for which some ρ and ε near the solver's prove the unit ball invariant."""
    unit, felt = np.eye(noise.shape[1]), closed.whitener.mT @ closed.whitener
    balanced = np.sqrt(_largest_norm([felt]) / _largest_norm([closed.G]))
    # A grid of the two, in front of the trials' axis.
    g = np.multiply.outer([0.5, 0.9, 0.99, 1.0, 1.5, 2.5, 4.0], gap)[:, None, :, None, None]
    e = np.stack([multiplier, 1.001 * multiplier, balanced / 2, balanced, 2 * balanced])
    inner, valid = _definite((1 - g) * unit - felt / e, 1e-12)
    room = unit - e * closed.G - closed.centre @ np.linalg.inv(inner) @ closed.centre.mT
    room, roomy = _definite(room, 1e-12)
    strain = np.linalg.eigvalsh(noise.mT @ np.linalg.inv(room) @ noise)[..., -1]
    return np.asarray(
        np.sqrt(np.max(g[..., 0, 0] / strain, (0, 1), initial=0, where=valid & roomy))
    )


def _definite(symmetric: Floats, margin: float) -> tuple[Floats, Floats]:
    """The matrices, with I for any whose eigenvalues do not exceed `margin`; and which do."""
    kept = np.linalg.eigvalsh(symmetric)[..., 0] > margin
    return np.where(kept[..., None, None], symmetric, np.eye(symmetric.shape[-1])), kept
