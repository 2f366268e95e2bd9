"""`joint`: `tight`, with weights chosen for the gain wherever least volume gives none."""

import dataclasses

from jaxal.maths.sets.fits import tight

FIT = dataclasses.replace(tight.FIT, for_gain=True)
