"""The targets of `set-point`: the states and inputs that follow a reference.

For each row r of the reference, the steady target is the equilibrium nearest to r:

    minimise ‖x − r‖²_Q   subject to   x = A x + B u + drift,   within the limits.

The drift includes a running mean of the prediction error, which removes steady error (offset-free
MPC; Pannocchia and Rawlings, 2003). A reference that moves by Δ in a step is followed by the
equilibrium for drift − Δ, which is exact for any trajectory of the model.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxal.maths import cones
from jaxal.maths.constraints import Constraints, Groups
from jaxal.maths.control.parameters import Parameters
from jaxal.maths.fused import fused
from jaxal.maths.gate import Gate
from jaxal.maths.linalg import (
    UNROLL_LIMIT,
    Array,
    Flag,
    Matrix,
    Scalar,
    Vector,
    eigh,
    inverse_root,
    project_columns,
    solve_upper,
)

# Among equilibria that are equally near, the input's cost chooses. It is too small to do more.
_TIE_BREAK = 1e-9
# The share of each step's prediction error that goes into the quick and the slow mean.
_QUICK, _SLOW = 0.2, 0.02
# A direction of the inputs is nearly redundant once it costs this many times the cheapest.
_REDUNDANT = 10.0
_DEVIATIONS = 3.0


class Bias(NamedTuple):
    """Running moments of the centre's prediction error."""

    mean: Vector
    slow_mean: Vector
    covariance: Matrix


class Equilibria(NamedTuple):
    """Under a constant drift, the one nearest to a point p is nearest @ p + response @ drift."""

    nearest: Matrix
    response: Matrix
    directions: Matrix  # along which they lie; orthonormal in Q
    excess: Matrix  # per unit of bias, the move along each direction that R does not justify


def updated_bias(bias: Bias, error: Vector, largest: Scalar) -> Bias:
    """An error that is further than `largest` from the mean counts as that far."""
    change = error - bias.mean
    change = change / jnp.maximum(jnp.linalg.norm(change) / largest, 1.0)
    change = jnp.where(jnp.isfinite(change), change, 0.0)
    return Bias(
        bias.mean + _QUICK * change,
        bias.slow_mean + _SLOW * (bias.mean + change - bias.slow_mean),
        bias.covariance + 2 * _SLOW * (jnp.outer(change, change) - bias.covariance),
    )


def equilibria_of(A: Matrix, B: Matrix, K: Matrix, params: Parameters) -> Equilibria:
    """A stabilising K makes I − A − BK regular, even for a plant that integrates."""
    (states, inputs), Q, R = B.shape, params.Q, params.R
    unit = jnp.eye(states)
    triangle = project_columns(jnp.hstack([unit - A - B @ K, unit]), states).triangle
    response = jnp.vstack([unit, K]) @ solve_upper(triangle[:, :states], triangle[:, states:])
    directions = response @ B + jnp.eye(states + inputs, inputs, -states)
    x, u = jnp.split(directions, [states])
    # Where no equilibrium needs any input, the first step's effect gives the inputs their unit.
    effort = jnp.trace(u.T @ R @ u) + jnp.trace(R)
    metric = jax.scipy.linalg.block_diag(Q, _TIE_BREAK * jnp.trace(x.T @ Q @ x) / effort * R)
    directions = directions @ inverse_root(directions.T @ metric @ directions)
    nearest = directions @ (directions.T @ metric)
    response = response - nearest @ response
    learned = response[states:, : params.frame.regressors.outputs]
    if inputs == 1:
        return Equilibria(nearest, response, directions, 0 * learned)
    # Along a direction whose inputs cost ρ, weighing R gives up the share ρ / (1 + ρ) of a move.
    costs, axes = eigh(directions[states:].T @ R @ directions[states:])
    directions, dear = directions @ axes, jnp.maximum(costs - _REDUNDANT * jnp.abs(costs[0]), 0.0)
    shares = jnp.where(dear > 0, dear / (1 + dear) / costs, 0.0)
    excess = shares[:, None] * (directions[states:].T @ R @ learned)
    return Equilibria(nearest, response, directions, excess)


def targets_for(
    equilibria: Equilibria,
    wanted: Matrix,
    drift: Matrix,
    bias: Bias,
    margins: Groups,
    params: Parameters,
    gate: Gate,
) -> tuple[Matrix, Flag]:
    """A row [x; u] for each row of `wanted`, and whether the limits hold the first one back.

    `drift` has a row for each, with the bias in it. Each usage must leave its share of `margins`.
    """
    limits, states = params.constraints, len(params.Q)
    free = wanted @ equilibria.nearest.T + drift @ equilibria.response.T
    free = free - (equilibria.directions @ _amplified_noise(equilibria.excess, bias))[None]
    # A model that no gain stabilises may have no equilibrium.
    sound = jnp.all(jnp.isfinite(free))
    free = jnp.where(sound, free, wanted)
    steady: Matrix = free
    limited = jax.vmap(lambda point: jnp.any(limits.usage(point) + margins > 1))(free)
    if limits.groups:
        arguments = free, limited, equilibria.directions, margins, limits
        limit = fused(_limit_all, free.shape[1] <= UNROLL_LIMIT)
        steady = gate(jnp.any(limited), limit, arguments, steady, iterative=True)
    # A state with no weight has no reference of its own, so it moves as its equilibrium does.
    own = jnp.where((jnp.diag(params.Q) > 0)[None], (wanted - free)[:, :states], 0.0)
    moving = _velocities(steady[:, :states] + own, params.Q) @ equilibria.response.T
    return steady - jnp.where(sound, moving, 0.0), limited[0]


def _amplified_noise(excess: Matrix, bias: Bias) -> Vector:
    """The part of the excess that noise alone could explain.

    Nearly redundant inputs need large moves to cancel a small bias. Those moves are made in full
    for a bias that stands out from the noise, so it still leaves no steady error.
    """
    variance = _DEVIATIONS**2 * jnp.sum((excess @ bias.covariance) * excess, axis=1)

    def chance(mean: Vector, gain: float) -> Vector:
        return jnp.minimum(variance * gain / (2 - gain) / (mean**2 + 1e-300), 1.0)

    quick, slow = excess @ bias.mean, excess @ bias.slow_mean
    return chance(quick, _QUICK) * (quick - (1 - chance(slow, _SLOW)) * slow)


def _velocities(path: Matrix, Q: Matrix) -> Matrix:
    """The change after each row. A jump between two set points is no motion to be followed."""
    changes = jnp.diff(path, axis=0)
    sizes = jnp.pad(jnp.sqrt(jnp.abs(jnp.sum((changes @ Q) * changes, axis=1))), 1)
    smooth = 3 * jnp.maximum(sizes[:-2], sizes[2:]) / (sizes[1:-1] + 1e-300)
    changes = changes * jnp.minimum(smooth, 1.0)[:, None]
    return jnp.vstack([changes, changes[-1:]])


def _limit_all(
    free: Matrix, limited: Array, directions: Matrix, margins: Groups, limits: Constraints
) -> Matrix:
    states, groups = limits.state.F.shape[1], limits.state.groups
    one, moves = cones.unknowns((directions.shape[1],))
    tightened = cones.constant(margins, one)[None]

    def limit(point: Vector, wanted: Flag) -> Vector:
        moved = (cones.constant(point, one) + directions @ moves)[None]
        within = limits.state.cones(moved[:, :states], tightened[:, :groups], one)
        within += limits.input.cones(moved, tightened[:, groups:], one)
        return moved[0] @ cones.least_norm(within, one, wanted)

    # Neighbouring rows of a reference are mostly the same, and then share one solve.
    def in_turn(
        last: tuple[Vector, Vector], row: tuple[Vector, Flag]
    ) -> tuple[tuple[Vector, Vector], Vector]:
        repeated = jnp.all(row[0] == last[0])
        found = jnp.where(repeated, last[1], limit(row[0], row[1] & ~repeated))
        return (row[0], found), found

    return jax.lax.scan(in_turn, (jnp.nan * free[0], free[0]), (free, limited))[1]
