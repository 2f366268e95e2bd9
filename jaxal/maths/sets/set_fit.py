"""What a way to fit the set is."""

import dataclasses
from collections.abc import Callable

from jaxtyping import ArrayLike

from jaxal.maths.sets.ellipsoid import Fitted, Samples


@dataclasses.dataclass(frozen=True)
class SetFit:
    # On the device: from the samples with their design's weights, the radius, and the steps taken.
    fitted: Callable[[Samples, ArrayLike, ArrayLike], Fitted]
    tight: bool  # G = g I, with weights of its own; otherwise the paper's G and the design's
    for_gain: bool = False  # on the host, an SDP chooses the weights again where there is no gain
