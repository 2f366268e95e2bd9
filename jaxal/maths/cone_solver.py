"""A dense interior-point method for small cone programs, written to run under vmap.

It is Mehrotra's predictor and corrector, repeated, with Nesterov–Todd scaling and a cold start.
Its answer proves nothing: callers check the plan that it stands for.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxal.maths.cone_algebra import (
    Points,
    exit_rate,
    identity,
    inner,
    mirror,
    product,
    quotient,
    scaling,
    sum_rows,
    tail_norm,
    unboost,
)
from jaxal.maths.fused import FUSE_LIMIT, fused, gram, inverse_root, rowwise
from jaxal.maths.gate import select
from jaxal.maths.linalg import Array, Flag, Scalar, Vector

_MOST_ITERATIONS = 40
_GAP, _INFEASIBILITY, _STATIONARITY = 1e-6, 3e-7, 1e-4
# An iterate that rounding stopped this many times short of those is still used.
_NEARLY = 100.0
_STEP_SHARE = 0.995
# Each reuses the factorisation, and takes the last one's second-order term.
_CORRECTORS = 3
_FIRST_DEPTH = 0.3
# A certificate of infeasibility must rule out every point up to this size.
_SANE_SIZE = 1e4


class Program(NamedTuple):
    """Minimise ½ Σ weights z² + price · z, with `stack @ [1; z]` in the cones, for each stack."""

    weights: Vector
    price: Vector
    stacks: tuple[Float[Array, "rows cones columns"], ...]


class Solution(NamedTuple):
    values: Vector
    converged: Flag
    infeasible: Flag  # by a Farkas certificate
    iterations: Array


class _Iterate(NamedTuple):
    z: Vector
    slacks: list[Points]
    duals: list[Points]


class _Assessed(NamedTuple):
    iterate: _Iterate
    residual: Vector  # of stationarity
    misses: list[Points]  # of the slacks
    error: Scalar  # in tolerances
    infeasible: Flag


class _Direction(NamedTuple):
    dz: Vector
    ds: list[Points]  # of the slacks and the duals, in scaled coordinates
    dy: list[Points]
    rate: Scalar  # 1 over the longest step within the cones
    centring: Scalar
    tries: Array


class _Progress(NamedTuple):
    last: _Assessed
    best: Vector
    least_error: Scalar
    iterations: Array


def solve_cones(program: Program, wanted: Flag) -> Solution:
    """A program that is not `wanted` holds up no others."""
    return fused(_solve, len(program.weights) <= FUSE_LIMIT)(program, wanted)


def _solve(program: Program, wanted: Flag) -> Solution:
    weights, price, stacks = program
    constants, maps = [s[..., 0] for s in stacks], [s[..., 1:] for s in stacks]
    forms = list(map(_forms, maps))

    def assess(iterate: _Iterate) -> _Assessed:
        z, slacks, duals = iterate
        pull, gradient = _pull(maps, duals), weights * z + price
        misses = [c + _image(A, z) - s for c, A, s in zip(constants, maps, slacks, strict=True)]
        errors = [
            inner(slacks, duals) / (_GAP * (0.01 + weights @ z**2)),
            jnp.max(jnp.abs(gradient - pull) / (1 + jnp.abs(gradient))) / _STATIONARITY,
            *(jnp.max(jnp.abs(miss)) / _INFEASIBILITY for miss in misses),
        ]
        error = functools.reduce(jnp.maximum, errors)
        infeasible = _SANE_SIZE * jnp.linalg.norm(pull) < -inner(constants, duals)
        return _Assessed(iterate, gradient - pull, misses, error, infeasible)

    def running(now: _Progress) -> Flag:
        unsettled = (now.last.error > 1) & ~now.last.infeasible
        return wanted & unsettled & (now.iterations < _MOST_ITERATIONS)

    def advance(now: _Progress) -> _Progress:
        new = assess(_newton_step(weights, maps, forms, now.last))
        best = jnp.where(new.error < now.least_error, new.iterate.z, now.best)
        return _Progress(new, best, jnp.fmin(new.error, now.least_error), now.iterations + 1)

    start, unknown = _first_iterate(price, constants, maps), jnp.array(jnp.inf)
    first = _Progress(assess(start)._replace(error=unknown), start.z, unknown, jnp.array(0))
    end = jax.lax.while_loop(running, advance, first)
    return Solution(end.best, end.least_error < _NEARLY, end.last.infeasible, end.iterations)


def _first_iterate(price: Vector, constants: list[Points], maps: list[Array]) -> _Iterate:
    def lifted(c: Points) -> Points:
        return c + identity(c) * jnp.maximum(_FIRST_DEPTH + tail_norm(c) - c[0], 0.0)[None]

    def paid(A: Array) -> Vector:
        """A cone that only bounds priced unknowns starts with the dual that meets their price."""
        share = jnp.maximum(A[0] @ price, 0.0) / jnp.maximum(jnp.sum(A[0] ** 2, axis=1), 1e-300)
        return jnp.where(jnp.any((A != 0) & (price == 0)[None, None], axis=(0, 2)), 0.0, share)

    slacks = list(map(lifted, constants))
    size = functools.reduce(jnp.maximum, [jnp.max(s[0]) for s in slacks])
    duals = [identity(c) * (size + paid(A))[None] for c, A in zip(constants, maps, strict=True)]
    return _Iterate(jnp.zeros_like(price), slacks, duals)


def _newton_step(
    weights: Vector, maps: list[Array], forms: list[Array | None], last: _Assessed
) -> _Iterate:
    """In scaled coordinates the slacks and the duals are one point, `meeting`."""
    now, residual, misses = last.iterate, last.residual, last.misses
    axes, sizes = zip(*map(scaling, now.slacks, now.duals), strict=True)

    def scaled(stacks: list[Points]) -> list[Points]:
        return [unboost(w, v, 1 / size) for w, size, v in zip(axes, sizes, stacks, strict=True)]

    meeting, scaled_misses = scaled(now.slacks), scaled(misses)
    normal = jnp.diag(weights) + sum(map(_curvature, maps, forms, axes, sizes))
    root = inverse_root(normal * (1 + 1e-14 * jnp.eye(len(weights))))
    gap = inner(meeting, meeting) / sum(point.shape[1] for point in meeting)

    def correct(before: _Direction) -> _Direction:
        """From no direction at all, this gives the predictor."""
        aims = [
            quotient(before.centring * identity(point) - product(s, y), point) - point
            for point, s, y in zip(meeting, before.ds, before.dy, strict=True)
        ]
        right = scaled([aim - miss for aim, miss in zip(aims, scaled_misses, strict=True)])
        dz = root @ ((_pull(maps, right) - residual) @ root)
        ds = scaled([_image(A, dz) + miss for A, miss in zip(maps, misses, strict=True)])
        dy = [aim - s for aim, s in zip(aims, ds, strict=True)]
        rate = functools.reduce(jnp.maximum, map(exit_rate, meeting + meeting, ds + dy))
        centring = gap * (1 - 1 / jnp.maximum(rate, 1.0)) ** 3
        centring = jnp.where(before.tries == 0, centring, before.centring)
        new = _Direction(dz, ds, dy, rate, centring, before.tries + 1)
        no_shorter = (before.tries < 2) | (rate <= jnp.maximum(before.rate, 1.0))
        return select(no_shorter, new, before._replace(tries=jnp.array(_CORRECTORS + 1)))

    zeros: list[Points] = [jnp.zeros_like(point) for point in meeting]
    none = _Direction(jnp.zeros_like(weights), zeros, zeros, 0 * gap, 0 * gap, jnp.array(0))
    found = jax.lax.while_loop(lambda each: each.tries <= _CORRECTORS, correct, none)
    ds = [unboost(mirror(w), s, size) for w, size, s in zip(axes, sizes, found.ds, strict=True)]
    change = _Iterate(found.dz, ds, scaled(found.dy))
    step = 1 / jnp.maximum(found.rate / _STEP_SHARE, 1.0)
    moved: _Iterate = jax.tree.map(lambda a, d: a + step * d, now, change)
    return moved


def _image(A: Array, z: Vector) -> Points:
    return (A.reshape(-1, len(z)) @ z).reshape(A.shape[:2])


def _pull(maps: list[Array], duals: list[Points]) -> Vector:
    """Σ Aᵀ y."""
    pulls = (y.ravel() @ A.reshape(y.size, -1) for y, A in zip(duals, maps, strict=True))
    return jnp.asarray(sum(pulls))


def _forms(A: Array) -> Array | None:
    """AᵀJA for each cone, where J = diag(1, −1, …). None if they would not pay for their room."""
    if len(A) == 1 or A.shape[2] > FUSE_LIMIT:
        return None
    forms = rowwise(lambda a: sum_rows(mirror(a)[:, :, None] * a[:, None]), A.swapaxes(0, 1))
    return forms.reshape(len(forms), -1)


def _curvature(A: Array, forms: Array | None, axis: Points, size: Vector) -> Array:
    """AᵀW⁻²A for the scaling W. W⁻² = (2 Jw wᵀJ − J) / size², so only one row a cone is new."""
    along = gram(sum_rows((mirror(axis) / size[None])[..., None] * A))
    if forms is not None:
        return 2 * along - (size**-2 @ forms).reshape(along.shape)
    if len(A) == 1:
        return along
    signed = (mirror(A) / size[None, :, None] ** 2).reshape(-1, len(along))
    return 2 * along - signed.T @ A.reshape(signed.shape)
