"""The tubes, by name."""

from jaxal.errors import InputError
from jaxal.maths.control.tubes.adaptive import Adaptive
from jaxal.maths.control.tubes.base import Tube
from jaxal.maths.control.tubes.nominal import Nominal
from jaxal.maths.control.tubes.safe_set import SafeSet
from jaxal.maths.control.tubes.worst_case import WorstCase

TUBES: dict[str, type[Tube]] = {
    "safe-set": SafeSet,
    "adaptive": Adaptive,
    "worst-case": WorstCase,
    "none": Nominal,
}


def tube_named(name: str, key: str = "control.tube") -> type[Tube]:
    if name not in TUBES:
        raise InputError(f"{key} is {name!r}; it should be one of {', '.join(TUBES)}")
    return TUBES[name]
