"""The state weight Q, which may leave some states out."""

import numpy as np

from jaxal.errors import InputError
from jaxal.spec.values import Floats, definite, square

_ROUNDING = 1e-9


def semidefinite(key: str, rows: list[list[float]], size: int) -> Floats:
    """Positive semidefinite, and not zero."""
    given = square(key, rows, size)
    diagonal = np.diag(given)
    if not diagonal.max() > 0:
        raise InputError(f"{key} weighs nothing; make at least one diagonal entry positive")
    lift = _ROUNDING * np.where(diagonal > 0, diagonal, _ROUNDING * diagonal.max())
    try:
        definite(key, (given + np.diag(lift)).tolist(), size)
    except InputError:
        raise InputError(
            f"{key} is not symmetric positive semidefinite; make it symmetric, "
            "with no negative eigenvalue"
        ) from None
    return np.asarray((given + given.T) / 2)
