"""Nominal plans: the one that ignores the limits, and the check that every plan must pass."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxal.maths.control.limits import usage
from jaxal.maths.control.tube import Bound, Tube
from jaxal.maths.linalg import Flag, Matrix, Vector, invert


class Plan(NamedTuple):
    x: Float[Array, "horizon states"]  # x̄₀ … x̄_{N−1}
    u: Float[Array, "horizon inputs"]
    K: Matrix  # the feedback that its tube assumed


class Checked(NamedTuple):
    plan: Plan
    inputs_hold: Flag
    holds: Flag  # every limit, with the tube around it


def check_plan(tube: Tube, x: Vector, inputs: Matrix) -> Checked:
    """Rebuild the states and the least error bounds from the inputs alone, and test the limits."""
    horizon = len(inputs)

    def step(
        carry: tuple[Vector, Vector], u: Vector
    ) -> tuple[tuple[Vector, Vector], tuple[Vector, Flag, Flag]]:
        # `added` holds the bounds s, newest first.
        state, added = carry
        sample = jnp.concatenate([jnp.ones(1), state, u])
        newest = tube.floor + jnp.linalg.norm(tube.exposure @ sample) + tube.growth @ added
        after = (tube.dynamics @ sample, jnp.append(newest, added[:-1]))
        return after, (state, _within(tube.input, u, added), _within(tube.state, *after))

    end, path = jax.lax.scan(step, (x, jnp.zeros(horizon)), inputs)
    states, inputs_hold, states_hold = path
    usable = jnp.all(inputs_hold) & jnp.all(jnp.isfinite(inputs))
    holds = usable & jnp.all(states_hold) & _within(tube.terminal, *end)
    return Checked(Plan(states, inputs, tube.K), usable, holds)


def free_plan(tube: Tube, P: Matrix, x: Vector, reference: Matrix, Q: Matrix, R: Matrix) -> Checked:
    """The best plan with no limits. If it keeps them anyway it is the MPC's own optimum."""
    states = len(x)
    drift, A, B = jnp.split(tube.dynamics, [1, 1 + states], axis=1)
    drift = drift[:, 0]

    def backward(
        value: tuple[Matrix, Vector], target: Vector
    ) -> tuple[tuple[Matrix, Vector], tuple[Matrix, Vector]]:
        # The cost to go is xᵀ curvature x + 2 slopeᵀ x.
        curvature, slope = value
        slope += curvature @ drift
        response = -invert(R + B.T @ curvature @ B).matrix @ B.T
        gain, push = response @ curvature @ A, response @ slope
        closed = A + B @ gain
        curvature = Q + gain.T @ R @ gain + closed.T @ curvature @ closed
        return (curvature, closed.T @ slope - Q @ target), (gain, push)

    def forward(state: Vector, law: tuple[Matrix, Vector]) -> tuple[Vector, Vector]:
        u = law[0] @ state + law[1]
        return drift + A @ state + B @ u, u

    laws = jax.lax.scan(backward, (P, -P @ reference[-1]), reference[:-1], reverse=True)[1]
    return check_plan(tube, x, jax.lax.scan(forward, x, laws)[1])


def _within(bound: Bound, vector: Vector, added: Vector) -> Flag:
    return jnp.all(usage(bound.matrix, vector) + bound.spread @ added <= 1)
