"""Choosing exploring inputs, one step at a time: the active design and the three baselines.

A sample is h = [known; u], where `known` is the state, after a leading 1 if there is an offset.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxal.maths.explore.input_sets import InputSet
from jaxal.maths.explore.maximise import Maximiser, maximise
from jaxal.maths.linalg import Flag, Matrix, Scalar, Vector

# A sample is new if more than this share of its length lies outside the kept samples' span.
_NOVELTY = 1e-10


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Strategy:
    inputs: InputSet
    maximiser: Maximiser
    rate: ArrayLike  # ε: a kept sample must multiply the volume bound by less than this
    method: str = dataclasses.field(metadata={"static": True})
    states: int = dataclasses.field(metadata={"static": True})


class Design(NamedTuple):
    """What the active design remembers of the samples it kept."""

    unseen: Matrix  # projects away from their span
    whitener: Matrix  # F with FᵀF = (HΛHᵀ)⁻¹; during formation the pseudo-inverse of H
    total_weight: Scalar  # tr Λ; during formation the number of samples

    @property
    def forming(self) -> Flag:
        return self.total_weight < len(self.unseen)


def init(sample_size: int) -> Design:
    parts: Any = np.eye(sample_size), np.zeros((sample_size, sample_size)), np.float64(0)
    return Design(*parts)


def propose(strategy: Strategy, design: Design, known: Vector, step: Array, key: Array) -> Vector:
    """The input to apply at this step, counted from 0."""
    inputs, key = strategy.inputs, jax.random.fold_in(key, step)
    if strategy.method == "id-alpha-pe":
        period, impulses = strategy.states + 1, jnp.asarray(inputs.impulses)
        impulse = impulses[step // period % len(impulses)]
        return jnp.where(step % period == period - 1, impulse, inputs.rest)
    if strategy.method == "prbs":
        return inputs.to_input(inputs.extreme(key))
    # This is all of id-pe. The inputs that fail to raise the rank of H are either all of them or
    # a set of no volume, so drawing again would never change anything.
    random = inputs.sample(key)
    if strategy.method == "id-pe":
        return inputs.to_input(random)

    root = jnp.where(design.forming, design.unseen, design.whitener)
    best, value = best_input(root, known, inputs, strategy.maximiser, jax.random.fold_in(key, 2))
    kept = _weight(strategy, design, value, known @ known) > 0
    return inputs.to_input(jnp.where(kept, best, random))


def best_input(
    root: Matrix, known: Vector, inputs: InputSet, maximiser: Maximiser, key: Array
) -> tuple[Vector, Scalar]:
    """The point of the input set that maximises ‖root h‖², and that value."""
    middle = jnp.concatenate([known, jnp.asarray(inputs.centre)])
    reach = root[:, len(known) :] @ jnp.asarray(inputs.axes)
    return maximise(root @ middle, reach, inputs, maximiser, key)


def observe(strategy: Strategy, design: Design, sample: Vector) -> tuple[Design, Scalar]:
    """Take in the sample that was really applied. Returns its weight too: 0 if it is not kept."""
    if strategy.method != "active":
        return design, jnp.array(1.0)
    # Projecting twice keeps the span orthogonal when little of the sample is new.
    novel = design.unseen @ (design.unseen @ sample)
    whitened = design.whitener @ sample
    value = jnp.where(design.forming, novel @ novel, whitened @ whitened)
    weight = _weight(strategy, design, value, sample @ sample)

    # Formation adds a row to the pseudo-inverse; contraction is a square-root rank-one update.
    share = jnp.where(weight > 0, 1 / value, 0.0)
    new_row = jnp.where(jnp.arange(len(sample)) == design.total_weight.astype(int), 1.0, 0.0)
    shrink = 1 - 1 / jnp.sqrt(1 + weight * value)
    left = jnp.where(design.forming, whitened - new_row, shrink * whitened)
    right = share * jnp.where(design.forming, novel, whitened @ design.whitener)
    return Design(
        design.unseen - jnp.outer(jnp.where(design.forming, novel, 0.0), right),
        design.whitener - jnp.outer(left, right),
        design.total_weight + weight,
    ), weight


def _weight(strategy: Strategy, design: Design, value: Scalar, squared_length: Scalar) -> Scalar:
    """The weight of a sample whose objective hᵀMh is `value`."""
    size, total = len(design.unseen), design.total_weight
    best = (total * value - size) / ((size - 1) * value)
    # The ratio of the volume bounds after and before, to the power 2 / n_x.
    ratio = (1 + best / total) ** size / (1 + best * value)
    contracts = (best > 0) & (ratio < jnp.asarray(strategy.rate) ** (2 / strategy.states))
    return jnp.where(
        design.forming,
        jnp.where(value > _NOVELTY**2 * squared_length, 1.0, 0.0),
        jnp.where(contracts, best, 0.0),
    )
