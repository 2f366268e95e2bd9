"""The Jordan algebra of second-order cones, for a stack of them at once."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxal.maths.linalg import UNROLL_LIMIT, Array, Scalar, Vector

# Points of a stack of second-order cones, v₀ ≥ ‖v₁…‖. With one row they are half-spaces.
Points = Float[Array, "rows cones"]


def scaling(slack: Points, dual: Points) -> tuple[Points, Vector]:
    """Nesterov and Todd's: an axis to `unboost` along, and a size, for each cone."""
    slack_size, dual_size = _hyperbolic_norm(slack), _hyperbolic_norm(dual)
    slack, dual = slack / slack_size[None], dual / dual_size[None]
    axis = (slack + mirror(dual)) / jnp.sqrt(2 + 2 * sum_rows(slack * dual))[None]
    return axis, jnp.sqrt(slack_size / dual_size)


def unboost(axis: Points, points: Points, factor: Vector) -> Points:
    """The hyperbolic rotation that takes `axis` to (1, 0, …), times a factor for each cone."""
    along = sum_rows(mirror(axis) * points)[None]
    moved = points - (points[:1] + along) / (1 + axis[:1]) * axis
    return factor[None] * jnp.where(identity(points) > 0, along, moved)


def exit_rate(point: Points, change: Points) -> Scalar:
    """1 over the longest step along `change` that stays in every cone."""
    size = _hyperbolic_norm(point)
    seen = unboost(point / size[None], change, 1 / size)
    return jnp.max(tail_norm(seen) - seen[0])


def product(a: Points, b: Points) -> Points:
    """The cones' Jordan product."""
    return jnp.where(identity(a) > 0, sum_rows(a * b)[None], a[:1] * b + b[:1] * a)


def quotient(whole: Points, by: Points) -> Points:
    first = (sum_rows(mirror(by) * whole) / _hyperbolic_norm(by) ** 2)[None]
    return jnp.where(identity(by) > 0, first, (whole - first * by) / by[:1])


def _hyperbolic_norm(points: Points) -> Vector:
    tail = tail_norm(points)
    return jnp.sqrt((points[0] - tail) * (points[0] + tail))


def tail_norm(points: Points) -> Vector:
    return jnp.sqrt(sum_rows(points[1:] ** 2))


def sum_rows(points: Array) -> Array:
    if not 0 < len(points) <= UNROLL_LIMIT:
        return jnp.sum(points, axis=0)
    # Written out, the sum fuses with its neighbours.
    return jnp.asarray(functools.reduce(jnp.add, points))


def identity(points: Array) -> Array:
    """(1, 0, …) for each cone."""
    return (jax.lax.broadcasted_iota(int, points.shape, 0) == 0).astype(float)


def mirror(points: Array) -> Array:
    return jnp.where(identity(points) > 0, points, -points)


def inner(left: list[Points], right: list[Points]) -> Scalar:
    return jnp.asarray(sum(jnp.sum(a * b) for a, b in zip(left, right, strict=True)))
