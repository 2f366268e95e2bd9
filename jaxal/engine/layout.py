"""`vmap` with the trials along the last axis of every intermediate array.

`jax.vmap` puts the trial axis first, so the innermost loop of each kernel runs over four or six
matrix entries and cannot fill a vector register. Here the vmapped function is traced, then
replayed with the axes of every array reversed and small contractions written out as sums.
Only the layout changes: a primitive with no rule below runs as it is, between two transposes.

Left alone, XLA fuses such sums into each of their readers and computes them many times over, so
a result that is read more than once is stored behind a barrier.
"""

import collections
import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

_WRITTEN_OUT_LIMIT = 32
# Operations per entry: up to this many are cheaper to repeat than to store and read back.
_WORTH_REPEATING = 3
_SUM_COST = 8
_JOINS = ("concatenate", "stack", "pad")

# XLA's CPU pipeline drops barriers before it fuses, unless told not to. Its older loop emitter
# compiles these kernels in half the time. Chunks keep the cores busy, so a loop is not split up.
CPU_COMPILER_OPTIONS = {
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
    "xla_cpu_use_fusion_emitters": False,
}

_ELEMENTWISE = frozenset(
    """abs add and bitcast_convert_type ceil clamp convert_element_type div eq erf_inv exp floor
    ge gt integer_pow is_finite le log log1p lt max min mul ne neg not or pow rem rsqrt select_n
    shift_left shift_right_logical sign sqrt square stop_gradient sub xor""".split()  # noqa: SIM905
)
_REDUCTIONS: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_sum": operator.add,
    "reduce_max": jnp.maximum,
    "reduce_min": jnp.minimum,
    "reduce_and": operator.and_,
    "reduce_or": operator.or_,
}
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}


def vmap_trials_last(function: Callable[..., Any], in_axes: Any) -> Callable[..., Any]:
    """Return what `jax.vmap(function, in_axes)` returns, computed in the faster layout."""

    def batched(*arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(jax.vmap(function, in_axes), return_shape=True)(*arguments)
        outputs = _run(traced, [_reverse(leaf) for leaf in jax.tree.leaves(arguments)])
        return jax.tree.unflatten(jax.tree.structure(shapes), [_reverse(out) for out in outputs])

    return batched


def _reverse(array: Any) -> Any:
    return jnp.transpose(array) if jnp.ndim(array) > 1 else array


@dataclasses.dataclass
class _Value:
    """A reversed array, and the arithmetic that XLA would repeat for each reader of an entry."""

    array: Any
    cost: int = 0

    def store(self, above: int) -> None:
        if self.cost > above:
            self.array, self.cost = lax.optimization_barrier(self.array), 0


def _run(traced: core.ClosedJaxpr, arrays: Sequence[Any]) -> list[Any]:
    return [value.array for value in _replay(traced, [_Value(array) for array in arrays])]


def _replay(traced: core.ClosedJaxpr, arguments: Sequence[_Value]) -> list[_Value]:
    jaxpr = traced.jaxpr
    readers = collections.Counter(
        variable
        for variables in (jaxpr.outvars, *(equation.invars for equation in jaxpr.eqns))
        for variable in {v for v in variables if isinstance(v, core.Var)}
    )
    values: dict[core.Var, _Value] = {}

    def write(variables: Sequence[core.Var], results: Sequence[_Value]) -> None:
        for variable, value in zip(variables, results, strict=True):
            values[variable] = value
            if readers[variable] > 1:
                value.store(above=_WORTH_REPEATING)

    def read(variable: Any) -> _Value:
        if isinstance(variable, core.Literal):
            return _Value(_reverse(variable.val))
        return values[variable]

    write(jaxpr.constvars, [_Value(_reverse(constant)) for constant in traced.consts])
    write(jaxpr.invars, arguments)
    for equation in jaxpr.eqns:
        write(equation.outvars, _apply(equation, [read(v) for v in equation.invars]))
    return [read(variable) for variable in jaxpr.outvars]


def _apply(equation: core.JaxprEqn, operands: list[_Value]) -> list[_Value]:
    name, params = equation.primitive.name, equation.params
    if name in _CALLS:
        return _replay(params[_CALLS[name]], operands)
    if name in _LOOPS:
        return [_Value(array) for array in _LOOPS[name]([v.array for v in operands], **params)]

    size = math.prod(equation.outvars[0].aval.shape)  # type: ignore[attr-defined]
    for value in operands:
        read_often = name == "dot_general" or math.prod(jnp.shape(value.array)) < size
        if read_often and name not in _JOINS:
            value.store(above=0)
    arrays, cost = [value.array for value in operands], sum(value.cost for value in operands)
    if name in _ELEMENTWISE:
        return [_Value(equation.primitive.bind(*arrays, **params), cost + 1)]

    result = _rearranged(name, arrays, params)
    if result is None:
        results = equation.primitive.bind(*map(_reverse, arrays), **params)
        results = results if equation.primitive.multiple_results else [results]
        return [_Value(lax.optimization_barrier(_reverse(result))) for result in results]
    if name in _JOINS:
        return [_Value(lax.optimization_barrier(result))]
    return [_Value(result, cost + _SUM_COST * (name == "dot_general" or name in _REDUCTIONS))]


def _rearranged(name: str, operands: list[Any], params: dict[str, Any]) -> Array | None:
    """Apply a primitive that names axes to reversed operands; None if there is no rule."""
    if name == "iota":
        shape = params["shape"][::-1]
        return lax.broadcasted_iota(params["dtype"], shape, len(shape) - 1 - params["dimension"])
    if not operands:
        return None
    first = operands[0]
    last = jnp.ndim(first) - 1
    if name == "broadcast_in_dim":
        shape = params["shape"][::-1]
        kept = [len(shape) - 1 - axis for axis in reversed(params["broadcast_dimensions"])]
        return lax.broadcast_in_dim(first, shape, kept)
    if name == "slice":
        strides = params["strides"] and params["strides"][::-1]
        return lax.slice(
            first, params["start_indices"][::-1], params["limit_indices"][::-1], strides
        )
    if name == "squeeze":
        return lax.squeeze(first, [last - axis for axis in params["dimensions"]])
    if name == "transpose":
        return lax.transpose(first, [last - axis for axis in reversed(params["permutation"])])
    if name == "concatenate":
        return lax.concatenate(operands, last - params["dimension"])
    if name == "stack":
        return jnp.stack(operands, last + 1 - params["axis"])
    if name == "pad":
        return lax.pad(first, operands[1], params["padding_config"][::-1])
    if name in _REDUCTIONS:
        return _reduce(first, [last - axis for axis in params["axes"]], _REDUCTIONS[name])
    if name == "dot_general":
        return _contract(first, operands[1], params["dimension_numbers"])
    return None


def _reduce(array: Array, axes: list[int], combine: Callable[..., Array]) -> Array | None:
    if not all(0 < array.shape[axis] <= _WRITTEN_OUT_LIMIT for axis in axes):
        return None
    for axis in sorted(axes, reverse=True):
        array = functools.reduce(combine, jnp.unstack(array, axis=axis))
    return array


def _contract(left: Array, right: Array, dimension_numbers: Any) -> Array | None:
    (left_sum, right_sum), (left_batch, right_batch) = dimension_numbers
    left_free = [axis for axis in range(left.ndim) if axis not in (*left_sum, *left_batch)]
    right_free = [axis for axis in range(right.ndim) if axis not in (*right_sum, *right_batch)]
    if len(left_sum) > 1 or left.dtype != right.dtype:
        return None

    def terms(array: Array, order: list[int], missing: range) -> tuple[Array, ...]:
        # One array per index of the summed axis, lined up with the reversed result.
        lined_up = lax.transpose(array, [array.ndim - 1 - axis for axis in reversed(order)])
        lined_up = lax.expand_dims(lined_up, [len(left_sum) + axis for axis in missing])
        return jnp.unstack(lined_up) if left_sum else (lined_up,)

    if left_sum and not 0 < left.shape[-1 - left_sum[0]] <= _WRITTEN_OUT_LIMIT:
        return None
    split = len(right_free)
    lefts = terms(left, [*left_batch, *left_free, *left_sum], range(split))
    rights = terms(
        right, [*right_batch, *right_free, *right_sum], range(split, split + len(left_free))
    )
    total: Array = functools.reduce(operator.add, map(operator.mul, lefts, rights))
    return total


def _while(
    operands: list[Any],
    cond_jaxpr: core.ClosedJaxpr,
    cond_nconsts: int,
    body_jaxpr: core.ClosedJaxpr,
    body_nconsts: int,
) -> list[Any]:
    constants = cond_nconsts + body_nconsts

    def running(carry: list[Any]) -> Any:
        return _run(cond_jaxpr, operands[:cond_nconsts] + carry)[0]

    def body(carry: list[Any]) -> list[Any]:
        updated = _run(body_jaxpr, operands[cond_nconsts:constants] + carry)
        if not cond_jaxpr.out_avals[0].shape:
            return updated
        # Trials that have finished keep their values while the others go on.
        mask = running(carry)
        return [
            lax.select(jnp.broadcast_to(mask, jnp.shape(old)), new, old)
            for new, old in zip(updated, carry, strict=True)
        ]

    return lax.while_loop(lambda carry: jnp.any(running(carry)), body, operands[constants:])


def _scan(
    operands: list[Any], jaxpr: core.ClosedJaxpr, num_consts: int, num_carry: int, **options: Any
) -> list[Any]:
    def body(carry: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
        results = _run(jaxpr, operands[:num_consts] + carry + slices)
        return results[:num_carry], results[num_carry:]

    carry, stacked = lax.scan(
        body,
        operands[num_consts : num_consts + num_carry],
        [jnp.moveaxis(array, -1, 0) for array in operands[num_consts + num_carry :]],
        length=options["length"],
        reverse=options["reverse"],
        unroll=options["unroll"],
    )
    return carry + [jnp.moveaxis(array, 0, -1) for array in stacked]


_LOOPS: dict[str, Callable[..., list[Any]]] = {"while": _while, "scan": _scan}
