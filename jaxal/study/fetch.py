"""Brings a tile's results from the device to the host: only the rows that are kept."""

from typing import TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

from jaxal.engine.kernels import Placement, take

Tree = TypeVar("Tree")

_take_on_device = jax.jit(take)


def on_host(place: Placement) -> bool:
    """NumPy reads a CPU's arrays where they are, so there is nothing to save."""
    return bool(place.device.platform == "cpu")


def fetch_first(place: Placement, tile: Tree, count: int) -> Tree:
    if on_host(place) or 2 * count > place.tile:
        return take(_to_host(place, tile), slice(count))
    return fetch_rows(place, tile, np.arange(count))


def fetch_rows(place: Placement, tile: Tree, rows: NDArray[np.intp]) -> Tree:
    if on_host(place):
        return take(_to_host(place, tile), rows)
    # Rounding the count up to a power of two keeps the kernels few.
    padded = np.resize(rows, 1 << (len(rows) - 1).bit_length())
    with place.active():
        chosen: Tree = _take_on_device(tile, padded)
    return take(_to_host(place, chosen), slice(len(rows)))


def _to_host(place: Placement, tree: Tree) -> Tree:
    # device_get starts every copy before it waits for any.
    fetched: Tree = jax.tree.map(np.asarray, tree) if on_host(place) else jax.device_get(tree)
    return fetched
