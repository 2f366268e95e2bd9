"""Posing a cone program. Each quantity is an affine map of [1; unknowns], in its last axis."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxal.maths.cone_solver import Program, solve_cones
from jaxal.maths.linalg import Array, Flag, Vector

Cones = Float[Array, "steps groups rows columns"]
PerStep = Float[Array, "steps rows columns"]

# Limits are drawn in by this share, so that the solver's tolerance cannot carry a plan past them.
BACK_OFF = 1e-6
# This many rows of zeros cost less than a stack of their own for the half-spaces.
_CHEAP_PADDING = 64


def unknowns(*shapes: tuple[int, ...]) -> list[Array]:
    """The constant 1, then an array of unknowns of each shape."""
    ends = np.cumsum([1, *(np.prod(shape, dtype=int) for shape in shapes)])
    parts = zip(np.split(np.eye(ends[-1]), ends[:-1]), ((), *shapes), strict=True)
    return [jnp.asarray(part.reshape(*shape, ends[-1])) for part, shape in parts]


def constant(values: Array, one: Vector) -> Array:
    return jnp.tensordot(values, one, 0)


def norm_cones(bound: PerStep, vectors: Cones) -> Cones:
    """‖vectors‖ ≤ bound, at each step and for each group."""
    return jnp.concatenate([bound[:, :, None], vectors], axis=2)


def only_at(steps: Bool[Array, " steps"], cones: Cones) -> Cones:
    """At the other steps the cones ask for nothing."""
    idle = np.zeros(cones.shape[2:])
    idle[0, 0] = 1.0
    return jnp.where(steps[:, None, None, None], cones, idle[None, None])


def normalised(cones: list[Cones], weights: Vector, price: Vector) -> tuple[Program, Vector]:
    """The program in unknowns that move the cones by about 1, and the size of each of those.

    It minimises ½ Σ weights z² + price · z. Both have an entry for the constant too, and the first
    unknown gives the cost its unit.
    """
    flat = [c.reshape(-1, *c.shape[2:]).swapaxes(0, 1) for c in cones if c.size]
    # Each further stack would be compiled anew, so round cones are padded to one height.
    height = max(map(len, flat))
    half_spaces = [c for c in flat if len(c) == 1]
    if (height - 1) * sum(c.shape[1] for c in half_spaces) <= _CHEAP_PADDING:
        half_spaces = []
    round_ones = [
        jnp.pad(c, ((0, height - len(c)), (0, 0), (0, 0)))
        for c in flat
        if len(c) > 1 or not half_spaces
    ]
    stacks = [jnp.concatenate(group, axis=1) for group in (half_spaces, round_ones) if group]
    effects = jnp.sqrt(sum(jnp.sum(stack**2, axis=(0, 1)) for stack in stacks))
    used = effects > 0
    sizes = jnp.append(1.0, jnp.where(used, 1 / effects, 0.0)[1:])
    weights, price = weights * sizes**2, price * sizes
    unit = jnp.where(weights[1] > 0, weights[1], 1.0)
    program = Program(
        jnp.where(used, weights / unit, 1.0)[1:],
        price[1:] / unit,
        tuple(stack * sizes[None, None] for stack in stacks),
    )
    return program, sizes


def least_norm(cones: list[Cones], one: Vector, wanted: Flag) -> Vector:
    """[1; z] for the shortest z within the cones; z = 0 if the solver finds none."""
    program, sizes = normalised(cones, 1 - one, 0 * one)
    solution = solve_cones(program, wanted)
    return sizes * jnp.append(1.0, jnp.where(wanted & solution.converged, solution.values, 0.0))
