"""The built-in exploring methods, one to a file."""

from jaxal.maths.explore.method import Method
from jaxal.maths.explore.methods import active, id_alpha_pe, id_pe, look_ahead, prbs

METHODS: dict[str, Method] = {
    "active": active.Active(),
    "id-pe": id_pe.Uniform(),
    "id-alpha-pe": id_alpha_pe.Impulses(),
    "prbs": prbs.Boundary(),
    "look-ahead": look_ahead.LookAhead(),
}
