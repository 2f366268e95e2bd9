"""The ways to fit the set, one to a file, from the weakest to the strongest."""

from jaxal.maths.sets.fits import ase, joint, tight
from jaxal.maths.sets.set_fit import SetFit

FITS: dict[str, SetFit] = {
    "ase": ase.FIT,
    "tight": tight.FIT,
    "joint": joint.FIT,
}
