"""How a plant's measurements become samples, in units where the noise bound is a ball."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxal.engine.settings import as_leaves
from jaxal.errors import InputError
from jaxal.maths.sets.ellipsoid import PlantSet
from jaxal.maths.sets.regressors import Regressors
from jaxal.spec.plants import check_size
from jaxal.spec.schema import MAX_INPUTS, MAX_STATES
from jaxal.spec.values import SMALLEST, Floats, array

Columns = int | Sequence[str]


@dataclasses.dataclass(frozen=True)
class Frame:
    """A sample is h = [1; d; z / state_scale; u], and what follows it is y⁺ / scale.

    With p lags the state is z = [y_k … y_{k−p+1}; u_{k−1} … u_{k−p+1}], and d holds the last p
    disturbances, newest first. With one lag the outputs are the state.
    """

    output_names: tuple[str, ...]
    input_names: tuple[str, ...]
    radii: tuple[float, ...]  # per output: the noise obeys ‖w / radii‖ ≤ 1
    offset: bool  # without one, h has no leading 1
    period: float | None = None
    lags: int = 1
    disturbance_names: tuple[str, ...] = ()
    radius_is_estimate: bool = False
    outliers: int = 0  # readings that were left out because they broke the noise bound

    def __post_init__(self) -> None:
        if self.states > MAX_STATES:
            raise InputError(
                f"{self.lags} lags make {self.states} states, past the limit of {MAX_STATES}; "
                "use fewer lags and a longer period"
            )

    @property
    def outputs(self) -> int:
        return len(self.output_names)

    @property
    def inputs(self) -> int:
        return len(self.input_names)

    @property
    def disturbances(self) -> int:
        return len(self.disturbance_names)

    @property
    def regressors(self) -> Regressors:
        return Regressors(self.outputs, self.inputs, self.lags, self.leading)

    @property
    def states(self) -> int:
        """The length of z."""
        return self.regressors.states

    @property
    def leading(self) -> int:
        """The number of columns before z, which nobody commands."""
        return self.offset + self.lags * self.disturbances

    @property
    def size(self) -> int:
        return self.regressors.size

    @property
    def radius(self) -> np.float64:
        return np.float64(max(self.radii))

    @property
    def scale(self) -> Floats:
        """Per output."""
        return np.asarray(np.array(self.radii) / self.radius)

    @property
    def state_scale(self) -> Floats:
        """Per entry of z."""
        return np.append(np.tile(self.scale, self.lags), np.ones((self.lags - 1) * self.inputs))

    @property
    def sample_scale(self) -> Floats:
        """Per column of h."""
        return np.concatenate([np.ones(self.leading), self.state_scale, np.ones(self.inputs)])

    @property
    def shift(self) -> Floats:
        """The known rows of [A B], below the outputs' rows. They are the same in any units."""
        return self.regressors.shift()

    @property
    def state_names(self) -> tuple[str, ...]:
        past_inputs = _lagged(self.input_names, range(1, self.lags))
        return _lagged(self.output_names, range(self.lags)) + past_inputs

    @property
    def lagged_disturbance_names(self) -> tuple[str, ...]:
        return _lagged(self.disturbance_names, range(self.lags))

    def known(self, z: Floats, d: Floats | None = None) -> Floats:
        """The part of h that is settled before the input is chosen."""
        one = np.ones((*z.shape[:-1], int(self.offset)))
        return np.concatenate([one, *([] if d is None else [d]), z / self.state_scale], axis=-1)

    def sample(self, z: Floats, u: Floats, d: Floats | None = None) -> Floats:
        return np.concatenate([self.known(z, d), u], axis=-1)

    def state_space(self, plants: PlantSet) -> PlantSet:
        """The set for [A B] on z: no leading columns, the shift added, and G made D G Dᵀ."""
        centre, root, G = map(np.asarray, plants)
        first = self.leading
        whole = np.vstack([centre[:, first:], self.shift])
        return PlantSet(*as_leaves((whole, root[first:, first:], np.pad(G, (0, len(self.shift))))))

    def shown(self, radius: float) -> float | Floats:
        """A radius in these units as the user would give it: one number, or one per output."""
        return float(radius) if len(set(self.radii)) == 1 else radius * self.scale


def make_frame(
    outputs: Columns,
    inputs: Columns,
    noise_radius: ArrayLike,
    offset: bool,
    lags: int = 1,
    disturbances: Columns = 0,
) -> Frame:
    """Columns are given by their number or their names."""
    given = (("states", "x", outputs), ("inputs", "u", inputs), ("disturbances", "d", disturbances))
    counts = [_count(key, columns) for key, _, columns in given]
    check_size(*counts[:2])
    if not 0 <= counts[2] <= MAX_INPUTS:
        raise InputError(f"there are {counts[2]} disturbances; give 0 to {MAX_INPUTS}")
    radii = array("noise_radius", noise_radius, 0, 1).ravel()
    if len(radii) not in (1, counts[0]):
        raise InputError(f"the noise radius has {len(radii)} numbers; give one, or one per state")
    if np.any(radii < SMALLEST):
        raise InputError("the noise radius must be positive")
    y, u, d = (
        tuple(map(str, columns))
        if isinstance(columns, list | tuple)
        else tuple(f"{letter}{index + 1}" for index in range(count))
        for (_, letter, columns), count in zip(given, counts, strict=True)
    )
    per_output = tuple(np.broadcast_to(radii, counts[0]).tolist())
    return Frame(y, u, per_output, bool(offset), lags=lags, disturbance_names=d)


def _count(key: str, columns: object) -> int:
    if isinstance(columns, list | tuple):
        return len(columns)
    if not isinstance(columns, int | np.integer):
        raise InputError(f"{key} must be a count or a list of names")
    return int(columns)


def _lagged(names: tuple[str, ...], lags: range) -> tuple[str, ...]:
    return tuple(f"{name}[-{lag}]" if lag else name for lag in lags for name in names)
