"""Passes many small arrays to and from a kernel as one array of each type.

JAX spends several microseconds on each argument and result, which for one trial can be more than
the arithmetic takes.
"""

import dataclasses
import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any, Generic

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxal.maths.frame import namespace
from jaxal.maths.gate import Tree
from jaxal.maths.linalg import Array

_MOST_ENTRIES = 4096


class Packing:
    """For arrays of these shapes and types. Large ones, scalars and random keys stay apart."""

    def __init__(self, arrays: Sequence[Any]) -> None:
        groups: dict[object, list[int]] = {}
        for index, array in enumerate(arrays):
            small = isinstance(getattr(array, "dtype", None), np.dtype)
            small = small and math.prod(array.shape) <= _MOST_ENTRIES
            groups.setdefault(array.dtype.name if small else index, []).append(index)
        self._groups = [(members, isinstance(kind, str)) for kind, members in groups.items()]
        # For each array: its group, and its entries and shape if it shares the group.
        self._places: list[tuple[int, slice | None, tuple[int, ...]]] = [(0, None, ())] * len(
            arrays
        )
        for group, (members, joined) in enumerate(self._groups):
            start = 0
            for index in members:
                shape = arrays[index].shape if joined else ()
                stop = start + math.prod(shape)
                self._places[index] = group, slice(start, stop) if joined else None, shape
                start = stop

    def pack(self, arrays: Sequence[Any], library: ModuleType) -> list[Any]:
        """`library` is NumPy on the host, and `jax.numpy` inside the kernel."""
        return [
            library.concatenate([arrays[i] for i in members], axis=None)
            if joined
            else arrays[members[0]]
            for members, joined in self._groups
        ]

    def unpack(self, packed: Sequence[Any]) -> list[Any]:
        return [
            packed[group] if entries is None else packed[group][entries].reshape(shape)
            for group, entries, shape in self._places
        ]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed(Generic[Tree]):
    """A record as one row of numbers, which passes from call to call without being taken apart."""

    numbers: Array
    structure: PyTreeDef = dataclasses.field(metadata={"static": True})
    types: tuple[tuple[tuple[int, ...], str], ...] = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(tree: Tree, batch: tuple[int, ...] = ()) -> "Packed[Tree]":
        """Each leaf's shape starts with `batch`."""
        leaves, structure = jax.tree.flatten(tree)
        xp = namespace(*leaves)
        leaves = list(map(xp.asarray, leaves))
        types = tuple((leaf.shape[len(batch) :], leaf.dtype.name) for leaf in leaves)
        rows = [leaf.reshape(*batch, -1).astype(float) for leaf in leaves if leaf.size]
        return Packed(xp.concatenate(rows, axis=-1), structure, types)

    def unpacked(self) -> Tree:
        batch, start, leaves = self.numbers.shape[:-1], 0, []
        for shape, dtype in self.types:
            entries = self.numbers[..., start : (start := start + math.prod(shape))]
            leaves.append(entries.reshape(batch + shape).astype(dtype))
        tree: Tree = self.structure.unflatten(leaves)
        return tree
